"""From the state of a run to what the user gets."""

import math

from pdlops._arrays import Array, norm, quotient
from pdlops.functionals import interface as ask
from pdlops.operators.soundness import VARY, differ
from pdlops.operators.structure import is_stock, parts
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.driver.stopping_rules import Watcher
from pdlops.solvers.methods.base import Answer, Iteration
from pdlops.solvers.parameter_choice.choice import Choice
from pdlops.solvers.parameter_choice.review import sensitivity_note
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result
from pdlops.solvers.status import Status

_HEADLINES = {
    Status.CONVERGED: "Converged in {} steps.",
    Status.MAX_ITERATIONS: "Took all {} steps.",
    Status.INFEASIBLE: "No x meets the constraints (shown after {} steps).",
    Status.UNBOUNDED: "The problem is unbounded: its objective falls without end (after {} steps).",
    Status.STOPPED: "Stopped after {} steps.",
    Status.INTERRUPTED: "Interrupted after {} steps.",
    Status.DIVERGED: (
        "The iterates became NaN or infinite at step {}. Check the operator, its adjoint, and any "
        "functional or Lipschitz constant of your own."
    ),
}
# The dual is a multiplier only if the misfit is this near its bound. A certified run needs no more
# than a sign that the constraint binds.
NEAR_IF_CONVERGED, _NEAR = 0.1, 0.01
# With a large delta, an answer may be good although it fits little; its certificate tells.
_FAR = 0.1
_ROUGH = "The run had hardly begun, so x is a rough picture from the back-projection of the data."
_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED)


def result_of(
    iteration: Iteration,
    watcher: Watcher,
    status: Status,
    choice: Choice,
    max_time: float | None,
    obstacle: str,
    needs_picture: bool,
) -> Result:
    """Return the iterates that the stopping rule, or else the method, stands by.

    ``max_time`` is given if it ended the run, and ``obstacle`` if one was found at set-up. With
    ``needs_picture``, a run that has hardly begun gives a rough picture in place of its start.
    """
    answer, problem = watcher.choice() or iteration.answer(status), iteration.problem
    headline = _HEADLINES[status].format(iteration.count)
    details = obstacle or " ".join(filter(None, (iteration.explain(status), watcher.explain())))
    reason = iteration.reason if status == Status.MAX_ITERATIONS else None
    if reason in ("precision", "stalled", "ill-posed"):
        headline = f"Gave up after {iteration.count} steps."
    elif max_time is not None:
        reason = "time"
        headline = f"Reached max_time={max_time:g} s after {iteration.count} steps."
        details = details.replace("niter", "max_time")
    is_far = not getattr(iteration, "error", math.inf) < _FAR
    if needs_picture and is_far and (rough := _rough_picture(problem, answer)) is not None:
        answer, details = rough, f"{_ROUGH} Raise max_time." if max_time else _ROUGH
    if status == Status.CONVERGED and _operator_varies(problem, answer):
        status, reason, answer = Status.MAX_ITERATIONS, "stalled", answer._replace(gap=math.nan)
        headline, details = f"Gave up after {iteration.count} steps.", f"The results of Op {VARY}"
    objective = math.nan if status == Status.DIVERGED else regularizer_value(problem, answer.x)
    if status == Status.CONVERGED:
        choice = choice.noting(sensitivity_note(choice, objective, answer.v))
    unfiltered = choice.stated.unfiltered
    residual = answer.residual if unfiltered is None else norm(unfiltered.forward(answer.x))
    radius = ask.radius_of(problem.data.functional)
    named = {
        part.name: problem.with_column(part.of(answer.x) + 0)
        for part in problem.parts
        if part.name is not None
    }
    tau, sigma = iteration.steps()
    misfit = _misfit(iteration, answer)
    return Result(
        x=problem.for_caller(problem.shown(answer.x), problem.domain),
        parts={name: problem.for_caller(each, problem.domain) for name, each in named.items()}
        or None,
        v=problem.for_caller(problem.with_column(answer.v), problem.y),
        x_avg=problem.for_caller(problem.shown(answer.x_avg), problem.domain),
        v_avg=problem.for_caller(problem.with_column(answer.v_avg), problem.y),
        status=status,
        reason=reason,
        message=" ".join(filter(None, (headline, details, choice.note))),
        niter=iteration.count,
        chosen_iter=answer.step,
        nmatvec=problem.data.map.products,
        residual=residual,
        misfit=misfit,
        gap=answer.gap,
        gap_is_bound=answer.gap_is_bound,
        method=iteration.description,
        delta=radius,
        delta_method=None if radius is None else choice.method,
        noise_std=choice.noise_std,
        weight=penalty_weight(problem, answer.v, misfit, status),
        tau=tau,
        sigma=sigma if isinstance(sigma, float) else problem.for_caller(sigma, problem.y),
        history={**iteration.history(), **watcher.history()},
        _shapes=problem.shapes,
        _duals=tuple(answer.duals),
        _hidden=problem.hidden(answer.x),
        _trials=choice.trials,
        _objective=objective,
        _first_residual=iteration.residuals[0],
    )


