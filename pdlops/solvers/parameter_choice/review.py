"""Judging a ball by its solution.

The norm of the noise is random, and exceeds s sqrt(m) half of the time. Under a smoothing kernel
the excess can only be fitted by amplifying noise, and under a tall operator not at all. The
multiplier of the constraint shows both at no cost, and only then is a search made.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from pdlops._arrays import Array, norm
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.operators.cancellation import Stopped
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.methods.base import Iteration
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.choice import Choice, outcome
from pdlops.solvers.parameter_choice.differences import MIN_SAMPLES
from pdlops.solvers.parameter_choice.fits import Fitter
from pdlops.solvers.parameter_choice.risk import safe_radius
from pdlops.solvers.parameter_choice.search import Search
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import ConvergenceWarning, Status

# A ball is suspect if one standard deviation of the noise norm changes R by this share. A lower
# value searches more often in vain, and a higher one lets through draws that amplify noise.
_ALARM = 0.4
# A run that goes on is looked at from this step on, each time its steps have doubled. Its
# multiplier is rough, so the alarm must be this many times louder.
_FIRST_LOOK, _UNFINISHED = 32, 2.5
# The message of a run with a given delta says so if one percent of it changes R by this percentage.
_SENSITIVE = 30.0
# So many products tell the level of the noise, if not yet the best delta.
_PRODUCTS_FOR_A_LEVEL = 320
_GIVEN_UP = (Status.INFEASIBLE, Status.MAX_ITERATIONS)


def elasticity(problem: Problem, objective: float, v: Array) -> float:
    """Return the relative change of R for a relative change of the radius, by the dual v."""
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None or not 0 < abs(objective) < math.inf:
        return 0.0
    multiplier = norm(v) / ball.weights if ball.is_round else norm(v / ball.weights)
    return multiplier * ball.radius / abs(objective)


def sensitivity_note(choice: Choice, objective: float, v: Array) -> str:
    """Return a note if the solution is very sensitive to a delta that the user gave."""
    if (
        choice.method != "given"
        or (percent := elasticity(choice.problem, objective, v)) < _SENSITIVE
    ):
        return ""
    return (
        "The solution is very sensitive to delta: one percent of it would change the "
        f'regularizer by {percent:.0f} %. Unless delta is known so well, pass delta="tuned".'
    )


class Review:
    """Watches a run whose ball came from the user, and questions that ball at most once."""

    def __init__(self, choice: Choice, options: Options, seeks_solution: bool) -> None:
        self._choice, self._precondition = choice, bool(options.precondition)
        is_users = options.fidelity is None and choice.method in ("given", "noise_std")
        self._is_open = is_users and seeks_solution

    def safe_steps(self, count: int) -> int:
        """Return how many steps may follow this one before the next look."""
        look = _FIRST_LOOK
        while look <= count:
            look *= 2
        return look - count

    def is_due(self, iteration: Iteration, ending: Status | None) -> bool:
        """Tell whether the run so far casts doubt on the ball. It takes no product."""
        if not self._is_open:
            return False
        if ending in _GIVEN_UP:
            return ending == Status.INFEASIBLE or iteration.is_out_of_reach
        if not self._choice.stated.norm:
            return False
        if ending == Status.CONVERGED:
            return self._alarm(iteration) > _ALARM
        if ending or self.safe_steps(iteration.count - 1) > 1:
            return False
        return self._alarm(iteration) > _UNFINISHED * _ALARM

    def _alarm(self, iteration: Iteration) -> float:
        objective = regularizer_value(iteration.problem, iteration.x)
        change = elasticity(iteration.problem, objective, iteration.v)
        return change * self._choice.stated.uncertainty

    def revised(
        self, iteration: Iteration, ending: Status | None, should_stop: Callable[[str], bool]
    ) -> Choice:
        """Search, and return the choice with a note, and a wider ball if chance is to blame."""
        self._is_open, choice, stated = False, self._choice, self._choice.stated
        radius, least = ask.radius_of(choice.problem.data.functional) or 0.0, 0.0
        try:
            if ending is not None and ending in _GIVEN_UP:
                residual = choice.problem.data.forward(iteration.answer(ending).x)
                least = ask.misfit_of(choice.problem.data.functional, residual) or 0.0
                if least <= radius:
                    return choice
            if least > stated.most_plausible:
                return choice.noting(self._level_note(least, should_stop))
            search = Search(Fitter(choice.problem, self._precondition, should_stop), stated)
            search.run()
        except Stopped:
            return choice.noting("The run was stopped while it checked whether delta is too small.")

        if not search.trials or (safe := safe_radius(chosen := search.choice())) <= radius:
            return choice
        if chosen.misfit <= stated.most_plausible:
            safe = min(safe, stated.most_plausible)
            note = (
                f"delta was raised from {radius:.6g} to {safe:.6g}, which the stated noise level "
                "allows: by chance, the smaller one would have made x fit the noise."
            )
            wider = outcome(search, safe, choice.method, choice.noise_std)
            return wider.noting(choice.note, note)
        note = _support(stated.level(chosen.noise_norm))
        if ending not in _GIVEN_UP:
            warn(note, ConvergenceWarning)
        return choice.noting(note)

    def _level_note(self, least: float, should_stop: Callable[[str], bool]) -> str:
        """Name the level of the noise for a hopeless run, at the cost of about one solve."""
        problem, stated = self._choice.problem, self._choice.stated
        if problem.samples < MIN_SAMPLES:
            return ""
        linear = problem.data.map
        last = linear.products + _PRODUCTS_FOR_A_LEVEL

        def is_spent(label: str) -> bool:
            return should_stop(label) or linear.products > last

        search = Search(Fitter(problem, self._precondition, is_spent), stated)
        with suppress(Stopped):
            search.run()
        if not search.has_levelled_off:
            return _support(f"at least {stated.level(least)}")
        return _support(stated.level(max(search.choice().noise_norm, least)))


def _support(level: str) -> str:
    return (
        f"The data support {level}, errors of the model included, so delta is too small. "
        'Pass delta="tuned" to have it chosen from the data.'
    )
