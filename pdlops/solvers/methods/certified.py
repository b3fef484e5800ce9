"""Iterations that stop on a certificate, and the plan by which one hands over to the next."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, norm
from pdlops.solvers import dense
from pdlops.solvers.certificate import UNKNOWN, Certificate, Certifier, worst
from pdlops.solvers.certificate.duality import infeasibility
from pdlops.solvers.methods.base import Answer, Iteration
from pdlops.solvers.methods.costs import first_order_seconds, is_too_slow, least_error
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

# With larger errors than this, a failed method's best point may be a worse start than the first.
_WORTH_KEEPING = 1e-2
# Errors within this factor of the gap's rounding, or of so many rounding units, are at their limit
# if a run of at least so many steps has not halved them in its last two thirds.
_NEAR_ROUNDING, _FEW_UNITS, _FEWEST_TO_STALL = 100, 3000, 150
# If that rounding alone is above tol, errors within this factor of it end the run at once.
_AT_ROUNDING = 5


class Unsuitable(Exception):
    """A method that was being set up found that the operator does not suit it."""


@dataclass(frozen=True)
class Plan:
    """A problem, what is asked of it, and the methods in the order in which they are tried."""

    problem: Problem
    tol: float
    precondition: bool
    methods: "tuple[type[CertifiedIteration], ...]"
    done: int = 0
    """How many of them have had their turn."""
    is_rough: bool = False
    """Whether digits beyond ``tol`` are of no use, even where they are cheap."""

    @property
    def preconditioner(self) -> str:
        """The kind of metric that the user allows, as in `metric_for`."""
        return "auto" if self.precondition else "plain"

    @property
    def budget(self) -> float:
        """The seconds in which one of the methods to come is expected to solve the problem."""
        later = self.methods[self.done :]
        return min((method.run_seconds(self) for method in later), default=math.inf)

    def begin(self, x: Array, duals: list[Array]) -> "CertifiedIteration":
        """Start the next method that applies."""
        for method in self.methods[self.done :]:
            if method.applies(self):
                with suppress(Unsuitable):
                    return self.begin_with(method.name, x, duals)
        raise RuntimeError("The plan must end with a method that takes every problem.")

    def begin_with(self, name: str, x: Array, duals: list[Array]) -> "CertifiedIteration":
        index = [method.name for method in self.methods].index(name)
        return self.methods[index](replace(self, done=index + 1), x, duals)


class Best(NamedTuple):
    """The best point so far. The other duals only serve a warm start, where the latest do too."""

    step: int
    x: Array
    v: Array
    residual: float | None
    """None if x was judged by a point beside it."""


class CertifiedIteration(Iteration):
    """A method of `solve`. Its steps must make new arrays, as the best point is kept uncopied.

    A subclass says when it `applies`, is made from a plan, x and the duals, and passes its points
    to `certifier` and `_judge`. Once it sets `gave_up`, the plan's next method takes over.
    ``preconditioner`` is the kind of metric that the certificate may use.
    """

    saved: ClassVar[dict[str, str]] = {
        **Iteration.saved,
        "best": "best",
        "best_errors": "best_errors",
        "checks": "checks",
        "certifier": "certifier",
        "started": "started",
        "start": "_start",
        "earlier_methods": "earlier_methods",
    }
    method: str
    """This method alone, in words."""
    may_fail: ClassVar[bool] = True
    """Whether its last point can be worse than its first, which is then kept for its successor."""
    most_patience: ClassVar[float] = 6000
    """The most steps that it may be set to take while a surer method waits its turn."""

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        """Tell from the problem's form, without a product, whether the method is worth a try."""
        return True

    @classmethod
    def run_seconds(cls, plan: Plan) -> float:
        """Return roughly how long a whole run takes, if that is known before it starts."""
        return math.inf

    def __init__(
        self, plan: Plan, x: Array, duals: list[Array], preconditioner: str | None = None
    ) -> None:
        self.plan, self.tol = plan, plan.tol
        self.certifier = Certifier(plan.problem, self.tol, preconditioner or plan.preconditioner)
        super().__init__(plan.problem, x, duals)
        self.checks: list[list[float]] = []
        self.earlier_methods: list[str] = []
        self.started = 0
        self._start = (x, duals) if self.may_fail else (None, [])
        self._keep(UNKNOWN)

    def step_seconds(self) -> float:
        """Return roughly how long a step takes. It is a count, so that runs are repeatable."""
        return first_order_seconds(self.problem, self.problem.data.map.matrix is not None)

    @property
    def patience(self) -> float:
        """The steps that a later method would cost. A run that is set to take more gives up."""
        if (budget := self.plan.budget) == math.inf:
            return math.inf
        return min(budget / self.step_seconds(), self.most_patience)

    @property
    def description(self) -> str:  # type: ignore[override]
        return ", then ".join(name for name, _ in groupby([*self.earlier_methods, self.method]))

    @property
    def error(self) -> float:
        """The largest relative error at the last check."""
        if not self.checks:
            return math.inf
        _, *errors = self.checks[-1]
        return worst(errors)

    def _keep(self, errors: Certificate, x: Array = None) -> None:
        """Remember as the best the present point, or a nearby ``x`` of unknown residual."""
        if x is None or x is self.x:
            self.best = Best(self.count, self.x, self.v, self.residuals[-1])
        else:
            self.best = Best(self.count, x, self.v, None)
        self.best_errors = errors

    def _judge(self, errors: Certificate, x: Array = None) -> None:
        """Record how good the present point is, and declare convergence if it is good enough."""
        self.checks.append([self.count, errors.infeasibility, errors.gap, errors.optimality])
        if worst(errors) <= max(worst(self.best_errors), self.tol):
            self._keep(errors, x)
        if worst(errors) <= self.tol:
            self.verdict = Status.CONVERGED
        elif self._is_at_precision():
            self.verdict, self.reason = Status.MAX_ITERATIONS, "precision"
        else:
            self.reason = "steps"

    def _is_at_precision(self) -> bool:
        """Tell whether rounding keeps the errors above tol, with no dense method yet to come."""
        best, digits = self.best_errors, _FEW_UNITS * self.problem.rounding
        least = worst(best)
        # Far from feasible, the duals and with them the rounding grow for another reason.
        if best.infeasibility > max(self.tol, digits):
            return False
        if least > max(_NEAR_ROUNDING * best.rounding, digits) or self.plan.budget < math.inf:
            return False
        # A small problem is checked in double precision, which may take the rounding away.
        if best.rounding > max(self.tol, least / _AT_ROUNDING) and not dense.fits(self.problem):
            return True
        steps = self.count - self.started
        earlier = least_error(self.checks, self.started, self.started + steps / 3)
        return steps >= _FEWEST_TO_STALL and 2 * least > earlier

    def _is_too_slow(self) -> bool:
        return not self.verdict and is_too_slow(self.checks, self.started, self.tol, self.patience)

    def _duals_with(self, v: Array) -> list[Array]:
        _, *others = self.duals
        return [v, *others]

    def _handed_on(self) -> tuple[Array, list[Array]]:
        """Return the point that the next method starts from: the best if it is any good."""
        if not self.may_fail:
            return self.x, self.duals
        if worst(self.best_errors) < _WORTH_KEEPING:
            return self.best.x, self._duals_with(self.best.v)
        return self._start

    def successor(self) -> "CertifiedIteration":
        successor = self.plan.begin(*self._handed_on())
        successor.residuals, successor.checks = self.residuals, self.checks
        successor.best, successor.best_errors = self.best, self.best_errors
        has_run = self.count > self.started
        successor.earlier_methods = self.earlier_methods + [self.method] * has_run
        successor.started = self.count
        successor.certifier.largest_scale = self.certifier.largest_scale
        return successor

    def continued_on(self, problem: Problem, x: Array, duals: list[Array]) -> "CertifiedIteration":
        successor = replace(self.plan, problem=problem, done=0).begin(x, duals)
        successor.residuals = [*self.residuals[:-1], *successor.residuals]
        successor.checks, successor.started = self.checks, self.count
        successor.best = successor.best._replace(step=self.count)
        return successor

    def knows(self, name: str) -> bool:
        return any(method.name == name for method in self.plan.methods)

    def resumed_as(self, name: str) -> "CertifiedIteration":
        with suppress(Unsuitable):  # it may be in a file of an earlier version
            return self if name == self.name else self.plan.begin_with(name, self.x, self.duals)
        return self

    def adopt(self, x: Array, duals: list[Array], residuals: list[float]) -> None:
        """Go on from the point and history of a run whose other state is of no use."""
        self.duals, self.residuals = duals, residuals
        self.move_to(x)
        self._keep(UNKNOWN)

    @property
    def depends_on_probes(self) -> bool:
        """Whether its state is in coordinates that another version may choose otherwise."""
        return False

    def distrust_state(self) -> None:
        """Mend a state that was saved by an earlier version, with other steps or metrics."""

    def settings(self) -> list[Any]:
        return [self.plan.preconditioner]

    def verdict_on_resume(self) -> Status | None:
        return Status.CONVERGED if worst(self.best_errors) <= self.tol else None

    def answer(self, status: Status) -> Answer:
        step, x, v, residual = self.best
        gap, is_bound = self.best_errors.gap, bool(self.best_errors.is_bound)
        if status != Status.CONVERGED and not is_bound:
            gap = math.nan  # only an estimate that has passed the full check can be relied on
        if status == Status.STOPPED and (step != self.count or residual is None):
            # A callback has judged the last point by its own standard.
            step, x, v = self.count, self.problem.primal.project(self.x), self.v
            gap, is_bound = math.nan, False
            residual = None if norm(x - self.x) else self.residuals[-1]
        if residual is None:
            residual = norm(self.problem.data.forward(x))
        return Answer(step, x + 0, self._duals_with(v + 0), x + 0, v + 0, residual, gap, is_bound)

    def history(self) -> dict[str, NDArray]:
        steps, *errors = np.array(self.checks).reshape(-1, 4).T
        named = dict(zip(Certificate._fields, errors, strict=False))
        return {**super().history(), "checked_at": steps.astype(int), **named}

    def explain(self, status: Status) -> str:
        if status == Status.STOPPED:
            return ""
        violation, gap, optimality, is_bound, *_ = self.best_errors
        if self.best.residual is None:
            Kx = self.problem.forward(self.best.x)
            violation = infeasibility(self.problem, Kx, self.certifier.sizes(self.best.x))
        if status == Status.CONVERGED and not (gap or optimality or is_bound):
            return f"The objective is zero to rounding, at relative infeasibility {violation:.1e}."
        report = (
            f"Relative infeasibility {violation:.1e}, {'proven' if is_bound else 'estimated'} gap "
            f"{gap:.1e} and optimality residual {optimality:.1e}, against tol={self.tol:g}."
        )
        if status != Status.CONVERGED and not is_bound:
            report += " The estimate is unchecked, and may be far too low."
        return f"{report} {self._advice()}" if status == Status.MAX_ITERATIONS else report

    def _advice(self) -> str:
        if self.reason != "precision":
            return "Raise niter or tol, or go on from x0=r.x, v0=r."
        wider = ", or pass Op and y in double precision" if self.problem.is_single_precision else ""
        return f"Rounding allows no less. Raise tol to {2 * worst(self.best_errors):.0e}{wider}."
