"""Exact data by continuation: K x = y as the limit of ||K x - y|| <= delta, for ever smaller delta.

If K is ill-conditioned, the equality's multiplier is huge or does not exist, and no first-order
method can certify it. With delta > 0 it does exist, and the quick methods apply. So once the
equality has proved slow, or y seems to lie outside the range of K, the run solves for

    delta = ||y|| / 10, ||y|| / 100, ..., tol ||y||,

each from the solution before. The least R falls with delta at the rate ||v||, so ||v|| delta / R
tells how far a solution is from the equality's. If that comes within tol, the equality is tried
again from there. Otherwise the run ends with the last solution, and the reason "ill-posed".

The equality's pace is reviewed after 1024 steps and at each doubling of them. The run goes below
tol ||y|| while that is cheap. If y seems to lie outside the range of K, the last delta is about
three times the least misfit.

See Hale, Yin and Zhang, "Fixed-point continuation for l1-minimization", SIAM Journal on
Optimization 19, 2008, and for the multiplier Burger and Osher, "Convergence rates of convex
variational regularization", Inverse Problems 20, 2004.
"""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

from pdlops._arrays import Array, norm, quotient
from pdlops.functionals import interface as ask
from pdlops.solvers.certificate import worst
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.methods.base import Answer, Iteration
from pdlops.solvers.methods.certified import Best, CertifiedIteration, Plan
from pdlops.solvers.methods.costs import falls_short, least_error
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

# A run's pace is judged at this step, and each time its steps have doubled. It must be set to reach
# tol by the last step.
_FIRST_REVIEW, _LAST_STEP = 1024, 50_000
# Giving a stage up before it has a rough solution costs a factor of ten in delta, so it gets more.
_LEAST_TO_FAIL = 4096
# Up to this ||v|| ||y|| / R an equality is well posed, and a ball is no easier to solve.
_WELL_POSED = 20.0
# Each delta is smaller by this factor. Those on the way are solved to this tolerance.
_RATIO, _ROUGH = 10.0, 1e-2
# Nearer than this factor to the least misfit, x amplifies the part of y that K cannot explain.
_CLEARANCE = 3.0
# Below tol ||y||, the path is followed until the run has taken so many products. If the equality
# is drawing near, it may instead take this many times the products of the path so far.
_ALLOWANCE, _FURTHER = 2700, 4


def steps_to_review(count: int) -> int:
    """Return how many steps may follow this one before the pace is next judged."""
    return max(_FIRST_REVIEW, 1 << count.bit_length()) - count


def _is_hopeless(run: CertifiedIteration, tol: float) -> bool:
    """Tell whether a review is due, and finds the error falling too slowly to reach ``tol``.

    The error is taken to fall like a power of the steps, as it has in the run's second half.
    """
    if steps_to_review(run.count - 1) > 1 or 2 * run.started > run.count:
        return False
    middle = (run.started + run.count) / 2
    half, now = (least_error(run.checks, run.started, last) for last in (middle, run.count))
    if not 0 < now < math.inf:
        return False
    return falls_short(half, now, tol, run.count, _LAST_STEP)


def _rise(problem: Problem, x: Array, v: Array, radius: float) -> float:
    """Return ||v|| radius / R: by what share R changes if the residual does by so much."""
    return ask.relative(norm(v) * radius, abs(regularizer_value(problem, x)))


def _is_ill_posed(run: CertifiedIteration) -> bool:
    """Tell whether the run of an equality is slow, and has a multiplier that explains it."""
    if run.verdict or not _is_hopeless(run, run.tol):
        return False
    return _rise(run.problem, run.x, run.v, run.problem.data_norm) > _WELL_POSED


class Solution(NamedTuple):
    """What a stage has reached."""

    step: int
    x: Array
    duals: list[Array]
    residual: float
    radius: float
    error: float
    gap: float
    """A proven one, or NaN."""
    distance: float
    """||v|| delta / R: about how much larger R is at the equality, as a share."""


