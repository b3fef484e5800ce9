"""The loop that drives every iteration, as a PyLops solver."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any, ClassVar, TypeAlias

from pylops.optimization.basesolver import Solver

from pdlops._arrays import (
    Array,
    declared_type,
    flattened,
    how_many,
    is_from,
    moved,
    reshaped,
    shared,
    size_of,
    type_of,
    whole_shape,
)
from pdlops._arrays.ranks import ALONE, Ranks
from pdlops._input import checks
from pdlops._input.protocols import DataLike, FunctionalLike, OperatorLike
from pdlops._runtime.warnings import warn
from pdlops.operators.cancellation import Stopped
from pdlops.solvers.certificate.farkas import unreachable_count
from pdlops.solvers.driver.callbacks import WRAPPED, checked_callbacks, fitted, wrap_methods
from pdlops.solvers.driver.checkpoint import Checkpoint, stored_blocks, stored_choice
from pdlops.solvers.driver.reporting import result_of
from pdlops.solvers.driver.stopping_rules import Watcher, watcher_for
from pdlops.solvers.driver.waiting import Alarm, Bar, Clock, Forecast, duration
from pdlops.solvers.methods.base import Iteration, Maker, Unstarted
from pdlops.solvers.methods.continuation import Continuation, steps_to_review
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.choice import Choice, choose_delta
from pdlops.solvers.parameter_choice.review import Review
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.build import build_problem
from pdlops.solvers.result import Result
from pdlops.solvers.status import ConvergenceWarning, Status

Operators: TypeAlias = OperatorLike | Mapping[str, OperatorLike]
"""The forward operator, or one for each of several unknowns."""
Regularizer: TypeAlias = FunctionalLike | Mapping[str, FunctionalLike | None] | None
"""A functional, or one for each of several unknowns."""
Start: TypeAlias = DataLike | Mapping[str, DataLike] | None

_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
_SECONDS_PER_BATCH = 0.05


class PrimalDualSolver(Solver):
    """The base of the solver classes: ``setup``, then ``step`` or ``run``, then ``result``.

    As in PyLops, ``setup``, ``step`` and ``run`` return x flat, callbacks get it flat, ``iiter``
    counts the steps and ``cost`` lists ``||Op x - y||`` from the start on.

    Parameters
    ----------
    Op : operator
        A PyLops or SciPy operator, a dense or sparse matrix, or any object with ``shape``,
        ``matvec`` and ``rmatvec``. With an operator of pylops-mpi, arrays go in and come out as
        ``DistributedArray``, and every rank must make the same calls.
    callbacks : list of pylops.optimization.callback.Callbacks, optional
        One whose ``stop`` becomes true ends the run.
    """

    _seeks_solution: ClassVar[bool] = False
    _history_keys: ClassVar[tuple[str, ...]] = ("residual_avg",)
    callbacks: Sequence[Any] | None
    _iteration: Iteration

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        wrap_methods(cls)

    def __init__(self, Op: Operators, callbacks: Sequence[Any] | None = None) -> None:
        super().__init__(Op, checked_callbacks(callbacks))
        for name in WRAPPED:
            self.__dict__.pop(name, None)
        self._ranks: Ranks = ALONE

    def _problem(self, y: DataLike, reg: Regularizer, options: Options) -> Problem:
        # The paper's methods take the same steps in any library, and their geometries get tensors.
        build = partial(build_problem, self.Op, y, reg, options, view=self._seeks_solution)
        problem = build()
        stored = None if options.checkpoint is None else stored_blocks(options.checkpoint)
        if stored is not None and stored > len(problem.blocks):
            return build(merge=False)
        return problem

    def _pose(
        self, y: DataLike, reg: Regularizer, options: Options
    ) -> tuple[Problem, Array, list[Array]]:
        """Return the checked problem with its delta chosen, and the point to start from."""
        self.tstart, self._clock, self._show = time.time(), Clock(options.max_time), options.show
        self.niter = checks.count(options.niter, "niter")
        if is_from(self.Op, "pylops_mpi"):
            from pdlops.operators.distributed import ranks_of

            self._ranks = ranks_of(y)
        self._alarm = Alarm(self._clock, self._ranks)
        problem = self._problem(y, reg, options)
        start = problem.start(options.x0, options.v0)
        choice = self._choose(problem, y, options)
        unasked = self._seeks_solution and options.x0 is None and options.v0 is None
        if choice.start is not None and (unasked or choice.cut_short):
            start = choice.start
        self._choice, self._options = replace(choice, start=None), options
        self._review = Review(self._choice, options, self._seeks_solution)
        return choice.problem, *start

    def _choose(self, problem: Problem, y: DataLike, options: Options) -> Choice:
        """Choose delta, which may take many rough solves, under the clock, the bar and Ctrl-C."""
        resumed = None if options.checkpoint is None else stored_choice(options.checkpoint)
        with self._preparing(problem, "choosing delta") as bar:
            choice = choose_delta(problem, options, y, self._stopper(bar), resumed)
            # A KeyboardInterrupt from inside a product cuts the search short without the flag.
            if not self._alarm.rings() and choice.cut_short:
                self._alarm.interrupted = True
        return choice

    @contextmanager
    def _preparing(self, problem: Problem, stage: str) -> Iterator[Bar]:
        """Keep work that comes before the steps under the alarm, and show its products."""
        self._stage = stage

        def report() -> None:
            bar.update(0.0, f"{self._stage}, {problem.data.map.products} products")

        with (
            closing(self._bar(self._show)) as bar,
            self._alarm.guarding(problem.cancellation, report),
        ):
            yield bar

    def _stopper(self, bar: Bar) -> Callable[[str], bool]:
        """Return the function by which a search for delta shows progress and learns to stop."""

        def should_stop(label: str) -> bool:
            self._stage = label
            bar.update(0.0, label)
            return self._alarm.rings()

        return should_stop

    def _bar(self, show: bool | None) -> Bar:
        return Bar(self._name, False if self._ranks.rank else show, self._clock)

    def _begin(
        self, make: Maker, problem: Problem, x: Array, duals: list[Array], options: Options
    ) -> Array:
        """Set the method up, unless the alarm rings first, and return the starting x."""
        self._checkpoint: Checkpoint | None = None
        self._put_off: Options | None = None
        with self._preparing(problem, "setting up"):
            try:
                self._install(make(x, duals), options)
            except Stopped:
                self._iteration = Unstarted(problem, x, duals, make, self._history_keys)
                self._watcher, self._put_off = Watcher(self._iteration), options
            self._alarm.rings()
        self.iiter = self._iteration.count
        self._obstacle = unreachable_count(problem) if self._seeks_solution else ""
        self._ending = self._verdict()
        self._mid_step = self._timed_out = False
        self._setup_seconds = self._clock.elapsed
        self.y = problem.for_caller(flattened(problem.y), problem.y)
        self.callbacks, self.ncp = fitted(self.callbacks, shared(problem.y, problem.library))
        columns = math.prod(whole_shape(problem.shown(problem.domain)))
        sizes = f"{problem.samples} data, {columns} unknowns, up to {self.niter} steps"
        self._say(self._show, f"{self._name}: {sizes}")
        return self._hand_out()

    def _install(self, iteration: Iteration, options: Options) -> None:
        """Take a method that has just been set up, and load the checkpoint into it."""
        self._watcher = watcher_for(options.stop, iteration)
        # A delta whose search was cut short is provisional, and must not be resumed with.
        if options.checkpoint is not None and not self._choice.cut_short:
            checkpoint = Checkpoint(
                options.checkpoint, options.checkpoint_every, iteration, options.stop, self._choice
            )
            iteration = checkpoint.resume(iteration, self._watcher)
            iteration.verdict = iteration.verdict_on_resume()
            self._checkpoint = checkpoint
        self._iteration = iteration

    def _say(self, show: bool | None, text: str) -> None:
        if show and not self._ranks.rank:
            print(text)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def cost(self) -> list[float]:
        """``||Op x - y||`` at the start and after each step."""
        return self._iteration.residuals

    @property
    def v(self) -> Array:
        """A copy of the fidelity's dual iterate, flat."""
        problem = self._iteration.problem
        return problem.for_caller(flattened(self._iteration.v) + 0, problem.y)

    def _hand_out(self) -> Array:
        # A copy, since compiled steps overwrite their arrays and callbacks may keep theirs.
        problem = self._iteration.problem
        x = flattened(problem.shown(self._iteration.x)) + 0
        self._handed_out = problem.for_caller(x, problem.domain)
        return self._handed_out

    def _take_back(self, x: Array) -> None:
        if not hasattr(self, "_iteration"):
            raise RuntimeError("The solver has no problem yet; call setup(y, reg, ...) first.")
        iteration, problem = self._iteration, self._iteration.problem
        ours = self._ranks is ALONE and x is self._handed_out
        if not (ours and _same(x, problem.shown(iteration.x))):
            x = problem.unknown(x, "x", iteration.x)
            if not _same(x, iteration.x):
                iteration.move_to(x)
                iteration.verdict = None

    def _verdict(self) -> Status | None:
        if self._obstacle:
            return Status.INFEASIBLE
        return self._iteration.verdict or (Status.STOPPED if self._watcher.done() else None)

    def _advance(self, steps: int) -> None:
        if self._put_off is not None:
            # Asked to go on. Cut short a second time, the set-up might never end.
            with self._iteration.problem.cancellation.watching(None):
                self._install(self._iteration.successor(), self._put_off)
            self._put_off, self.iiter = None, self._iteration.count
        self._iteration.verdict, self._mid_step, self._timed_out = None, True, False
        self._iteration.advance(steps)
        if self._iteration.gave_up:
            self._hand_over()
        with suppress(Stopped):  # the run of the equality is whole, and goes on if it is resumed
            self._iteration = Continuation.taking_over(self._iteration) or self._iteration
        self._watcher.observe()
        self.iiter, self._ending, self._mid_step = self._iteration.count, self._verdict(), False
        if self._checkpoint is not None and self._checkpoint.due():
            self._save()

    def _reconsider(self, bar: Bar) -> Array:
        """Have a suspect ball reviewed, go on with the wider one if there is one, and return x."""
        choice = self._review.revised(self._iteration, self._ending, self._stopper(bar))
        self._choice = replace(choice, start=None)
        if choice.start is not None:
            self._iteration = self._iteration.continued_on(choice.problem, *choice.start)
            self._ending = None
            if self._checkpoint is not None:
                self._checkpoint.describe(self._iteration, self._options.stop, choice)
        return self._hand_out()

    def _hand_over(self) -> None:
        try:
            self._iteration = self._iteration.successor()
        except Stopped:
            return  # the method that gave up is whole, and will give up again
        if self._iteration.count == self.iiter:
            self._iteration.advance(1)

    def _save(self) -> None:
        # The last good file is worth more than a half-made step or a state full of NaN.
        if self._checkpoint is not None and not self._mid_step and self._ending != Status.DIVERGED:
            self._checkpoint.save(self._iteration, self._watcher)

    def step(self, x: Array, show: bool = False) -> Array:
        """Take one step from x, and return the new x."""
        self._take_back(x)
        self._advance(1)
        self._say(show, f"{self.iiter:6d}  residual {self.cost[-1]:.6e}")
        return self._hand_out()

    def run(self, x: Array, niter: int | None = None, show: bool | None = None) -> Array:
        """Step from x until the run ends or ``niter`` steps have been taken in all.

        Each call may take ``max_time`` seconds; the first is also charged for the set-up.
        """
        self._take_back(x)
        limit = self.niter if niter is None else checks.count(niter, "niter")
        self._ending = Status.INTERRUPTED if self._alarm.interrupted else self._verdict()
        self._clock.restart(self._setup_seconds)
        self._setup_seconds, self._alarm.interrupted = 0.0, False
        if show is None and self._show is not None and not self._show:
            show = False
        bar = self._bar(show)
        try:
            with self._alarm.guarding(self._iteration.problem.cancellation) as interrupt:
                self._loop(x, limit, interrupt, bar)
        except Stopped:  # inside a step that took more products than most
            self._iteration.recover()
            self.iiter, self._timed_out = self._iteration.count, not self._alarm.interrupted
            self._ending = Status.INTERRUPTED if self._alarm.interrupted else None
        except KeyboardInterrupt:
            if self._ranks.size > 1:
                raise  # the ranks were cut short at different places
            self.iiter, self._ending = self._iteration.count, Status.INTERRUPTED
            if self._mid_step:
                self._iteration.recover()
        finally:
            self._alarm.interrupted = False
            bar.close()
        self._save()
        return self._hand_out()

    def _loop(self, x: Array, limit: int, interrupt: Event, bar: Bar) -> None:
        clock, forecast, batch = self._clock, Forecast(), 1
        observed, late = self._ranks.any(
            bool(self.callbacks) or "callback" in vars(self) or self._is_customised(),
            clock.expired or self._choice.cut_short,
        )
        # The steps of an adaptive method may turn slow at any time, so none are batched then.
        longest = 1 if self._seeks_solution and clock.limit < math.inf else limit
        bar.update(0.0, f"step {self.iiter}/{limit}")
        if not late and self._ending and self._review.is_due(self._iteration, self._ending):
            x = self._reconsider(bar)
        while self.iiter < limit and not (self._ending or late):
            began, method = clock.elapsed, self._iteration
            if observed:
                x = self.step(x)
                self.callback(x)
            else:
                unwatched = min(self._watcher.safe_steps(), self._review.safe_steps(self.iiter))
                self._advance(
                    min(batch, limit - self.iiter, unwatched, steps_to_review(self.iiter))
                )
            if self._review.is_due(self._iteration, self._ending):
                x = self._reconsider(bar)
            now = clock.elapsed
            # What each rank sees for itself must lead all of them to one decision.
            slow, too_slow, late, stopped, interrupted = self._ranks.any(
                now - began >= _SECONDS_PER_BATCH / 4,
                now - began >= _SECONDS_PER_BATCH * 4,
                now >= clock.limit,
                any(getattr(c, "stop", False) for c in self.callbacks or ()),
                interrupt.is_set(),
            )
            if too_slow or method is not self._iteration:
                batch = 1
            elif not slow:
                batch = min(4 * batch, longest)
            error = getattr(self._iteration, "error", None)
            forecast.note(now, self.iiter, math.nan if error is None else error)
            if bar.due:
                self._draw(bar, forecast, limit, error)
            if (stopped or interrupted) and not self._ending:
                self._ending = Status.STOPPED if stopped else Status.INTERRUPTED
        self._timed_out = late and self.iiter < limit and not self._ending

    def _draw(self, bar: Bar, forecast: Forecast, limit: int, error: float | None) -> None:
        tol, elapsed = getattr(self._iteration, "tol", 0.0), self._clock.elapsed
        left = max(min(forecast.seconds_left(limit, tol), self._clock.left), 0.0)
        state = f"residual {self.cost[-1]:.4g}"
        if error is not None and math.isfinite(error):
            state = f"error {error:.1e} for tol {tol:g}"
        wait = f", about {duration(left)} left" if left < math.inf else ""
        fraction = elapsed / (elapsed + left) if self._seeks_solution else self.iiter / limit
        bar.update(fraction, f"step {self.iiter}/{limit}, {state}{wait}")

    def _is_customised(self) -> bool:
        own = type(self)
        return own.step is not PrimalDualSolver.step or own.callback is not Solver.callback

    def result(self) -> Result:
        """Return the iterates as they stand, with the reason why the run ended."""
        status = self._ending or Status.MAX_ITERATIONS
        max_time = self._clock.limit if self._timed_out else None
        is_cut_short = self._seeks_solution and (self._timed_out or status == Status.INTERRUPTED)
        return result_of(
            self._iteration,
            self._watcher,
            status,
            self._choice,
            max_time,
            self._obstacle,
            is_cut_short,
        )

    def finalize(self, show: bool | None = False) -> None:
        """Note the time taken as ``telapsed``."""
        super().finalize()
        self._say(show, f"Iterations = {self.iiter}, total time {self.telapsed:.2f} s")

    def solve(
        self, y: DataLike, reg: Regularizer, *, show: bool | None = None, **options: Any
    ) -> Result:
        """Set up with the ``options`` of ``setup``, run, and return the result."""
        self.run(self.setup(y, reg, show=show, **options), show=show)
        result = self.result()
        self._say(show, result.message)
        self.finalize(show=show)
        expected = {Status.CONVERGED, Status.STOPPED}
        if not (self._seeks_solution or self._timed_out):
            expected.add(Status.MAX_ITERATIONS)
        if result.status not in expected:
            warn(result.message, ConvergenceWarning)
        return result

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """Estimate the memory of the solver's own arrays, in "B", "KB", "MB" or "GB"."""
        if hasattr(self, "_iteration"):
            rows = sum(map(size_of, self._iteration.duals))
            columns = size_of(self._iteration.x)
            itemsize = type_of(self._iteration.problem.y).itemsize
        else:
            several = not hasattr(self.Op, "shape") and isinstance(self.Op, Mapping)
            operators = list(self.Op.values()) if several else [self.Op]
            rows, columns = operators[0].shape[0], sum(each.shape[1] for each in operators)
            itemsize = max(declared_type(each).itemsize for each in operators)
        copies = 12 if self._seeks_solution else 8
        usage = copies * (rows + columns) * itemsize / _UNITS[unit]
        if show:
            print(f"{self._name} predicted memory usage: {usage:.2f} {unit}")
        return usage


wrap_methods(PrimalDualSolver)


def _same(x: Array, other: Array) -> bool:
    return not how_many(reshaped(moved(x, other), other.shape) != other)


def solve_with(
    solver: type[PrimalDualSolver], Op: Any, y: Any, reg: Any, callbacks: Any, **options: Any
) -> Result:
    """Run a solver class on the ``locals()`` of the function that stands for it."""
    return solver(Op, callbacks).solve(y, reg, **options)
