"""From the options that describe the noise to the ball that constrains the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pdlops._arrays import Array, entries, is_distributed
from pdlops._input import checks
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.operators.cancellation import Stopped
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.coloured_noise import NoiseSample
from pdlops.solvers.parameter_choice.counts import CountsFitter
from pdlops.solvers.parameter_choice.differences import MIN_SAMPLES
from pdlops.solvers.parameter_choice.fits import Fitter, Point
from pdlops.solvers.parameter_choice.flaws import Flaw, flaw_of
from pdlops.solvers.parameter_choice.level import Level, level_of, outside_range
from pdlops.solvers.parameter_choice.risk import Trial, safe_radius
from pdlops.solvers.parameter_choice.robust import RobustFitter
from pdlops.solvers.parameter_choice.search import TIGHT_SHARE, Search
from pdlops.solvers.parameter_choice.stated import Stated, stated_noise
from pdlops.solvers.problem import Problem

_METHODS = {"auto": ("range", "differences", "fit"), "tuned": ("gcv", "sure", "held-out")}
_CANNOT_TELL = "cannot tell noise from signal here"
_MEASURE = "Measure the noise and pass delta, noise_std or noise."


@dataclass(frozen=True)
class Choice:
    """A problem with its ball in place, and what was learnt while choosing the radius."""

    problem: Problem
    method: str
    stated: Stated
    noise_std: float | Array | None = None
    start: Point | None = None
    """A rough solution and its duals."""
    cut_short: bool = False
    """Whether the search was stopped, so that the radius is provisional."""
    note: str = ""
    """What the result's message should add."""
    trials: tuple[Trial, ...] = ()
    noise_sample: NoiseSample | None = None
    """A sample of the noise, if the search found it to be coloured."""
    is_doubted: bool = False
    """Whether the search could not confirm that the noise has one level and the assumed colour."""
    chosen: Trial | None = None
    """The fit of least risk, if the search found one."""

    def noting(self, *notes: str) -> "Choice":
        return replace(self, note=" ".join(filter(None, (self.note, *notes))))

    def summary(self) -> dict[str, Any]:
        """Return what a checkpoint keeps, beside the radius, to make the same choice again."""
        level = self.noise_std if isinstance(self.noise_std, float) else None
        return {
            "method": self.method,
            "noise_std": level,
            "stated": self.stated.norm,
            "note": self.note,
            "doubted": self.is_doubted,
        }


def choose_delta(
    problem: Problem,
    options: Options,
    y: Any,
    should_stop: Callable[[str], bool],
    resumed: dict[str, Any] | None,
) -> Choice:
    """Put the Morozov ball that the options describe in place.

    ``y`` is the user's own array. A search calls ``should_stop`` with a line of progress before
    each step. ``resumed`` describes the choice of a checkpoint, which makes the search needless.
    """
    delta, stated = checked_noise(problem, options, y)
    if not isinstance(delta, str) and stated.norm is None:
        if delta:
            problem = problem.with_fidelity(ask.of_ellipsoid(Ellipsoid(delta)))
        return Choice(problem, "given", stated)

    fitter, stated = fitter_for(stated, bool(options.precondition), should_stop)
    if resumed is not None and _may_resume(resumed, delta, stated):
        return _resumed(resumed, fitter, stated)
    if isinstance(delta, str):
        tol = float(options.tol or 0.0) if delta == "tuned" else 0.0
        return _searched(Search(fitter, stated, tol), delta).noting(stated.note)
    return Choice(stated.problem, "noise_std", stated, stated.deviation, note=stated.note)


def checked_noise(problem: Problem, options: Options, y: Any) -> tuple[float | str, Stated]:
    """Return delta, and what the other options say about the noise."""
    return _checked_delta(problem, options), stated_noise(problem, options, _axes_of(y, problem))


def fitter_for(
    stated: Stated, precondition: bool, should_stop: Callable[[str], bool]
) -> tuple[Fitter, Stated]:
    """Return the fitter that suits the fidelity, and the noise as that takes it."""
    problem, fidelity = stated.problem, stated.problem.data.functional
    if (counts := ask.counts_of(fidelity)) is not None:
        of_counts = CountsFitter(problem, counts, precondition, should_stop)
        return of_counts, of_counts.stated(stated.shape)
    if ask.chose_radius(fidelity):
        robust = RobustFitter(problem, precondition, should_stop)
        return robust, robust.stated(stated.shape)
    return Fitter(problem, precondition, should_stop), stated


