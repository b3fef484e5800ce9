"""Rules that end a run early, which is what regularizes the equality constraint."""

import math
import sys
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, entries, inner, total
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.solvers.methods.base import Answer, AveragingIteration
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.samples import fold_masks


class Watcher:
    """A rule's state during one run. This base never ends it."""

    saved: ClassVar[dict[str, str]] = {}

    def __init__(self, iteration: Any) -> None:
        self.iteration = iteration

    def safe_steps(self) -> int:
        """Return how many steps may pass before the rule must look again."""
        return sys.maxsize

    def observe(self) -> None:
        """Take note of the step just made."""

    def done(self) -> bool:
        return False

    def choice(self) -> Answer | None:
        """Return the iterates to report, if they are not the last."""
        return None

    def history(self) -> dict[str, NDArray]:
        return {}

    def explain(self) -> str:
        return ""


def _noise_level(given: float | None, iteration: AveragingIteration, rule: str) -> float:
    if given is not None:
        return given
    ball = ask.ellipsoid_form(iteration.problem.data.functional)
    if ball is None or not (ball.radius and ball.is_round):
        raise ValueError(f"{rule} needs the norm of the noise: pass {rule}(delta).")
    return ball.reach


@dataclass(frozen=True)
class APriori:
    r"""Stop at the index for which the paper proves an error of order :math:`\delta`.

    With the relative noise level :math:`\varepsilon = \delta / \|y\|`, that is
    :math:`n = \lceil c / \varepsilon \rceil` for the averaged iterate of `condat_vu` and
    :math:`n = \lceil c / \sqrt{\varepsilon} \rceil` for the last iterate of `accelerated_pdhg`.

    Parameters
    ----------
    delta : float, optional
        The norm of the noise; by default the solver's.
    constant : float
        The c, which the theory leaves open. The best one depends on the problem and the steps.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.condat_vu(np.eye(2), [3.0, 4.0], pdlops.L1(), stop=APriori(0.5))
    >>> r.niter
    50
    """

    delta: float | None = None
    _: KW_ONLY
    constant: float = 5.0

    def __post_init__(self) -> None:
        checks.number(1 if self.delta is None else self.delta, "delta", positive=True)
        checks.number(self.constant, "constant", positive=True)

    def _watch(self, iteration: AveragingIteration) -> Watcher:
        ratio = iteration.problem.data_norm / _noise_level(self.delta, iteration, "APriori")
        return _Countdown(iteration, math.ceil(self.constant * ratio ** (1 / iteration.rate)))


class _Countdown(Watcher):
    def __init__(self, iteration: AveragingIteration, index: int) -> None:
        super().__init__(iteration)
        self.index = index

    def safe_steps(self) -> int:
        return max(1, self.index - self.iteration.count)

    def done(self) -> bool:
        return self.iteration.count >= self.index

    def explain(self) -> str:
        return f"The a-priori index is {self.index}" + ("." if self.done() else "; raise niter.")


@dataclass(frozen=True)
class Discrepancy:
    r"""Stop at the first iterate with :math:`\|K x - y\| \le` ``factor`` :math:`\cdot\, \delta`.

    Parameters
    ----------
    delta : float, optional
        The norm of the noise; by default the solver's.
    factor : float
        Usually a little above 1.
    averaged : bool
        Whether to judge the averaged iterate, ``x_avg``, instead of the last.

    References
    ----------
    Morozov, "On the solution of functional equations by the method of regularization", Soviet
    Mathematics Doklady 7, 1966.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.condat_vu(np.eye(2), [3.0, 4.0], pdlops.L1(), stop=Discrepancy(0.5))
    >>> r.status == "stopped" and r.residual <= 1.1 * 0.5
    True
    """

    delta: float | None = None
    _: KW_ONLY
    factor: float = 1.1
    averaged: bool = False

    def __post_init__(self) -> None:
        checks.number(1 if self.delta is None else self.delta, "delta", positive=True)
        checks.number(self.factor, "factor", positive=True)

    def _watch(self, iteration: AveragingIteration) -> Watcher:
        level = self.factor * _noise_level(self.delta, iteration, "Discrepancy")
        return _Threshold(iteration, level, self.averaged)


