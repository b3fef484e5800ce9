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
from pdlops.solvers.noise.counts import CountsFitter
from pdlops.solvers.noise.estimate import MIN_SAMPLES, outside_range
from pdlops.solvers.noise.floor import Floor
from pdlops.solvers.noise.probes import sign_probe
from pdlops.solvers.noise.risk import Trial, safe_radius
from pdlops.solvers.noise.search import Search
from pdlops.solvers.noise.stated import Stated, stated_noise
from pdlops.solvers.noise.trials import Fitter, Point, Stopped
from pdlops.solvers.noise.verdict import (
    CANNOT_TELL,
    MEASURE,
    colour_doubt,
    confirmed,
    retreat,
    second_opinion,
)
from pdlops.solvers.options import Options
from pdlops.solvers.problem import Problem

_METHODS = {"auto": ("range", "differences", "fit"), "tuned": ("gcv", "sure")}
# A fit with this share of degrees of freedom, and no confirmed level, may be fitting the noise.
_HALF_FITTED = 0.5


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
    floor: Floor | None = None
    """A sample of the noise, if the search found it to be coloured."""

    def noting(self, *notes: str) -> "Choice":
        return replace(self, note=" ".join(filter(None, (self.note, *notes))))

    def summary(self) -> dict[str, Any]:
        """Return what a checkpoint keeps, beside the radius, to make the same choice again."""
        level = self.noise_std if isinstance(self.noise_std, float) else None
        stated = self.stated.norm
        return {"method": self.method, "noise_std": level, "stated": stated, "note": self.note}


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
    delta = _checked_delta(problem, options)
    stated = stated_noise(problem, options, _axes_of(y, problem))
    if not isinstance(delta, str) and stated.norm is None:
        if delta:
            problem = problem.with_fidelity(ask.of_ellipsoid(Ellipsoid(delta)))
        return Choice(problem, "given", stated)

    precondition, counts = bool(options.precondition), ask.counts_of(problem.data.functional)
    if counts is None:
        fitter = Fitter(stated.problem, precondition, should_stop)
    else:
        fitter = CountsFitter(problem, counts, precondition, should_stop)
        stated = fitter.stated(stated.shape)
    if resumed is not None and _may_resume(resumed, delta, stated):
        return _resumed(resumed, fitter, stated)
    if isinstance(delta, str):
        return _searched(Search(fitter), stated, delta).noting(stated.note)
    return Choice(stated.problem, "noise_std", stated, stated.deviation, note=stated.note)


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
            "noise_std, noise or a KLBall without a radius. Any other ball takes its own radius, "
            "as in fidelity=pdlops.LinfBall(0.1)."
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
    return Choice(problem, resumed["method"], stated, noise_std, note=resumed.get("note", ""))


# Searching.


def _searched(search: Search, stated: Stated, word: str) -> Choice:
    fitter = search.fitter
    method = "fit"
    if word == "tuned":
        method = "gcv" if stated.norm is None else "sure"
    if not fitter.data_norm:
        noise_std = 0.0 if stated.deviation is None else stated.deviation
        return Choice(fitter.ball(0.0), method, stated, noise_std)
    if stated.norm is None and fitter.problem.samples < MIN_SAMPLES:
        raise ValueError(
            f"The search for delta {CANNOT_TELL}: {fitter.problem.samples} samples are too few. "
            + MEASURE
        )
    try:
        return _concluded(search, stated, method)
    except (Stopped, KeyboardInterrupt) as stop:
        if isinstance(stop, KeyboardInterrupt) and is_distributed(fitter.problem.y):
            raise  # the ranks were cut short at different places
    return _provisional(search, stated, method)


def _concluded(search: Search, stated: Stated, method: str) -> Choice:
    signs = sign_probe(stated.problem)
    outside = outside_range(search.fitter, signs) if method == "fit" else None
    if outside == 0:
        return Choice(search.fitter.ball(0.0), "range", stated, 0.0)
    search.run(stated)
    if search.is_exact:
        return outcome(search, stated, 0.0, method, 0.0)

    chosen, root = search.choice(for_level=True), math.sqrt(signs.samples)
    noise = confirmed(search, chosen, outside or 0.0)
    doubt = "" if noise and noise.is_explained else colour_doubt(search, chosen, method == "fit")
    is_suspect = doubt or (noise is None and chosen.share > _HALF_FITTED)
    if is_suspect and (smoother := retreat(search, chosen)) is not None:
        corner, doubt = smoother
        delta = min(corner.misfit, search.fitter.misfit_of_noise(search.noise or math.inf))
        return _doubting(outcome(search, stated, delta, method, stated.deviation), doubt)
    if method != "fit":
        found = None if noise is None else noise.norm / root
        return _doubting(_tuned(search, stated, chosen, found), doubt)
    noise = noise or second_opinion(search, chosen)
    delta = max(noise.norm, safe_radius(chosen)) if search.model.probe.is_fine else noise.norm
    return _doubting(outcome(search, stated, delta, noise.method, delta / root), noise.doubt, doubt)


def _tuned(search: Search, stated: Stated, chosen: Trial, found: float | None) -> Choice:
    """Take the delta of least risk. ``found`` is the deviation that the search has confirmed."""
    noise_std = found if stated.norm is None else stated.deviation
    method = "gcv" if search.noise is None else "sure"
    choice = outcome(search, stated, safe_radius(search.choice()), method, noise_std)
    if stated.norm is None or not search.is_contradicted:
        return choice
    if stated.deviation is not None:
        choice = replace(choice, noise_std=stated.deviation_at(chosen.noise_norm))
    return choice.noting(
        f"The data contradict the stated noise: they support {stated.level(chosen.noise_norm)}. "
        "So the search kept the relative weights, and found the level itself."
    )


def _provisional(search: Search, stated: Stated, method: str) -> Choice:
    """Take a fit on the smooth side, since one that is too tight can be wrong by any amount."""
    note = (
        f"The search for delta was stopped after {len(search.trials)} rough fits, so delta is "
        "provisional and x is a rough fit."
    )
    fitter = search.fitter
    if not search.trials:
        problem = fitter.ball(fitter.misfit_of_noise(stated.norm or fitter.data_norm))
        return Choice(problem, method, stated, stated.deviation, search.first_point, True, note)
    fit = search.chosen_fit()
    problem, trials = fitter.ball(safe_radius(fit.trial)), search.with_risks()
    return Choice(problem, method, stated, stated.deviation, fit.point, True, note, trials)


def outcome(
    search: Search, stated: Stated, delta: float, method: str, noise_std: float | Array | None
) -> Choice:
    """Return the choice of this delta, with what the search has learnt."""
    return Choice(
        search.fitter.ball(delta),
        method,
        stated,
        noise_std,
        start=search.point_near(delta),
        note=search.model.note,
        floor=search.model.floor,
        trials=search.with_risks(),
    )


def _doubting(choice: Choice, *doubts: str) -> Choice:
    if doubt := " ".join(filter(None, doubts)):
        warn(doubt)
    return choice.noting(doubt)
