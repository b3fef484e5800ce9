"""The primal-dual hybrid gradient method, preconditioned and restarted: it takes every problem.

For min R(x) + G(x) + sum of h_i(K_i x), one step T (`step.py`) maps z = (x, v) to

    v_i+ = prox of sigma_i h_i* at v_i + sigma_i K_i x
    x+   = prox of R, in the metric M, at x - M^-1 (sum of K_i* (2 v_i+ - v_i) + grad G(x))

with M at least the sum of sigma_i K_i* K_i, plus the curvature of G (Chambolle and Pock, 2011). The
k-th step after a restart at z0 is Halpern's,

    z+ = k / (k + 1) (2 T z - z) + z0 / (k + 1),

whose anchor z0 stops the iterates from spiralling (Lu and Yang, "Restarted Halpern PDHG for linear
programming", 2024). Preconditioned steps on an image do not spiral, and are quicker as
z+ = z + 1.8 (T z - z). `restarts.py` says when to restart, and `step_weights.py` moves the sigma_i.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import ClassVar

from pdlops._arrays import Array, largest, norm
from pdlops.operators.cancellation import Stopped
from pdlops.solvers import dense
from pdlops.solvers.certificate import Candidate, Certificate, worst
from pdlops.solvers.certificate.duality import infeasibility, is_nonnegative, objective
from pdlops.solvers.certificate.monitor import FeasibilityMonitor
from pdlops.solvers.methods.certified import Best, CertifiedIteration, Plan
from pdlops.solvers.methods.costs import first_order_seconds
from pdlops.solvers.methods.pdhg import dispatch, restarts, step_weights
from pdlops.solvers.methods.pdhg.step import Iterate, Step
from pdlops.solvers.normal_operator.preconditioner import metric_for
from pdlops.solvers.status import Status

_OVER_RELAXATION = 1.8
# A run this short leaves the search for infeasibility to the methods after it.
_SHORT_PATIENCE = 200
# With so small a share of large singular values, first-order steps only provide a start.
_ILL_POSED = 0.1
# After so many steps without a feasible point, delta is suspected.
_LONG_RUN = 1000
_REASONS = {"undecidable": "precision", "stalled": "stalled"}
_FINDINGS = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}


class RestartedIteration(CertifiedIteration):
    """``preconditioner`` is a kind of `metric_for`."""

    name, may_fail = "restarted_pdhg", False
    # The dense methods must get their turn well within the default number of steps.
    most_patience = 12_000
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "step": "T",
        "point": "point",
        "anchor": "anchor",
        "origin": "origin",
        "schedule": "schedule",
        "watchdog": "monitor",
    }

    def __init__(
        self, plan: Plan, x: Array, duals: list[Array], preconditioner: str | None = None
    ) -> None:
        problem, kind = (
            dispatch.with_compiled_gradients(plan.problem),
            preconditioner or plan.preconditioner,
        )
        metric = metric_for(problem, kind)
        self.method = "restarted PDHG" + (f" with {metric.name}" if metric.name else "")
        self.T = Step(problem, metric)
        self._anchored = not (metric.is_spectral and problem.penalties)
        self._balancing = step_weights.ANCHORED if self._anchored else step_weights.ON_IMAGES
        self.monitor = FeasibilityMonitor(problem, plan.tol, metric, is_cheap=kind == "exact")
        super().__init__(replace(plan, problem=problem), x, duals, kind)

    def step_seconds(self) -> float:
        # An operator of low rank is taken to be a dense matrix behind its functions.
        problem, metric = self.problem, self.T.metric
        is_stored = problem.data.map.matrix is not None or metric.is_low_rank
        return first_order_seconds(problem, is_stored, metric.is_factorized)

    @property
    def patience(self) -> float:
        patience, problem = super().patience, self.problem
        is_cheap = patience < math.inf and dense.is_affordable(problem)
        return 0 if is_cheap and dense.flatness(problem) < _ILL_POSED else patience

    def move_to(self, x: Array) -> None:
        self.Kx, self.x = [self.problem.data.forward(x)], x
        self.schedule = restarts.Schedule(self._anchored)
        self._restart_at(self.T.point_at(x, self.duals, self.residual))

    def recover(self) -> None:
        self.move_to(self.x)

    @property
    def depends_on_probes(self) -> bool:
        return self.certifier.preconditioner == "auto" and not dense.is_affordable(self.problem)

    def distrust_state(self) -> None:
        weights = self.T.weights[: len(self.problem.blocks)]
        self.T = Step(self.problem, self.T.metric)
        self.T.adopt(weights)
        self.move_to(self.x)

    def _restart_at(self, point: Iterate) -> None:
        self.point, self.anchor = point, point if self._anchored else None
        self.origin = [point.x, *map(step_weights.sample, point.v)]
        self.schedule.restart()

    def step(self) -> None:
        if not self.count and self._is_solved_by_default():
            return
        T, k, steps = self.T, self.schedule.advance(), self.count + 1 - self.started
        mapped = T(self.point, verify=not T.metric.is_bound and self.schedule.verifies())
        restart = self.schedule.restarts(steps, partial(T.distance, self.point, mapped))
        check = restart or self.schedule.checks(steps, self.checks, self.count + 1, self.tol)
        subgradient = T.subgradient(self.point, mapped) if check else None

        if restart or (check and not self._anchored):
            self.point = mapped
        elif self._anchored:
            share, r = k / (k + 1), T.most_relaxation
            self.point = self.point.mixed(
                share * (1 - r), mapped, share * r, self.anchor, in_place=k > 1
            )
        else:
            r = min(_OVER_RELAXATION, T.most_relaxation)
            self.point = mapped = mapped.mixed(r, self.point, 1 - r, in_place=True)

        self.x, self.duals = mapped.x, mapped.v[: len(self.problem.blocks)]
        self.Kx = [mapped.residual]
        self._log(norm(mapped.residual))
        if check and not self.verdict:
            self._review(mapped, subgradient, restart)

    def _review(self, mapped: Iterate, subgradient: Array, restart: bool) -> None:
        T = self.T
        if restart:
            moves = T.moves(self.origin, mapped)
            self._restart_at(mapped)
            T.forget_inverse()
        errors = self._certify(mapped, subgradient)
        if not self.verdict and self.patience > _SHORT_PATIENCE:
            with suppress(Stopped):
                self._watch(T.admissible(mapped), errors.infeasibility)
        if restart:
            T.reweight(self._balancing.rebalanced(T.weights, *moves, errors))
        self.gave_up = self._is_too_slow()

    def _certify(self, mapped: Iterate, subgradient: Array) -> Certificate:
        """Judge T z, and return the errors that the weights follow."""
        slope = mapped.Ktv if self.T.lifted else mapped.Ktv + subgradient
        candidate = Candidate(mapped.x, self.duals, subgradient, mapped.residual, slope)
        errors, x = self.certifier.quickly(candidate, self.count), self.T.admissible(mapped)
        x = mapped.x if x is mapped.x or not norm(x - mapped.x) else x
        if not self.certifier.wants_full(errors, self.count):
            # The gap of a nearby point is no bound for x.
            self._judge(errors._replace(is_bound=errors.is_bound and x is mapped.x), x)
            return errors
        if x is not mapped.x:
            candidate = candidate._replace(x=x, residual=self.problem.data.forward(x))
        final = self.certifier.in_full(candidate, self.count)
        if worst(final) <= self.tol:
            self.x, self.Kx, self.residuals[-1] = x, [candidate.residual], norm(candidate.residual)
        self._judge(final, x)
        return errors._replace(optimality=final.optimality)

    def _watch(self, x: Array, violation: float) -> None:
        shown = self.monitor.observe(x, self.duals, violation, self.count - self.started)
        if shown is not None:
            Kx = self.problem.forward(shown)
            self.best = Best(self.count, shown, self.v, norm(Kx[0]))
            self.best_errors = Certificate(self._violation(shown, Kx), math.nan, math.nan)
            self.verdict = self.verdict_on_resume()

    def _violation(self, x: Array, Kx: list[Array]) -> float:
        return infeasibility(self.problem, Kx, self.certifier.sizes(x))

    def _is_solved_by_default(self) -> bool:
        """Try the start and the point where the regularizers vanish, which noisy data may allow."""
        problem = self.problem
        for x in (self.x, problem.primal.project(problem.default_start)):
            if x is self.x:
                residual = self.residual
            else:
                residual = problem.data.forward(x) if norm(x) else -problem.y
            Kx = [residual, *(block.forward(x) for block in problem.split)]
            exact = not self._violation(x, Kx) and not norm(x - problem.primal.project(x))
            if exact and objective(problem, x, Kx) == 0 and is_nonnegative(problem):
                self.x, self.Kx, self.duals = x + 0, [residual], [0 * each for each in self.duals]
                self._log(norm(residual))
                self._judge(Certificate(0.0, 0.0, 0.0, True))
                return True
        return False

    def steps(self) -> tuple[float, float | Array]:
        T = self.T
        return largest(T.inverse.tau) if T.metric.is_diagonal else math.nan, T.sigmas[0]

    @property
    def is_out_of_reach(self) -> bool:
        return self.monitor.finding in ("infeasible", "undecidable", "stalled")

    def verdict_on_resume(self) -> Status | None:
        if self.monitor.finding:
            self.reason = _REASONS.get(self.monitor.finding, "steps")
            return _FINDINGS.get(self.monitor.finding, Status.MAX_ITERATIONS)
        return super().verdict_on_resume()

    def explain(self, status: Status) -> str:
        if self.monitor.finding and status != Status.STOPPED:
            return self.monitor.explain(self.best.x)
        return super().explain(status)

    def _advice(self) -> str:
        advice = super()._advice()
        is_never_met = all(violation > self.tol for _, violation, *_ in self.checks)
        if self.count >= _LONG_RUN and is_never_met and self.reason == "steps":
            advice = "No x tried met the constraint: delta may be below the noise level. Raise it."
        if not all(block.map.trusted or block.map.verified for block in self.problem.blocks):
            advice += " An adjoint is approximate or unchecked, which can stall a run too."
        return advice


class ExactRestarted(RestartedIteration):
    """The same with the matrices factorized: the last resort for a small problem."""

    name = "restarted_pdhg_exact"

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.precondition and dense.fits(plan.problem)

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        super().__init__(plan, x, duals, "exact")
