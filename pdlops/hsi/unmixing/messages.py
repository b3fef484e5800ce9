"""Why a run ended, and what limits its result, in words."""

from typing import TYPE_CHECKING, NamedTuple

from pdlops.hsi.unmixing.options import UnmixOptions
from pdlops.solvers.status import Status

if TYPE_CHECKING:
    from pdlops.hsi.unmixing.scene_fit import SceneSolution


class Termination(NamedTuple):
    """The fields of `Unmixing` that say how it ended."""

    status: Status
    message: str
    gap: float | None
    niter: int


def describe(solution: "SceneSolution", options: UnmixOptions) -> Termination:
    """Describe a run of the converged method."""
    (converged, sweeps, gap, precision_limited), kind = solution
    remedy = "leave out endmembers that are nearly mixtures of the others, or far brighter"
    if kind == "undecided":
        message = (
            "Double precision cannot decide whether any abundances come within delta. These are "
            f"the best that were found, and they miss it; raise delta to the least residual, "
            f"or {remedy}."
        )
    elif not converged and kind == "per pixel" and isinstance(options.delta, str):
        message = (
            f"The per-pixel fit cannot be certified in double precision (relative gap {gap:.1e}); "
            f"{remedy}."
        )
    elif not converged and kind == "per pixel":
        message = (
            "delta is at the least residual, where double precision cannot tell whether smoother "
            f"maps fit as well as this per-pixel fit (relative gap {gap:.1e}, tol "
            f'{options.tol:g}); raise delta, or ask for the per-pixel fit with delta="floor".'
        )
    elif precision_limited:
        message = (
            f"Not converged after {sweeps} sweeps: rounding in double precision is too large to "
            f"certify tol {options.tol:g} (relative gap {gap:.1e}). Raise tol, move delta away "
            f"from the least residual and from the residual of a constant map, or {remedy}."
        )
    elif not converged:
        message = (
            f"Not converged after {sweeps} sweeps (relative gap {gap:.1e}, tol {options.tol:g}), "
            "so the abundances are not the solution and may miss delta; raise niter or tol."
        )
    elif kind == "flat" and options.chooses_delta:
        message = "Converged: all variation in the maps looks like noise, so they are constant."
    elif kind == "flat":
        message = (
            "delta is so large that a constant map fits within it, and this is the best such map; "
            'lower delta or use "auto" to see any structure.'
        )
    elif kind == "per pixel":
        cause = " Smoothing promised no gain." if options.chooses_delta else ""
        message = (
            f"Converged: delta is at the least residual, so each pixel has its own best fit.{cause}"
        )
    else:
        message = (
            f"Converged after {sweeps} sweeps: the residual is within delta and the relative "
            f"duality gap is {gap:.1e}."
        )
    return Termination(
        Status.CONVERGED if converged else Status.MAX_ITERATIONS, message, gap, sweeps
    )


def describe_entropic(steps: int) -> Termination:
    """Describe a run of the entropic method, which was asked for steps and not for a solution."""
    message = (
        f"Took the {steps} entropic steps asked for. This method does not test for convergence; "
        "use the default method for a certified solution."
    )
    return Termination(Status.MAX_ITERATIONS, message, None, steps)


def model_error_notes(least_residual: float, noise: float, sum_to_one: bool) -> list[str]:
    """Say so where the least residual is far above the norm of the noise."""
    if not 0 < 3 * noise < least_residual:
        return []
    remedy = "add any that are missing"
    if sum_to_one:
        remedy += ", or let brightness vary (fractions=True, --fractions)"
    return [
        f"The best fit leaves {least_residual / noise:.0f} times the estimated noise, so most of "
        f"the misfit is model error. The residual map shows where the endmembers fail: {remedy}."
    ]


def colour_notes(word: float | str, bands: int, needed: int) -> list[str]:
    """Say what a residual that is far from white means for the choice of delta."""
    cause = "The residual is far from white noise along the bands, which is all that"
    if bands < needed:
        return [
            f'{cause} "auto" removes, and "tuned" needs {needed} bands to do more. For less '
            "speckle, at some cost in detail, try a delta 0.01 to 0.1 % above the least residual."
        ]
    if word == "auto":
        return [f'{cause} "auto" removes. For less speckle, try delta="tuned" (--delta tuned).']
    return []
