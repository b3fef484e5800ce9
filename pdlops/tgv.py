"""Total generalized variation. Its value is itself a minimum, so it stands above the solvers."""

import copy
from functools import partial

import numpy as np
import pylops

from pdlops._arrays import Array, as_shape, to_host
from pdlops._input import checks
from pdlops.functionals.base import Functional
from pdlops.functionals.forms import OverField
from pdlops.functionals.groups import GroupL1
from pdlops.functionals.variation import Cells, Dims, Spacing
from pdlops.operators.maps import term_map
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.structure import stencil_of
from pdlops.operators.symmetrized import symmetrized_map
from pdlops.solvers.solve import solve

# The value is for comparing images, for which four digits do.
_TOL = 1e-4


class TGV(Functional):
    r"""Total generalized variation of second order, which keeps both edges and slopes.

    .. math:: \min_w \sum_i \|(\nabla x - w)_i\|_2 + \text{ratio} \sum_i \|(E w)_i\|_F

    Here w is a vector field and :math:`E w = (\nabla w + \nabla w^T) / 2`. Only differences that
    lie inside the grid count, so the value is zero exactly for affine x. Solvers find w along with
    x and return x alone. Calling the functional solves for w, which takes about as long.

    Parameters
    ----------
    dims, axes, spacing, channel_axis
        As in `TV`.
    ratio : float
        The weight of the second derivatives: a length, in the units of ``spacing``. A large one
        gives results like those of `TV`.

    References
    ----------
    Bredies, Kunisch and Pock, "Total generalized variation", SIAM Journal on Imaging Sciences 3,
    2010.

    Examples
    --------
    >>> import numpy as np
    >>> ramp_with_a_jump = np.arange(8.0) + 5 * (np.arange(8) > 3)
    >>> round(TGV(8)(ramp_with_a_jump), 2)
    5.0
    """

    def __init__(
        self,
        dims: Dims,
        *,
        ratio: float = 2.0,
        axes: Dims | None = None,
        spacing: Spacing = 1.0,
        channel_axis: int | None = None,
    ) -> None:
        self.ratio = checks.number(ratio, "ratio", positive=True)
        cells = Cells(dims, axes, spacing, channel_axis)
        gradient = cells.gradient()
        if stencil_of(gradient) is None:
            raise ValueError("spacing holds unequal widths, which TGV does not take; use HuberTV.")
        size = GroupL1(axis=(0, *cells.channels))
        self._field = OverField(
            gradient, size, partial(symmetrized_map, gradient), self.ratio * size
        )

    def __call__(self, x: Array) -> float:
        form = self._field
        x = checks.shaped(to_host(x), as_shape(form.D.dims), "x", "the input of TGV")
        x = x.astype(np.result_type(x.dtype, float))
        slopes = term_map(form.D, 0 * x, "the gradient in TGV").forward(x)
        E = form.E(0 * slopes)
        # The value at w = grad x settles the affine case, in which no relative gap can be reached.
        ceiling = form.second(E.forward(slopes))
        rounding = np.finfo(x.dtype).eps * form.second(abs(x)[None]) * (E.known_norm or 0) ** 2
        if ceiling <= 100 * rounding:
            return ceiling
        reg = form.second @ MatrixFree(E.forward, E.adjoint, slopes.shape, dtype=slopes.dtype)
        identity = pylops.Identity(slopes.shape, dtype=slopes.dtype)
        w = solve(identity, slopes, reg, fidelity=form.first, tol=_TOL).x
        return min(form.first(w - slopes) + reg(w), ceiling)

    def _form(self) -> OverField:
        return self._field

    def _times(self, factor: float) -> Functional:
        scaled = copy.copy(self)
        scaled._field = self._field.times(factor)
        return scaled
