"""The spread of a solution under its noise."""

import math
from dataclasses import replace
from typing import Any

from pdlops._arrays import Array, inner, norm
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import warn
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.driver.waiting import Clock
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.result import Result
from pdlops.solvers.solve import Automatic
from pdlops.solvers.status import ConvergenceWarning, Status
from pdlops.solvers.uncertainty.repeats import Repeats, repeats_of, split_options
from pdlops.solvers.uncertainty.runs import Outcome, Runner, running
from pdlops.solvers.uncertainty.spread import Spread, Tally

# Of n samples, each may miss its solution by this share of the spread over sqrt(n). That moves std
# by less than chance does.
_ACCURACY = 1.2
# Tolerances are tried from this one down, by this factor, against a solve with a far tighter one.
_LOOSEST, _RUNG, _RUNGS_TO_REFERENCE, _LEAST_RUNGS_APART = 1e-2, 10**-0.5, 4, 2
# Below this share of the objective, the noise's effect is small and the tolerances shrink with it.
_USUAL_DATA_SHARE = 0.3
_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED)
_DOUBTED = (
    "No samples were drawn, and std is NaN: the search for delta could not confirm that the noise "
    "has one level and the assumed colour, so a spread could be wrong several times over. Pass "
    "noise_std, as an array if it varies, or a record of the noise as noise=."
)


def bootstrap(
    Op: Operators,
    y: DataLike,
    reg: Regularizer,
    samples: int = 50,
    seed: int = 0,
    *,
    keep_samples: bool = True,
    **options: Any,
) -> Spread:
    r"""Solve a problem, and find how far its noise moves the solution.

    With x the solution and w its `Result.weight`, each sample minimizes

    .. math:: \tfrac12 \|K u - (K x + e)\|^2 + w R(u)

    over u, for a fresh draw e of the noise. The samples share the set-up, start from x, and are
    solved only as far as their spread needs. **The spread leaves out the bias of the regularizer**;
    `extremes` tells what the data allow without one.

    Parameters
    ----------
    Op, y, reg
        As in `solve`.
    samples : int
        How many. With n of them, each ``std`` has a relative error of about :math:`1/\sqrt{2n}`.
    seed : int
        Of the noise that is drawn.
    keep_samples : bool
        False keeps only their running sums, so memory does not grow with their number.
    **options
        Those of `solve`, which must say something of the noise. Beside a number as ``delta`` or a
        ``fidelity``, ``noise_std`` sets the draws alone. ``max_time`` is for all the solves;
        ``tol``, ``checkpoint`` and ``callbacks`` are for the first.

    Returns
    -------
    Spread
        With ``x``, ``std``, ``samples`` and ``interval(level)``. Ctrl-C and ``max_time`` leave the
        samples that are done. There are none, with a warning, if "auto" or "tuned" was told nothing
        of the noise and doubts what it found. `plot.result` draws it.

    References
    ----------
    Efron and Tibshirani, An Introduction to the Bootstrap, 1993.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> y = np.repeat([0.0, 1.0], 50) + 0.1 * np.random.default_rng(0).standard_normal(100)
    >>> b = pdlops.bootstrap(np.eye(100), y, pdlops.TV(100), samples=20, noise_std=0.1)
    >>> bool(np.median(b.std) < 0.03)
    True
    """
    samples, seed = checks.count(samples, "samples", minimum=2), checks.count(seed, "seed")
    options, noise_std = split_options(options)
    solver = _Bootstrap(Op, options.pop("callbacks", None))
    return solver.spread(y, reg, options, noise_std, samples, seed, bool(keep_samples))