def _checked_delta(problem: Problem, options: Options) -> float | str:
    delta = options.delta
    if not isinstance(delta, str):
        delta = checks.number(delta, "delta")
    elif delta not in _METHODS:
        raise ValueError(f'delta is {delta!r}; pass a number, "auto" or "tuned".')
    terms = {"noise_std": options.noise_std, "noise": options.noise, "fidelity": options.fidelity}
    given = [name for name, value in terms.items() if value is not None]
    can_be_tuned = options.fidelity is None or ask.chose_radius(problem.data.functional)
    if delta and not (delta == "tuned" and can_be_tuned):
        given.insert(0, "delta")
    if len(given) > 1:
        raise ValueError(
            f'{" and ".join(given)} each set the data term; pass one of them, or "tuned" with '
            "noise_std, noise, or an L1Ball or KLBall without a radius. Any other ball takes its "
            "own radius, as in fidelity=pdlops.LinfBall(0.1)."
        )
    return delta


def _axes_of(y: Any, problem: Problem) -> tuple[int, ...]:
    """Return the shape of the data: the user's, if the operator knows only their number."""
    own, given = tuple(problem.y.shape), tuple(getattr(y, "shape", ()))
    is_same_size = math.prod(given) == entries(problem.y) and not is_distributed(problem.y)
    return given if is_same_size and len(given) > len(own) else own


# Resuming.


def _may_resume(resumed: dict[str, Any], delta: float | str, stated: Stated) -> bool:
    """Tell whether a checkpoint's delta was chosen from the same options."""
    radius, method = resumed["delta"], resumed["method"]
    if not isinstance(radius, int | float):
        return False
    if method is None:  # version 1, which knew only "auto"
        return delta == "auto"
    if isinstance(delta, str):
        return method in _METHODS[delta] and _was_told_the_same(resumed, stated)
    was_raised = method == "noise_std" and radius > (1 + 1e-6) * (stated.norm or 0.0)
    return was_raised and _was_told_the_same(resumed, stated)


def _was_told_the_same(resumed: dict[str, Any], stated: Stated) -> bool:
    # An array of levels is in the fidelity's weights, which the checkpoint compares.
    if "stated" in resumed:
        return math.isclose(resumed["stated"] or 0.0, stated.norm or 0.0, rel_tol=1e-6)
    # Older files have only the level, which was the user's if SURE chose delta.
    if resumed["method"] not in ("sure", "noise_std"):
        return stated.norm is None
    if isinstance(stated.deviation, float):
        return math.isclose(stated.deviation, resumed["noise_std"] or 0.0, rel_tol=1e-6)
    return stated.norm is not None and resumed["noise_std"] is None


def _resumed(resumed: dict[str, Any], fitter: Fitter, stated: Stated) -> Choice:
    problem, noise_std = fitter.with_radius(resumed["delta"]), resumed["noise_std"]
    if resumed["method"] is None:
        return Choice(problem, "fit", stated, stated.deviation_at(resumed["delta"]))
    if noise_std is None and resumed["method"] != "gcv":
        noise_std = stated.deviation
    note, is_doubted = resumed.get("note", ""), resumed.get("doubted", False)
    return Choice(problem, resumed["method"], stated, noise_std, note=note, is_doubted=is_doubted)


# Searching.


def _searched(search: Search, word: str) -> Choice:
    fitter, stated, method = search.fitter, search.stated, "fit"
    if word == "tuned":
        method = fitter.criterion if stated.norm is None else "sure"
    if not fitter.data_norm:
        noise_std = 0.0 if stated.deviation is None else stated.deviation
        return Choice(fitter.ball(0.0), method, stated, noise_std)
    if stated.norm is None and fitter.problem.samples < MIN_SAMPLES:
        raise ValueError(
            f"The search for delta {_CANNOT_TELL}: {fitter.problem.samples} samples are too few. "
            + _MEASURE
        )
    try:
        return _concluded(search, method)
    except (Stopped, KeyboardInterrupt) as stop:
        if isinstance(stop, KeyboardInterrupt) and is_distributed(fitter.problem.y):
            raise  # the ranks were cut short at different places
    return _provisional(search, method)