def _rough_picture(problem: Problem, answer: Answer) -> Answer | None:
    """Take one exact step of steepest descent on the residual, if the answer fits next to nothing.

    From x = 0 that gives the back-projection of the data, at its best scale.
    """
    if not (problem.squares or ask.measures_misfit(problem.data.functional)):
        return None
    if answer.residual <= problem.data_norm / 2:
        return None
    slope = problem.data.map.adjoint(problem.data.forward(answer.x))
    if not 0 < (curvature := norm(problem.data.map.forward(slope))) < math.inf:
        return None
    x = problem.primal.project(answer.x - (norm(slope) / curvature) ** 2 * slope)
    residual = norm(problem.data.forward(x))
    if not residual < answer.residual:
        return None
    return answer._replace(x=x, x_avg=x + 0, residual=residual, gap=math.nan, gap_is_bound=False)


def _operator_varies(problem: Problem, answer: Answer) -> bool:
    """Tell whether the user's own products, taken anew, disown the certified residual."""
    if problem.data.map.trusted or all(map(is_stock, parts(problem.data.map.operator))):
        return False
    again = problem.data.forward(answer.x)
    if math.isclose(norm(again), answer.residual, rel_tol=math.sqrt(problem.rounding)):
        return False
    # Rounding can do that too, but does the same each time.
    return differ(again + problem.y, problem.data.forward(answer.x) + problem.y)


def _misfit(iteration: Iteration, answer: Answer) -> float | None:
    """Return the left side of the fidelity's constraint, with a product only if need be."""
    data = iteration.problem.data
    if not ask.measures_misfit(data.functional):
        return None
    if not math.isfinite(answer.residual):
        return answer.residual
    if (ball := ask.ellipsoid_form(data.functional)) is not None and ball.is_round:
        return ball.weights * answer.residual
    is_last = answer.step == iteration.count and not norm(answer.x - iteration.x)
    return ask.misfit_of(data.functional, iteration.residual if is_last else data.forward(answer.x))


def penalty_weight(
    problem: Problem, v: Array, misfit: float | None, status: Status
) -> float | None:
    """Return `Result.weight`. At a solution the dual v is the weighted residual over it."""
    if status in _NO_SOLUTION:
        return None
    curvature = ask.curvature_of(problem.data.functional)
    if isinstance(curvature, float) and curvature:
        return 1 / curvature
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None or not ball.radius or not misfit:
        return None
    pull = norm(quotient(v, ball.weights))
    near = NEAR_IF_CONVERGED if status == Status.CONVERGED else _NEAR
    if not (abs(misfit / ball.radius - 1) <= near and 0 < pull < math.inf):
        return None
    return misfit / pull
