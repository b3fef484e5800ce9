"""The constrained problem, solved through the weight at which the penalised one meets delta.

If u has the penalised gap g at weight w, then 1 / w is a multiplier of the constraint, and
``prior(u) - minimum <= (g + (bound - misfit(u)) / 2) / w``. That is the certificate, and a run has
converged only if it is at most ``tol * prior(u)``. All other tests here decide when to look.
"""

import math
from typing import Any, NamedTuple

from pdlops.hsi.unmixing.certificate import EPSILON
from pdlops.hsi.unmixing.priors import Assessment, PenalisedFit
from pdlops.hsi.unmixing.weight import Target


class Convergence(NamedTuple):
    """How a run ended."""

    converged: bool
    sweeps: int
    gap: float
    """A bound on how far the objective is above its minimum, as a share of it."""
    precision_limited: bool = False
    """Whether rounding errors, and not the number of sweeps, keep the gap from falling."""


def approach(
    fit: PenalisedFit, least_misfit: float, tol: float, niter: int, bar: Any = None
) -> tuple[Assessment, int]:
    """Iterate at the present weight until u has settled, which certifies nothing.

    Returns the last assessment and the number of sweeps.
    """
    sweeps = 0
    while True:
        sweeps += (taken := fit.relax(niter - sweeps))
        state = fit.assess()
        # The second term serves where the map is nearly flat.
        scale = max(fit.weight * state.prior, 1e-2 * (state.misfit - least_misfit) / 2, EPSILON**2)
        _show(bar, taken, state.gap / scale)
        if _is_settled(fit, state, tol, scale, scale) or sweeps >= niter:
            return state, sweeps


def solve_penalised(
    fit: PenalisedFit, state: Assessment, sweeps: int, tol: float, niter: int, bar: Any = None
) -> Convergence:
    """Go on from `approach` until u is certified for the delta that is its own residual."""
    while True:
        value = fit.weight * state.prior
        convergence = _certify(fit, state, 0.0, tol, sweeps)
        stuck = convergence.precision_limited and _is_settled(fit, state, tol, value, value)
        if convergence.converged or stuck or sweeps >= niter:
            return convergence
        sweeps += (taken := fit.relax(niter - sweeps))
        state = fit.assess()
        _show(bar, taken, convergence.gap)


def solve_constrained(
    fit: PenalisedFit, target: Target, tol: float, niter: int, bar: Any = None
) -> Convergence:
    """Iterate from the per-pixel fit, moving the weight, until the certificate holds."""
    excess = target.bound - target.least_misfit
    # The solution pays for its excess misfit out of the prior, which bounds the weight below.
    fit.set_weight(2 * excess / max(fit.assess().prior, EPSILON))
    rule, sweeps, miss = fit.weight_rule(target), 0, 0.0
    while True:
        sweeps += (taken := fit.relax(niter - sweeps))
        state = fit.assess(miss)
        value, slack = max(fit.weight * state.prior, EPSILON**2), target.bound - state.misfit
        _show(bar, taken, (state.gap + abs(slack) / 2) / value)
        # Near the least residual, u moves far for little misfit, so the excess sets the scale.
        scale = min(value, excess / 2)
        window = max(tol * scale, target.rounding)
        solved = _is_settled(fit, state, tol / 2, scale, value)
        on_target = 0.1 * window <= slack <= window
        if (solved and on_target) or sweeps >= niter:
            convergence = _certify(fit, state, slack, tol, sweeps, target.rounding)
            if convergence.converged or convergence.precision_limited or sweeps >= niter:
                return convergence
        # A misfit is worth steering by once its own error is well below its distance to the aim.
        miss = abs(slack - window / 2) / 2
        trusted = state.gap <= 0.2 * miss * min(miss / scale, 1.0) ** (fit.order - 1)
        if not on_target:
            aim = target.bound - window / 2
            fit.set_weight(rule.move(fit.weight, state.misfit, aim, settled=solved or trusted))


def _certify(
    fit: PenalisedFit,
    state: Assessment,
    slack: float,
    tol: float,
    sweeps: int,
    rounding: float = 0.0,
) -> Convergence:
    """``slack`` is the bound minus the misfit, which is known to within ``rounding``."""
    grid, value = fit.grid, fit.weight * state.prior
    gap = grid.true_gap(state.gap, fit.weight) + abs(slack) / 2
    # No prior is negative, so the whole of it is a bound too.
    share = (gap / value if gap < value else 1.0) if state.prior else 0.0
    converged = slack >= 0 and share <= tol
    limited = 4 * grid.true_gap(0.0, fit.weight) + rounding > tol * value
    return Convergence(converged, sweeps, share, limited and not converged)


def _is_settled(
    fit: PenalisedFit, state: Assessment, tol: float, scale: float, value: float
) -> bool:
    """Whether the gap bounds the relative error of u itself by ``tol``, or is lost in rounding."""
    if state.gap <= tol**fit.order * scale:
        return True
    grid = fit.grid
    rounding = grid.true_gap(0.0, fit.weight)
    # Some terms of the gap are linear in the rounding errors of u.
    linear = EPSILON * max(grid.pixels, grid.mass() ** 2 / grid.pixels)
    return state.gap <= max(rounding if math.isfinite(rounding) else 0.0, min(linear, tol * value))


def _show(bar: Any, sweeps: int, gap: float) -> None:
    if bar is not None:
        bar.set_postfix_str(f"gap {gap:.0e}", refresh=False)
        bar.update(sweeps)