class _Threshold(Watcher):
    def __init__(self, iteration: AveragingIteration, level: float, averaged: bool) -> None:
        super().__init__(iteration)
        self.level, self.averaged = level, averaged

    def safe_steps(self) -> int:
        return 1

    def done(self) -> bool:
        run = self.iteration
        return (run.averaged_residuals if self.averaged else run.residuals)[-1] <= self.level

    def explain(self) -> str:
        start = f"The residual of {'x_avg' if self.averaged else 'x'}"
        if self.done():
            return f"{start} has fallen to {self.level:.6g}."
        return f"{start} is still above {self.level:.6g}; raise niter or delta."


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """Return the iterate at the step where copies of the run best predict unseen measurements.

    It needs no noise level. The run itself uses all the data. Beside it go ``folds`` copies, each
    without its own share of the measurements, so a step costs ``folds + 1`` times as much. The
    history gains ``"held_out"``, their root-mean-square prediction error.

    Parameters
    ----------
    averaged : bool
        Whether to judge the averaged iterate, ``x_avg``, instead of the last.
    fraction : float
        Share of the measurements that each copy leaves out.
    folds : int
        Number of copies. One is enough for thousands of measurements.
    patience : float
        The run ends once it is this many times as long as at the best step, plus 100 steps.
    seed : int
        Seed of the choice of measurements.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((40, 60))
    >>> y = A[:, 0] + 0.2 * rng.standard_normal(40)
    >>> r = pdlops.condat_vu(A, y, pdlops.L1(), stop=HeldOut())
    >>> r.chosen_iter < r.niter, int(r.x.argmax())
    (True, 0)
    """

    averaged: bool = False
    fraction: float = 0.1
    folds: int = 5
    patience: float = 3.0
    seed: int = 0

    def __post_init__(self) -> None:
        share = checks.number(self.fraction, "fraction", positive=True)
        if share >= 1 or share * checks.count(self.folds, "folds", minimum=1) > 1 + 1e-9:
            raise ValueError(
                f"{self.folds} folds of {self.fraction} of the data do not fit; lower either."
            )
        checks.number(self.patience, "patience", positive=True)

    def _watch(self, iteration: AveragingIteration) -> Watcher:
        return _CrossValidation(iteration, self)


class _CrossValidation(Watcher):
    saved: ClassVar[dict[str, str]] = {
        "copies": "copies",
        "errors": "errors",
        "best": "best",
        "best_error": "best_error",
    }

    def __init__(self, iteration: AveragingIteration, rule: HeldOut) -> None:
        super().__init__(iteration)
        self.rule, problem = rule, iteration.problem
        self.masks = fold_masks(problem.y, rule.fraction, rule.folds, rule.seed)
        self.held = sum(total(mask) for mask in self.masks)
        self.copies = [iteration.restarted_on(_without(problem, mask)) for mask in self.masks]
        self.errors: list[float] = []
        self.best, self.best_error = self._iterates(), math.inf

    def _iterates(self) -> tuple[Any, ...]:
        """Return the fields of `Answer` in the order that checkpoints keep them."""
        now = self.iteration.iterates()
        return now.step, now.x, now.duals, now.x_avg, now.v_avg, now.residual, now.gap

    def safe_steps(self) -> int:
        return 1

    def observe(self) -> None:
        squares, weights = 0.0, self.iteration.problem.data.functional.weights
        for copy, mask in zip(self.copies, self.masks, strict=True):
            copy.step()
            misses = copy.residual_sum / copy.count if self.rule.averaged else copy.residual
            squares += inner(misses, weights**2 * mask * misses)
        self.errors.append(math.sqrt(squares / self.held))
        # While x has not left its start the error ties, and patience must not run out.
        if self.errors[-1] <= self.best_error * (1 + 1e-12):
            self.best, self.best_error = self._iterates(), self.errors[-1]

    def done(self) -> bool:
        return self.iteration.count >= self.rule.patience * self.best[0] + 100

    def choice(self) -> Answer:
        return Answer(*self.best)

    def history(self) -> dict[str, NDArray]:
        return {"held_out": np.array(self.errors)}

    def explain(self) -> str:
        name = "x_avg" if self.rule.averaged else "x"
        ending = "." if self.done() else " so far; raise niter to be sure."
        return f"{name} is from step {self.best[0]}, which predicts held-out data best{ending}"


def _without(problem: Problem, held: Array) -> Problem:
    """Return the problem on the other measurements. Its residual still covers all of them."""
    fidelity = problem.data.functional
    if (ball := ask.ellipsoid_form(fidelity)) is None:
        raise ValueError(
            f"Holding out measurements needs the equality or Morozov constraint, not {fidelity!r}. "
            "Leave fidelity out."
        )
    radius = ball.radius * math.sqrt(1 - total(held) / entries(held))
    reduced = ask.of_ellipsoid(Ellipsoid(radius, ball.weights * (1 - held)))
    return problem.with_data(functional=reduced)


StoppingRule = APriori | Discrepancy | HeldOut


def watcher_for(stop: Any, iteration: Any) -> Watcher:
    """Return the state of the user's rule, or of none, for one run."""
    if stop is None:
        return Watcher(iteration)
    if not isinstance(stop, StoppingRule):
        raise TypeError(
            f"stop is {stop!r}; pass pdlops.APriori(...), pdlops.Discrepancy(...) or "
            "pdlops.HeldOut(). For a rule of your own, use a callback that sets its `stop`."
        )
    return stop._watch(iteration)  # noqa: SLF001 (the rules are public, and their workings not)