class _Bootstrap(Automatic):
    """Solves the problem itself, and keeps what the samples can share."""

    _name = "bootstrap"
    _iteration: CertifiedIteration

    def spread(
        self,
        y: DataLike,
        reg: Regularizer,
        options: dict[str, Any],
        noise_std: Any,
        samples: int,
        seed: int,
        keep: bool,
    ) -> Spread:
        clock = Clock(options.get("max_time"))
        result = self.solve(y, reg, **options)
        if result.status in _NO_SOLUTION:
            raise ValueError(f"There is no solution whose spread could be found. {result.message}")
        problem, answer = self._iteration.problem, self._iteration.answer(result.status)
        tally = Tally(problem, keep)
        if self._choice.is_doubted and noise_std is None:
            warn(_DOUBTED)
            return tally.spread(answer.x, result, _DOUBTED)
        ending: Status | None = result.status
        repeats = repeats_of(problem, answer, result, self._choice, noise_std)
        if result.status != Status.INTERRUPTED and result.reason != "time":
            with running(self._name, problem, clock, self._show, self._ranks) as runner:
                start, plan = (answer.x, answer.duals), self._iteration.plan
                _Sampler(plan, repeats, start, runner, self.niter, seed).fill(tally, samples)
            ending = runner.ending
        message = _message(result, repeats, tally, samples, ending)
        if tally.unconverged or tally.count < samples:
            warn(message, ConvergenceWarning)
        self._say(self._show, message)
        return tally.spread(answer.x, result, message)


class _Sampler:
    """Solves the repeats, to a tolerance that it finds on the first of them."""

    def __init__(
        self,
        plan: Plan,
        repeats: Repeats,
        start: tuple[Array, list[Array]],
        runner: Runner,
        niter: int,
        seed: int,
    ) -> None:
        self._plan, self._repeats, self._start = (
            replace(plan, done=0, is_rough=True),
            repeats,
            start,
        )
        self._runner, self._niter, self._seed = runner, niter, seed

    def fill(self, tally: Tally, samples: int) -> None:
        self._runner.progress = 0.0, f"sample 1/{samples}"
        first, tol = self._calibrated(_ACCURACY / math.sqrt(samples))
        tally.add(first.x, first.status)
        for index in range(1, samples):
            self._runner.progress = index / samples, f"sample {index + 1}/{samples}"
            sample = self._solved(index, tol)
            tally.add(sample.x, sample.status)

    def _solved(self, index: int, tol: float) -> Outcome:
        plan = replace(self._plan, problem=self._repeats.problem(self._seed, index), tol=tol)
        return self._runner.advance(self._runner.begin(plan, *self._start), self._niter)

    def _calibrated(self, accuracy: float) -> tuple[Outcome, float]:
        """Return the first sample, and the loosest tolerance that finds it to this accuracy.

        The certificate does not bound the error of x, and a solve that stops early stays near its
        start, which would hide the spread. So the error is measured.
        """
        problem = self._plan.problem
        tightest, tol = 100 * problem.rounding, self._loosest()
        other = self._solved(1, max(tol * _RUNG, tightest))
        while True:
            reference = self._solved(0, max(tol * _RUNG**_RUNGS_TO_REFERENCE, tightest))
            spread = norm(problem.shown(reference.x - other.x)) / math.sqrt(2)
            for _ in range(_RUNGS_TO_REFERENCE - _LEAST_RUNGS_APART + 1):
                if tol <= tightest:
                    return reference, tightest
                trial = self._solved(0, tol)
                error = norm(problem.shown(trial.x - reference.x))
                if error <= accuracy * spread or trial.status != Status.CONVERGED:
                    # The methods that gave up on this one would give up on the others.
                    self._plan = replace(self._plan, done=trial.run.plan.done - 1)
                    return reference, tol
                tol *= _RUNG

    def _loosest(self) -> float:
        problem, (x, (v, *_)) = self._plan.problem, self._start
        pull, objective = abs(inner(v, self._repeats.residual)), abs(regularizer_value(problem, x))
        if 0 < pull < _USUAL_DATA_SHARE * objective:
            return _LOOSEST * pull / (_USUAL_DATA_SHARE * objective)
        return _LOOSEST


def _message(
    result: Result, repeats: Repeats, tally: Tally, samples: int, ending: Status | None
) -> str:
    words = [f"{tally.count} samples with {repeats.description}."]
    if ending == Status.INTERRUPTED:
        words.append(f"Interrupted before all {samples} were done.")
    elif ending is not None:
        words.append(f"Reached max_time before all {samples} were done.")
    if unfinished := tally.unconverged - tally.failed:
        words.append(f"{unfinished} solves did not converge, so std may be too small; raise niter.")
    if tally.failed:
        words.append(
            f"{tally.failed} solves found no solution and are left out. The noise that was drawn "
            "may be more than the fidelity allows."
        )
    if not result.converged:
        words.append(f'The solve that gave x ended as "{result.status}".')
    return " ".join(words)