class Continuation(CertifiedIteration):
    """Runs the plan on one ball after another. Each such run is a stage.

    The best point and its errors remain those of the equality.
    """

    name, may_fail = "continuation", False
    saved: ClassVar[dict[str, str]] = {
        "residuals": "residuals",
        "best": "best",
        "best_errors": "best_errors",
        "checks": "checks",
        "earlier_methods": "earlier_methods",
        "target": "target",
        "least_misfit": "least_misfit",
        "solution": "_stored_solution",
        "products": "products",
        "allowance": "allowance",
        "ended_for": "ended_for",
        "posed": "_posed",  # before the stage, since it makes the run that the stage fills
        "stage": "stage",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return False  # it starts only by `taking_over`

    @classmethod
    def taking_over(cls, run: Iteration) -> "Continuation | None":
        """Return the path to go on with, if the run is of an equality that it will not reach."""
        if not isinstance(run, CertifiedIteration) or run.name == cls.name:
            return None
        problem, ball = run.problem, ask.ellipsoid_form(run.problem.data.functional)
        if ball is None or ball.radius or not (run.knows(cls.name) and problem.data_norm):
            return None
        is_stalled = run.verdict == Status.MAX_ITERATIONS and run.is_out_of_reach
        if not (is_stalled or _is_ill_posed(run)):
            return None
        least = norm(ball.weights * problem.data.forward(run.best.x)) if is_stalled else 0.0
        if is_stalled and least <= run.tol * norm(ball.weights * problem.y):
            return None  # another constraint is at fault
        path = cls(run.plan, *problem.start(None, None), least)
        path.residuals, path.checks = run.residuals, run.checks
        path.best, path.best_errors = run.best, run.best_errors
        path.earlier_methods = [*run.earlier_methods, run.method]
        return path

    def __init__(self, plan: Plan, x: Array, duals: list[Array], least_misfit: float = 0.0) -> None:
        # Not that of the base, which would set the iterates that are the stage's here.
        self.plan, self.problem, self.tol = plan, plan.problem, plan.tol
        ball = ask.ellipsoid_form(self.problem.data.functional)
        assert ball is not None
        self._weights, self._size = ball.weights, norm(ball.weights * self.problem.y)
        self.least_misfit = least_misfit
        """That of the nearest miss if y seems to lie outside the range, and else 0."""
        self.target = self._clear_of(least_misfit)
        self.solution: Solution | None = None
        self.products = [self.problem.data.map.products] * 2
        """Those of the whole run: when the path began, and now."""
        self.allowance: float | None = None
        """The most products of the whole run, once the target has been reached."""
        self.ended_for: float | None = None
        """The tolerance for which the run has ended, if it has."""
        self.verdict = None
        self._begin(self._size, x, duals)
        self.residuals, self.checks, self.earlier_methods = [self.stage.residuals[0]], [], []
        self.best = Best(0, x, duals[0], None)
        self.best_errors = self.stage.best_errors

    # The stages

    def _clear_of(self, least_misfit: float) -> float:
        """Return the delta to aim for. A solution may exceed its delta by a share of tol."""
        clear = min(_CLEARANCE * least_misfit, math.sqrt(least_misfit * self._size))
        return max(self.tol * self._size / (1 + 2 * self.tol), clear)

    def _begin(self, above: float, x: Array, duals: list[Array]) -> None:
        """Begin the next stage on the way from a larger delta to the target."""
        radius = above / _RATIO
        self._pose(radius if radius > 2 * self.target else self.target, x, duals)

    def _pose(self, radius: float, x: Array, duals: list[Array], method: str = "") -> None:
        problem = self.problem
        if radius:
            ball = ask.of_ellipsoid(ask.Ellipsoid(radius, self._weights))
            problem = problem.with_data(functional=ball)
        tol = max(self.tol, _ROUGH) if radius > self.target else self.tol
        plan = replace(self.plan, problem=problem, tol=tol, done=0)
        self.stage = plan.begin_with(method, x, duals) if method else plan.begin(x, duals)
        self.radius = radius

    def step(self) -> None:
        if self.ended_for is not None and not self.has_ended:  # resumed with a smaller tol
            self._take_up()
        linear, stage = self.problem.data.map, self.stage
        before, stage.verdict = linear.products, None
        stage.advance(1)
        if stage.gave_up:
            self.stage = stage = stage.successor()
        self._log(stage.residuals[-1])
        if self.has_ended:
            self._end()
        elif not self.verdict and (stage.verdict or self._is_spent()):
            self._conclude()
        self.products[1] += linear.products - before

    def _take_up(self) -> None:
        self.target, self.allowance = self._clear_of(self.least_misfit), None
        if (last := self.solution) is not None:
            self.target = min(self.target, last.radius)
            self._begin(last.radius, last.x, last.duals)
        self.ended_for = None

    def _is_spent(self) -> bool:
        if self.allowance is not None:
            return self.products[1] >= self.allowance or self.stage.count >= _FIRST_REVIEW
        stage = self.stage
        is_due = worst(stage.best_errors) <= _ROUGH or stage.count >= _LEAST_TO_FAIL
        return self.solution is not None and is_due and _is_hopeless(stage, stage.tol)

    def _conclude(self) -> None:
        """Take what the stage has found, and begin the next or end the run."""
        stage, before = self.stage, self.solution
        if not self.radius and stage.verdict == Status.CONVERGED:
            self.best, self.best_errors = stage.best._replace(step=self.count), stage.best_errors
            self.checks.append([self.count, *stage.best_errors[:3]])
            self.verdict = Status.CONVERGED
            return
        if stage.verdict == Status.CONVERGED or self._will_do():
            self.solution = found = self._found()
            if self.radius > self.target:
                self._begin(self.radius, found.x, found.duals)
            else:
                self._go_below(found, before)
            return

        target = self.target
        if stage.is_out_of_reach and self.allowance is None:
            least = norm(self._weights * self.problem.data.forward(stage.best.x))
            if before is None or least < before.radius:  # or else the search has missed
                self.least_misfit, target = least, max(target, self._clear_of(least))
        if before is None and target > self.radius:
            self.target = target
            self._pose(target, *self.problem.start(None, None))
        elif before is None or before.radius <= self.target:
            self._end()
        else:  # make the last rough solution a precise one, unless one between them will do
            self.target = target if self.radius < target < before.radius else before.radius
            self._pose(self.target, before.x, before.duals)

    def _will_do(self) -> bool:
        """Tell whether an unfinished stage at the target is at least as good as a rough one."""
        is_at_target = self.allowance is None and not self.stage.is_out_of_reach
        return is_at_target and worst(self.stage.best_errors) <= _ROUGH

    def _found(self) -> Solution:
        answer, errors = self.stage.answer(Status.CONVERGED), self.stage.best_errors
        distance = _rise(self.problem, answer.x, quotient(answer.v, self._weights), self.radius)
        gap = errors.gap if errors.is_bound else math.nan
        point = self.count, answer.x, answer.duals, answer.residual
        return Solution(*point, self.radius, worst(errors), gap, distance)

    def _go_below(self, found: Solution, before: Solution | None) -> None:
        """Go on from the target or beyond, as far as that is cheap."""
        began, now = self.products
        if self.allowance is None:
            # Where the equality has a multiplier, the distance falls in proportion to delta.
            draws_near = before is not None and 2 * before.distance > _RATIO * found.distance
            self.allowance = max(_ALLOWANCE, _FURTHER * (now - began) * draws_near)
        is_rounding = self.radius < _RATIO * self.problem.rounding * self._size
        if self.least_misfit or found.error > self.tol or now >= self.allowance or is_rounding:
            self._end()
        else:
            radius = self.radius / _RATIO if found.distance > self.tol else 0.0
            self._pose(radius, found.x, found.duals)

    @property
    def has_ended(self) -> bool:
        return self.ended_for is not None and self.ended_for <= self.tol

    def _end(self) -> None:
        self.ended_for = self.tol
        self.verdict = self.verdict_on_resume()

    # The iterates are the stage's.

    @property
    def x(self) -> Array:
        return self.stage.x

    @property
    def duals(self) -> list[Array]:  # type: ignore[override]
        return self.stage.duals

    @property
    def Kx(self) -> list[Array]:  # type: ignore[override]
        return self.stage.Kx

    @property
    def error(self) -> float:
        return self.stage.error

    @property
    def method(self) -> str:  # type: ignore[override]
        return f"continuation in delta by {self.stage.method}"

    def move_to(self, x: Array) -> None:
        self.stage.move_to(x)

    def recover(self) -> None:
        self.stage.recover()

    def steps(self) -> tuple[float, float | Array]:
        return self.stage.steps()

    # Checkpoints

    @property
    def _posed(self) -> list:
        return [self.radius, self.stage.name]

    @_posed.setter
    def _posed(self, posed: list) -> None:
        radius, method = posed
        self._pose(radius, self.x, self.duals, method)

    @property
    def _stored_solution(self) -> list | None:
        return None if self.solution is None else list(self.solution)

    @_stored_solution.setter
    def _stored_solution(self, fields: list | None) -> None:
        self.solution = None if fields is None else Solution(*fields)

    def verdict_on_resume(self) -> Status | None:
        if not self.has_ended:
            return super().verdict_on_resume()
        self.reason = "stalled" if self.solution is None else "ill-posed"
        return Status.MAX_ITERATIONS

    # The outcome

    def _shown(self, status: Status) -> Solution | None:
        """Return the solution to report in place of the equality's best point, if any."""
        is_better = self.has_ended or self.least_misfit or self.allowance is not None
        is_open = status in (Status.MAX_ITERATIONS, Status.INTERRUPTED)
        return self.solution if is_better and is_open else None

    def answer(self, status: Status) -> Answer:
        if (shown := self._shown(status)) is None:
            return super().answer(status)
        step, x, duals, residual, _, _, gap, _ = shown
        copies = [dual + 0 for dual in duals]
        return Answer(step, x + 0, copies, x + 0, duals[0] + 0, residual, gap, math.isfinite(gap))

    def explain(self, status: Status) -> str:
        if (shown := self._shown(status)) is None:
            if self.has_ended:
                return "No x was found that meets the constraints, with a larger delta either."
            return super().explain(status)
        accuracy = f"tol={self.tol:g}"
        if shown.error > self.tol:
            accuracy = f"a relative error of {shown.error:.1e}, which is above {accuracy}"
        solved = (
            f"x solves the problem for delta={shown.radius:.6g}, which is "
            f"{shown.radius / self._size:.1e} of the norm of y, to {accuracy}."
        )
        if not self.has_ended:
            return f"The exact fit has not been reached. {solved} {self._advice()}"
        if self.least_misfit:
            return (
                f"No x was found that fits y: the misfit all but stops falling at "
                f"{self.least_misfit:.6g}. {solved} For a closer fit, pass a delta between them. "
                'If y holds noise or errors of the model, pass their level or delta="tuned".'
            )
        return (
            f"The exact fit is out of reach, as the problem is ill-posed. {solved} To go further, "
            f"pass delta={shown.radius / _RATIO:.1e}, x0=r.x, v0=r. "
            'If y is not exact, pass delta="tuned".'
        )
