"""The value of total generalized variation, which is itself a minimum."""

import numpy as np
import pylops

from pdlops._arrays import Array, as_shape, to_host
from pdlops._input import checks
from pdlops.functionals.variation import TGV
from pdlops.operators.gradient import sliced_forward
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.symmetrized import symmetrized_map
from pdlops.solvers.solve import solve


def tgv_value(tgv: TGV, x: Array) -> float:
    """Minimize ||w - grad x|| + ratio ||E w|| over the vector field w."""
    x = checks.shaped(to_host(x), as_shape(tgv._gradient.dims), "x", "the input of TGV")
    slopes = sliced_forward(tgv._gradient, x.astype(np.result_type(x.dtype, float)))
    E, second = symmetrized_map(tgv._gradient, 0 * slopes), tgv.ratio * tgv._norm
    # The value at w = grad x settles the affine case, in which no relative gap can be reached.
    ceiling = second(E.forward(slopes))
    if ceiling <= 100 * np.finfo(x.dtype).eps * second(abs(x)[None]) * (E.known_norm or 0) ** 2:
        return ceiling
    reg = second @ MatrixFree(E.forward, E.adjoint, slopes.shape, dtype=slopes.dtype)
    identity = pylops.Identity(slopes.shape, dtype=slopes.dtype)
    w = solve(identity, slopes, reg, fidelity=tgv._norm, tol=1e-4).x
    return min(tgv._norm(w - slopes) + reg(w), ceiling)
