"""Many solves of related problems, under one clock, one bar and one Ctrl-C."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from pdlops._arrays import (
    Array,
    copied,
    is_complex,
    is_distributed,
    is_from,
    largest,
    namespace,
    new_zeros,
    public,
)
from pdlops._arrays.ranks import ALONE, Ranks
from pdlops._input import checks
from pdlops.operators.cancellation import Stopped
from pdlops.solvers.driver.waiting import Alarm, Bar, Clock
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status


class Outcome(NamedTuple):
    """Where a solve stands."""

    x: Array
    duals: list[Array]
    status: Status
    run: CertifiedIteration
    """To go on with."""


class Runner:
    """Steps one solve after another, and raises `Stopped` when the alarm rings."""

    def __init__(self, alarm: Alarm, bar: Bar) -> None:
        self._alarm, self._bar = alarm, bar
        self.progress = 0.0, ""
        """The share of the work that is done, and what is being done now."""
        self.latest: CertifiedIteration | None = None
        """The solve that is under way."""
        self.ending: Status | None = None
        """What cut the work short, if anything did."""

    def begin(self, plan: Plan, x: Array, duals: list[Array]) -> CertifiedIteration:
        """Start from copies, so that a point can serve as the start of many solves."""
        self._pause()
        return plan.begin(copied(x), [copied(dual) for dual in duals])

    def advance(
        self,
        run: CertifiedIteration,
        niter: int,
        is_enough: Callable[[CertifiedIteration], bool] = lambda run: False,
    ) -> Outcome:
        """Step until there is a verdict, or ``niter`` steps in all. Enough counts as "stopped"."""
        status = run.verdict
        while status is None and run.count < niter:
            self.latest = run
            self._pause()
            run.advance(1)
            status = run.verdict
            if status is None and is_enough(run):
                status = Status.STOPPED
            elif status is None and run.gave_up:
                run = run.successor()
        status = status or Status.MAX_ITERATIONS
        answer, self.latest = run.answer(status), None
        return Outcome(answer.x, answer.duals, status, run)

    def _pause(self) -> None:
        self._bar.update(*self.progress)
        if self._alarm.rings():
            raise Stopped


@contextmanager
def running(
    label: str, problem: Problem, clock: Clock, show: bool | None, ranks: Ranks
) -> Iterator[Runner]:
    """Yield a runner. When the work is cut short the block ends, and `Runner.ending` says why."""
    alarm, bar = Alarm(clock, ranks), Bar(label, False if ranks.rank else show, clock)
    runner = Runner(alarm, bar)
    try:
        with closing(bar), alarm.guarding(problem.cancellation):
            yield runner
    except Stopped:
        runner.ending = Status.INTERRUPTED if alarm.interrupted else Status.MAX_ITERATIONS
    except KeyboardInterrupt:
        if ranks.size > 1:
            raise  # the ranks were cut short at different places
        runner.ending = Status.INTERRUPTED


def ranks_for(Op: Any, y: Any) -> Ranks:
    """Return the MPI ranks that share the problem."""
    if not is_from(Op, "pylops_mpi"):
        return ALONE
    from pdlops.operators.distributed import ranks_of

    return ranks_of(y)


def checked_level(level: Any) -> float:
    value = checks.number(level, "level")
    if not 0 < value < 1:
        raise ValueError(f"level is {level!r}; pass a probability between 0 and 1, such as 0.95.")
    return value


def stack_of(points: list[Array], template: Array) -> Array:
    """Return points as the user gets them: in one array, or a list if they are distributed."""
    if is_distributed(template):
        return [public(point, template) for point in points]
    if not points:
        return new_zeros(template, (0, *template.shape))
    return public(namespace(template).stack(points), template)


def has_imaginary_part(y: Array) -> bool:
    """Tell whether the noise is complex. Real data have none there, even for a complex operator."""
    return is_complex(y) and largest(abs(namespace(y).imag(y))) > 0
