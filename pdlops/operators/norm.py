"""Operator norms."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pdlops._arrays import Array, entries, inner, norm, random_like
from pdlops._input import checks
from pdlops._input.protocols import OperatorLike
from pdlops._runtime.warnings import warn
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import data_map

# Automatic steps allow for an estimate of the squared norm that is too low by this fraction.
_SHORTFALL = 0.1
_RISK = 1e-4


def opnorm(Op: OperatorLike, *, tol: float = 1e-6, niter: int = 5000, seed: int = 0) -> float:
    r"""Estimate the spectral norm :math:`\|K\| = \max \|K x\| / \|x\|` from below.

    This is power iteration on :math:`K^* K` in its Lanczos form, which takes the best vector in
    the span of all the power iterates and so needs about the square root of their number. See
    Kuczynski and Wozniakowski, "Estimating the largest eigenvalue by the power and Lanczos
    algorithms with a random start", SIAM Journal on Matrix Analysis and Applications 13, 1992.

    Parameters
    ----------
    Op : operator
        Anything that the solvers accept.
    tol : float
        Relative error to aim for.
    niter : int
        Most steps to take, each one ``matvec`` and one ``rmatvec``. Running out of them warns.
    seed : int
        Seed of the random start. The global random state is not used.

    Examples
    --------
    >>> round(opnorm([[1, 10], [0, 0.5]]), 2)
    10.06
    """
    tol = checks.number(tol, "tol", positive=True)
    niter = checks.count(niter, "niter", minimum=1)
    return stacked_norm([data_map(Op, None)], [1.0], tol=tol, niter=niter, seed=seed)


def norm_bound(linear: LinearMap) -> float:
    """Return a quick upper bound on the norm, at most about 5 % too high."""
    if linear.known_norm is None:
        if linear.bound is None:
            linear.bound = stacked_norm([linear], [1.0]) / math.sqrt(1 - _SHORTFALL)
        return linear.bound
    return linear.known_norm


def stacked_norm(
    maps: Sequence[LinearMap],
    weights: Sequence[float | Array],
    *,
    scale: float | Array = 1.0,
    tol: float = math.inf,
    niter: int = 5000,
    seed: int = 0,
) -> float:
    """Estimate the norm of the stack of ``sqrt(weight) * map * scale`` from below.

    However loose ``tol`` is, enough steps are taken for the square to fall short by no more than
    a tenth, except with probability 1e-4 (Kuczynski and Wozniakowski, 1992).
    """
    known = maps[0].known_norm
    if len(maps) == 1 and known is not None and np.ndim(weights[0]) == np.ndim(scale) == 0:
        return known * math.sqrt(weights[0]) * scale
    vector = random_like(maps[0].domain, seed)
    vector = vector / norm(vector)
    previous, coupling = 0 * vector, 0.0
    odds = 1.648 * math.sqrt(2 * entries(vector)) / _RISK
    due = min(niter, math.ceil((math.log(odds) / math.sqrt(_SHORTFALL) + 1) / 2))
    # Working with K / unit keeps squares of very large or small operators in range.
    unit = 0.0
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, niter + 1):
        images = [each.forward(scale * vector) for each in maps]
        if not unit:
            unit = math.sqrt(sum(inner(z, w * z) for z, w in zip(images, weights, strict=True)))
            if not unit:
                return 0.0
        parts = zip(maps, weights, images, strict=True)
        pulled = (scale / unit) * sum(each.adjoint((w / unit) * z) for each, w, z in parts)
        diagonal.append(inner(vector, pulled))
        pulled = pulled - diagonal[-1] * vector - coupling * previous
        coupling = norm(pulled)
        if not math.isfinite(coupling):
            raise ValueError("The operator returns NaN or infinity for finite input; mend it.")
        exhausted = coupling <= 30 * maps[0].rounding * max(diagonal)
        if exhausted or step == due:
            top = _top_eigenvalue(diagonal, couplings, step)
            # The error falls at least like 1 / step^2, so the gain over the last half bounds it.
            gain = 0.0 if exhausted else top - _top_eigenvalue(diagonal, couplings, step // 2)
            if gain <= 2 * tol * top:
                return unit * math.sqrt(max(top, 0.0))
            due = min(niter, step + max(2, step // 8))
        couplings.append(coupling)
        previous, vector = vector, pulled / coupling
    warn(f"The norm estimate has not reached tol={tol:g} in {niter} steps; raise niter.")
    return unit * math.sqrt(max(top, 0.0))


def _top_eigenvalue(diagonal: list[float], couplings: list[float], size: int) -> float:
    if size <= 1:
        return diagonal[0] if size else 0.0
    last = (size - 1, size - 1)
    values = eigvalsh_tridiagonal(diagonal[:size], couplings[: size - 1], "i", last)
    return float(values[0])
