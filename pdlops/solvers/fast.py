"""The one place that chooses between compiled kernels and the plain array code they stand in for.

Kernels are imported on first use, since that loads numba.
"""

import numpy as np

from pdlops._arrays import Array
from pdlops.functionals.balls import L2Ball
from pdlops.functionals.elementwise import Elementwise, is_plain
from pdlops.functionals.geometries import Geometry
from pdlops.solvers.bregman import EUCLIDEAN, CondatVuIteration
from pdlops.solvers.problem import Problem

# Below this many entries NumPy's temporaries stay in cache and a kernel gains little.
_LARGE_ARRAY = 4096
# Above this many entries a threaded BLAS multiplies faster than the compiled loop.
_SMALL_MATRIX = 2**19


def _is_real_numpy(x: Array) -> bool:
    return type(x) is np.ndarray and x.dtype.char in "fd"


def combine(a: float, x: Array, b: float, y: Array, c: float, z: Array) -> Array:
    """Return a x + b y + c z for arrays of one shape."""
    if x.size < _LARGE_ARRAY or not (_is_real_numpy(x) and x.shape == y.shape == z.shape):
        return a * x + b * y + c * z
    from pdlops.solvers import kernels

    out = np.empty(x.size, x.dtype)
    kernels.combine(a, x.reshape(-1), b, y.reshape(-1), c, z.reshape(-1), out)
    return out.reshape(x.shape)


def condat_vu_iteration(
    problem: Problem,
    x: Array,
    duals: list[Array],
    tau: float,
    sigma: float | Array,
    geometries: tuple[Geometry, Geometry],
) -> CondatVuIteration:
    """Return the quickest form of the Condat-Vu step; all give the same iterates."""
    primal, ball = problem.primal, problem.data.functional
    if not (
        _is_real_numpy(x)
        and _is_real_numpy(problem.y)
        and geometries == (EUCLIDEAN, EUCLIDEAN)
        and len(problem.blocks + problem.smooth) == 1
        and isinstance(primal, Elementwise)
        and is_plain(primal)
        and type(ball) is L2Ball
        and all(isinstance(each, float) for each in (sigma, ball.weights, *primal._parameters()))
    ):
        return CondatVuIteration(problem, x, duals, tau, sigma, geometries)
    from pdlops.solvers.fused import DenseIteration, FusedIteration

    matrix = problem.data.map.matrix
    small = matrix is not None and matrix.size <= _SMALL_MATRIX
    return (DenseIteration if small else FusedIteration)(problem, x, duals, tau, sigma)