def _concluded(search: Search, method: str) -> Choice:
    fitter = search.fitter
    outside = outside_range(fitter) if method == "fit" else None
    if outside == 0:
        return Choice(fitter.ball(0.0), "range", search.stated, 0.0)
    search.run()
    if not search.trials:
        raise ValueError(
            "No rough fit settled while delta was being chosen, or the iterates became NaN or "
            "infinite. Check the operator, its adjoint, and any functional of your own."
        )
    chosen = search.choice()
    if (whole := fitter.on_all_samples(chosen.weight, search.fit_near(chosen.misfit))) is not None:
        ball = fitter.ball(fitter.misfit(whole.residual))
        return Choice(ball, method, search.stated, start=whole.point)
    if search.is_exact and not (search.shows_no_noise and search.is_ill_posed):
        return outcome(search, 0.0, method, 0.0)
    if search.shows_no_noise:
        note = "The fits predict y to within tol, so the search for delta went no lower."
        return outcome(search, search.trials[-1].misfit, method, None).noting(note)

    level = level_of(search, chosen, outside)
    # If y itself shows plain white noise, an odd residual is only a fault of the regularizer.
    is_plain = search.noise is None and level.is_confirmed and level.method == "differences"
    flaw = Flaw() if is_plain and method == "fit" else flaw_of(search, chosen)
    chosen = chosen._replace(misfit=math.hypot(chosen.misfit, flaw.absorbed))
    doubt = ""
    if method != "fit":
        choice = _at_least_risk(search, chosen, level)
    else:
        choice = _at_the_level(search, chosen, level)
        doubt = "" if level.is_confirmed else _doubt(search, chosen)
    if doubt or (flaw.text and flaw.is_harmful):
        warn(f"{flaw.text} {doubt}".strip())
    is_doubted = search.noise is None and (bool(flaw.text) or not level.is_confirmed)
    return replace(choice, is_doubted=is_doubted, chosen=chosen).noting(flaw.text, doubt)


def _at_the_level(search: Search, chosen: Trial, level: Level) -> Choice:
    """Take the norm of the noise as delta, but no fit that is rougher than the best."""
    # Where fits pass near the data none explodes, and a residual may be far above the noise.
    is_safe = (
        level.is_confirmed
        and level.method == "differences"
        and search.trials[-1].share > TIGHT_SHARE
    )
    delta = level.norm if is_safe else max(level.norm, safe_radius(chosen))
    return outcome(search, delta, level.method, delta / math.sqrt(search.measured))


def _doubt(search: Search, chosen: Trial) -> str:
    """Return a warning of a level that nothing confirms, or raise if no fit is of any use."""
    if chosen.miss * (1 + 2 / math.sqrt(chosen.spare)) >= search.fitter.data_norm:
        raise ValueError(
            f'delta="auto" {_CANNOT_TELL}: the operator can fit any data, and the regularizer '
            f"predicts no sample from the others. {_MEASURE}"
        )
    return (
        f'delta="auto" {_CANNOT_TELL}: the regularizer leaves detail unexplained that looks like '
        f"noise. It goes on with its best guess, but the noise may be far from that. {_MEASURE}"
    )


def _at_least_risk(search: Search, chosen: Trial, level: Level) -> Choice:
    stated, noise_std = search.stated, search.stated.deviation
    if stated.norm is None and level.is_confirmed:
        noise_std = level.norm / math.sqrt(search.measured)
    choice = outcome(
        search, safe_radius(chosen), "gcv" if search.noise is None else "sure", noise_std
    )
    if stated.norm is None or not search.is_contradicted:
        return choice
    if stated.deviation is not None:
        choice = replace(choice, noise_std=stated.deviation_at(chosen.noise_norm))
    return choice.noting(
        f"The data contradict the stated noise: they support {stated.level(chosen.noise_norm)}. "
        "So the search kept the relative weights, and found the level itself."
    )


def _provisional(search: Search, method: str) -> Choice:
    """Take the best fit so far, which is on the smooth side."""
    note = (
        f"The search for delta was stopped after {len(search.trials)} rough fits, so delta is "
        "provisional and x is a rough fit."
    )
    fitter, stated = search.fitter, search.stated
    if not search.trials:
        problem = fitter.ball(fitter.misfit_of_noise(stated.norm or fitter.data_norm))
        return Choice(problem, method, stated, stated.deviation, search.latest, True, note)
    choice = outcome(search, safe_radius(search.choice()), method, stated.deviation)
    return replace(choice, cut_short=True, note=note)


def outcome(search: Search, delta: float, method: str, noise_std: float | Array | None) -> Choice:
    """Return the choice of this delta, with what the search has learnt."""
    return Choice(
        search.fitter.ball(delta),
        method,
        search.stated,
        noise_std,
        start=search.fit_near(delta).point,
        note=search.model.note,
        noise_sample=search.model.noise_sample,
        trials=search.with_risks(),
    )
