"""From the options ``delta`` and ``noise_std`` to the ball that constrains the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdlops._arrays import Array
from pdlops._input import checks
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.solvers.noise.estimate import MIN_SAMPLES, fine_scales, outside_range
from pdlops.solvers.noise.search import Search
from pdlops.solvers.noise.trials import Fitter, Point, Stopped, Trial
from pdlops.solvers.noise.verdict import (
    CANNOT_TELL,
    MEASURE,
    colour_note,
    confirmed,
    second_opinion,
)
from pdlops.solvers.problem import Problem

_METHODS = {"auto": ("range", "differences", "fit"), "tuned": ("gcv", "sure")}


@dataclass(frozen=True)
class Choice:
    """A problem with its ball in place, and what was learnt while choosing the radius."""

    problem: Problem
    method: str
    noise_std: float | Array | None = None
    start: Point | None = None
    """A rough solution and its duals."""
    cut_short: bool = False
    """Whether the search was stopped, so that the radius is provisional."""
    note: str = ""
    trials: tuple[Trial, ...] = ()


def choose_delta(
    problem: Problem,
    has_fidelity: bool,
    delta: Any,
    noise_std: Any,
    *,
    precondition: bool = True,
    should_stop: Callable[[str], bool] = lambda label: False,
    resumed: dict[str, Any] | None = None,
) -> Choice:
    """Put the Morozov ball that the options describe in place.

    A search calls ``should_stop`` with a line of progress before each step. ``resumed`` holds the
    "delta", "method" and "noise_std" of a checkpoint, which make the search needless.
    """
    if not isinstance(delta, str):
        delta = checks.number(delta, "delta")
    elif delta not in _METHODS:
        raise ValueError(f'delta is {delta!r}; pass a number, "auto" or "tuned".')
    if has_fidelity + (delta != 0) + (noise_std is not None and delta != "tuned") > 1:
        raise ValueError(
            'delta, noise_std and fidelity each set the data term; pass one of them, or "tuned" '
            "with noise_std. A ball takes its own radius, as in fidelity=pdlops.LinfBall(0.1)."
        )
    if noise_std is None and not isinstance(delta, str):
        return Choice(
            problem.with_fidelity(ask.of_ellipsoid(Ellipsoid(delta))) if delta else problem, "given"
        )

    spread, root = None, math.sqrt(problem.samples)
    if noise_std is not None:
        positive = np.ndim(noise_std) > 0 or delta == "tuned"
        spread = checks.numbers(noise_std, "noise_std", positive=positive)
        uniform = isinstance(spread, float)
        ball = Ellipsoid(spread * root) if uniform else Ellipsoid(root, 1 / spread)
        problem = problem.with_fidelity(ask.of_ellipsoid(ball))
        if delta != "tuned":
            return Choice(problem, "noise_std", spread)

    fitter = Fitter(problem, precondition, should_stop)
    method = "fit" if delta == "auto" else "gcv" if spread is None else "sure"
    if resumed is not None and _made_by(resumed, delta) and _same_level(resumed, spread):
        known = resumed["noise_std"] if spread is None else spread
        if resumed["method"] is None:
            known = resumed["delta"] / root
        return Choice(fitter.ball(resumed["delta"]), resumed["method"] or method, known)
    choice = _searched(fitter, method, spread)
    if choice.note and not choice.cut_short:
        warn(choice.note)
    return choice


def _made_by(resumed: dict[str, Any], word: str) -> bool:
    """Tell whether a checkpoint's delta was chosen by this word. Version 1 knew only "auto"."""
    if not isinstance(resumed["delta"], int | float):
        return False
    return word == "auto" if resumed["method"] is None else resumed["method"] in _METHODS[word]


def _same_level(resumed: dict[str, Any], spread: float | Array | None) -> bool:
    """Tell whether a checkpoint's search was told this noise level, or like this one none."""
    if resumed["method"] != "sure":
        return spread is None
    if isinstance(spread, float):
        return math.isclose(spread, resumed["noise_std"] or 0.0, rel_tol=1e-6)
    # An array of levels is in the fidelity's weights, which the checkpoint compares.
    return spread is not None and resumed["noise_std"] is None


def _searched(fitter: Fitter, method: str, spread: float | Array | None) -> Choice:
    if not fitter.data_norm:
        return Choice(fitter.ball(0.0), method, 0.0 if spread is None else spread)
    if spread is None and fitter.samples < MIN_SAMPLES:
        raise ValueError(
            f"The search for delta {CANNOT_TELL}: {fitter.samples} samples are too few. {MEASURE}"
        )
    # An array of levels has gone into the weights, which make the noise one unit a sample.
    level = spread if spread is None or isinstance(spread, float) else 1.0
    search, fine = Search(fitter, level), fine_scales(fitter) if level is None else 0.0
    guess = level * math.sqrt(fitter.samples) if level else fine or 0.1 * fitter.data_norm
    try:
        outside = outside_range(fitter) if method == "fit" else None
        if outside == 0:
            return Choice(fitter.ball(0.0), "range", 0.0)
        search.run(
            min(outside or guess, 0.97 * fitter.data_norm), is_blind=not (outside or level or fine)
        )
        return _concluded(search, method, spread, outside or 0.0, fine)
    except (Stopped, KeyboardInterrupt) as stop:
        if isinstance(stop, KeyboardInterrupt) and hasattr(fitter.problem.y, "across_ranks"):
            raise  # the ranks were cut short at different places
        if search.trials:
            chosen = search.choice()
            guess = chosen.noise_norm if method == "fit" else chosen.residual
    note = (
        f"The search for delta was stopped after {len(search.trials)} rough fits, so delta is "
        "provisional and x is a rough fit."
    )
    return replace(_outcome(search, guess, method, spread, note), cut_short=True)


def _concluded(
    search: Search, method: str, spread: float | Array | None, outside: float, fine: float
) -> Choice:
    if search.exact:
        return _outcome(search, 0.0, method, 0.0, "")
    chosen, root = search.choice(), math.sqrt(search.fitter.samples)
    noise = confirmed(search, chosen, outside, fine) if spread is None else None
    note = "" if noise and noise.is_white else colour_note(search, chosen)
    if method != "fit":
        tuned = search.choice(wary=True)
        # Where nothing is fitted, the residual is the very radius at which the ball stops binding.
        # That is the hardest one to certify, and a wider one has the same solution.
        delta = tuned.residual * (1.01 if tuned.df < 0.5 else 1.0)
        return _outcome(search, delta, method, noise.norm / root if noise else spread, note)
    noise = noise or second_opinion(search, chosen, fine)
    note = f"{noise.doubt} {note}".strip()
    return _outcome(search, noise.norm, noise.method, noise.norm / root, note)


def _outcome(search: Search, delta: float, method: str, noise_std: Any, note: str) -> Choice:
    start, run = search.best.point if search.best else None, search.fitter.latest
    if start is None and run is not None:
        start = run.x, run.duals
    problem, trials = search.fitter.ball(delta), tuple(search.trials)
    return Choice(problem, method, noise_std, start, note=note, trials=trials)
