"""One solve for each leading index of the data."""

from concurrent.futures import Executor
from contextlib import ExitStack, closing
from typing import Any

from pdlops._arrays import is_from
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import collected_warnings, warn
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.driver.waiting import Bar, Clock, shared_interrupt
from pdlops.solvers.many.items import Items
from pdlops.solvers.many.results import Collector, StackedResults
from pdlops.solvers.many.scheduling import (
    Dispatcher,
    chain_length,
    check_executor,
    chunks_of,
    default_executor,
)
from pdlops.solvers.many.solver import Rehearsal
from pdlops.solvers.many.worker import Workload
from pdlops.solvers.problem import Problem


def solve_each(
    Op: Operators,
    Y: DataLike,
    reg: Regularizer,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> StackedResults:
    r"""For each k, solve :math:`\min R(x) + G(x)` subject to :math:`\|K x - Y_k\| \le \delta_k`.

    Each problem has its own delta and status, and "converged" means what it does for `solve`. The
    operator is probed once by each worker, and a problem starts from the solution of the one before
    it if their data are alike.

    Parameters
    ----------
    Op, reg
        As in `solve`.
    Y : array
        ``Y[k]`` is the y of problem k. It may be memory-mapped.
    executor : concurrent.futures.Executor, optional
        Solves chunks of problems, such as a process pool, mpi4py's ``MPIPoolExecutor`` or Dask's
        ``client.get_executor()``. By default a few threads do, where that pays. The results do not
        depend on the workers.
    **options
        Those of `solve`, but ``checkpoint``. ``delta`` and ``noise_std`` may have one entry for
        each problem. ``noise_std``, ``noise`` and ``valid`` are each problem's own if they have as
        many axes as Y, and so are ``x0`` and ``v0`` if they are stacked. ``max_time`` is for all
        problems together, and ``callbacks`` need ``executor=None``.

    Returns
    -------
    StackedResults
        ``rs[k]`` is the `Result` of problem k. ``rs.x``, ``parts``, ``v``, ``status``,
        ``converged``, ``delta``, ``residual``, ``weight`` and ``nmatvec`` have a first axis over
        the problems. ``rs.message`` sums them up, and is the one warning if any is not solved. A
        problem that raises an error, as NaN in its data does, has the status "diverged" and the
        reason "error". Its x is NaN, as is that of one which Ctrl-C or ``max_time`` came before.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> Y = np.array([[3.0, 0.0], [0.0, 5.0]])
    >>> rs = pdlops.solve_each(np.eye(2), Y, pdlops.L1(), delta=[1.0, 2.0])
    >>> rs.converged, rs.x.round(4)
    (array([ True,  True]), array([[2., 0.],
           [0., 3.]]))
    >>> rs[1].delta
    2.0
    """
    clock, show = Clock(options.pop("max_time", None)), options.pop("show", None)
    starts = options.pop("x0", None), options.pop("v0", None)
    if is_from(Op, "pylops_mpi"):
        raise TypeError(
            "solve_each takes no operator of pylops-mpi, which spreads one problem over the ranks. "
            "Pass a plain operator and executor=mpi4py.futures.MPIPoolExecutor()."
        )
    if executor is not None and options.get("callbacks"):
        raise ValueError("callbacks follow one solve at a time, here; pass executor=None.")
    items = Items(Y, options)
    problem = _rehearsed(Op, reg, items, starts)
    workload, collector = Workload(Op, reg, items.shared, clock), Collector(problem, items.count)
    if executor is not None:
        check_executor(executor, workload)
    try:
        with ExitStack() as stack:
            stack.enter_context(shared_interrupt(workload.interrupt))
            bar = stack.enter_context(closing(Bar("solve_each", show, clock)))
            chunks = chunks_of(range(items.count), chain_length(items.count))
            if executor is None and len(chunks) > 1 and not options.get("callbacks"):
                executor = stack.enter_context(default_executor(problem))
            Dispatcher(workload, items, collector, bar, executor).run(chunks)
    except KeyboardInterrupt:  # a second Ctrl-C, which waits for nothing
        workload.interrupt.set()
    results = collector.stacked(workload.interrupt.is_set())
    if show:
        print(results.message)
    if (category := collector.category(results)) is not None:
        warn(results.message, category)
    return results


def _rehearsed(Op: Operators, reg: Regularizer, items: Items, starts: tuple[Any, Any]) -> Problem:
    """Check all that the problems share, and return one of their shapes and types."""
    item = items.stand_in()
    options = items.shared | item.options
    rehearsal = Rehearsal(Op, options.pop("callbacks", None))
    try:
        with collected_warnings():  # each problem will give them again
            rehearsal.setup(item.y, reg, **options)
        problem = rehearsal.problem
        shapes = {part.name: part.shape for part in problem.parts}
        items.sort_starts(*starts, shapes | {None: problem.shown(problem.domain).shape})
        problem.start(items.shared.get("x0"), items.shared.get("v0"))
    except (TypeError, ValueError) as error:
        error.add_note(f"Here y is Y[k], one of {items.count} problems of shape {items.shape}.")
        raise
    return problem
