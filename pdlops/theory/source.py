"""The source element of a solution, and the check of the source condition."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdlops._arrays import Array, inner, new_zeros, norm, type_of
from pdlops._input import checks
from pdlops._runtime.warnings import warn
from pdlops.functionals.base import relative
from pdlops.operators.adapters import as_operator
from pdlops.solvers.certificate import duality
from pdlops.solvers.options import Options
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.build import build_problem
from pdlops.solvers.restarted import RestartedPDHG
from pdlops.solvers.result import Result
from pdlops.solvers.status import Status
from pdlops.theory.objective import objective, require_values

# An objective counts as lower only by this many times the accuracy to which it was found.
_MARGIN = 30


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Source:
    """A solution with its source element. `source_element` makes it; users only read it.

    Examples
    --------
    >>> import pdlops
    >>> source = source_element([[1.0, 2.0]], [0.0, 1.0], pdlops.L1())
    >>> source.holds, source.v.round(4)
    (True, array([-0.5]))
    """

    x: Array
    r"""The solution :math:`x^\dagger`, shaped like ``Op.dims``."""
    v: Array
    r"""The source element :math:`v^\dagger`, shaped like ``Op.dimsd``, if the condition `holds`."""
    subgradient: Array
    r""":math:`-K^* v^\dagger`."""
    holds: bool | None
    """True if the source condition is met, False if it cannot be, None if that stayed open."""
    violation: float
    """The relative error in the source condition at v."""
    message: str
    """The verdict in a sentence, with what to do next."""
    _problem: Problem

    def __repr__(self) -> str:
        return f"Source(holds={self.holds}, violation={self.violation:.1e})"


def source_element(
    Op: Any,
    x: Array,
    reg: Any,
    *,
    smooth: Any = None,
    v0: Array | None = None,
    tol: float | None = None,
    niter: int = 100_000,
) -> Source:
    r"""Find a v with :math:`-K^* v \in \partial (R + G)(x)`, or say why there is none.

    Such a v is a dual solution of :math:`\min R(u) + G(u)` subject to :math:`K u = K x`, so that
    problem is solved. The condition holds if x is a fixed point of the proximal step,
    :math:`x = \operatorname{prox}_{tR}(x - t (K^* v + \nabla G(x)))`. It fails if another u gives
    the same data with a lower objective. Any verdict but the first comes with a warning.

    Parameters
    ----------
    Op, reg, smooth
        K, R and G, as in `pdlops.solve`.
    x : array
        The true solution, flat or shaped like ``Op.dims``.
    v0 : array, optional
        A guess, which is returned unchanged if it passes the check. Source elements are seldom
        unique, and the Bregman distances depend on which is taken.
    tol : float, optional
        The largest relative violation to accept: 1e-6 by default, and 1e-4 in single precision.
    niter : int
        Most steps to take.

    References
    ----------
    Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov and equality
    constrained regularization", section 2.

    Examples
    --------
    >>> import pdlops
    >>> source = source_element([[1.0, 2.0]], [0.0, 1.0], pdlops.L1())
    >>> source.holds, source.subgradient.round(4)
    (True, array([0.5, 1. ]))
    """
    x, niter = checks.as_array(x, "x"), checks.count(niter, "niter")
    dtype = np.result_type(type_of(x), np.float32) if type_of(x).kind in "fc" else np.float64
    blank = new_zeros(x, int(as_operator(Op).shape[0]), dtype)
    problem = build_problem(Op, blank, reg, Options(smooth=smooth))
    require_values(problem)
    x = checks.start(x, problem.domain, "x", "the unknown")
    if tol is None:
        tol = 1e-6 if problem.rounding < 1e-10 else 1e-4
    tol = checks.number(tol, "tol", positive=True)

    data, duals = problem.data.map.forward(x), problem.start(None, v0)[1]
    level, violation = objective(problem, x), _violation(problem, x, duals)
    failure = "" if math.isfinite(level) else f"x lies outside the domain of {reg!r}."
    start: dict[str, Any] = {"x0": x, "v0": duals[0]}
    accuracy, left = tol, niter
    # A pair that the solver certifies need not fit x itself as closely, so its tolerance tightens.
    while not (failure or violation <= tol) and left and accuracy >= 10 * problem.rounding:
        found = _solve(Op, data, reg, smooth=smooth, tol=accuracy, niter=left, **start)
        duals, start = list(found._duals), {"x0": found.x, "v0": found}
        violation, left = _violation(problem, x, duals), left - found.niter
        if found.converged and violation > tol:
            failure = _better_solution(problem, x, level, found, accuracy)
        accuracy /= 30

    holds: bool | None
    if failure:
        holds, message = False, f"The source condition fails: {failure}"
    elif violation <= tol:
        holds, message = True, f"The source condition holds to {violation:.1e}."
    else:
        holds = None
        message = (
            f"The source condition is undecided: after {niter - left} steps its violation is "
            f"{violation:.1e}, above tol={tol:g}. Raise {'tol' if left else 'niter or tol'}."
        )
    if not holds:
        warn(message)
    return Source(
        x=x,
        v=duals[0],
        subgradient=-problem.data.map.adjoint(duals[0]),
        holds=holds,
        violation=violation,
        message=message,
        _problem=problem,
    )


def _solve(Op: Any, data: Array, reg: Any, **options: Any) -> Result:
    solver = RestartedPDHG(Op)
    start = solver.setup(data, reg, check_adjoint=False, show=False, **options)
    solver._missing_delta = None  # these data are exact
    solver.run(start)
    result = solver.result()
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _violation(problem: Problem, x: Array, duals: list[Array]) -> float:
    """Return how far one primal-dual step on exact data moves the pair, relative to its size."""
    adjoints = [block.map.adjoint(dual) for block, dual in zip(problem.blocks, duals, strict=True)]
    if problem.smooth:
        adjoints.append(problem.gradient(x))
    length, level = norm(x) or 1.0, abs(objective(problem, x))
    if not math.isfinite(level):
        return math.inf
    # The objective tells the size of a subgradient even while the duals are still zero.
    slope = max(level / length, *map(norm, adjoints)) or 1.0
    step = length / slope
    moved = problem.primal.prox(x - step * sum(adjoints[1:], adjoints[0]), step)
    worst = norm(moved - x) / length
    for index, block in enumerate(problem.split, 1):
        gain, dual = problem.norms[index], duals[index]
        size = 1 / (step * gain**2)
        moved = block.functional.prox_conjugate(dual + size * block.forward(x), size)
        worst = max(worst, norm(moved - dual) * gain / slope)
    return worst


def _better_solution(
    problem: Problem, x: Array, level: float, found: Result, accuracy: float
) -> str:
    """Describe how the certified minimizer beats x; empty if it does not clearly do so."""
    lower = duality.objective(problem, found.x, problem.forward(found.x))
    # The dual prices what the minimizer gains by missing the data within its tolerance.
    excess = level - lower + inner(found.v, problem.data.map.forward(x - found.x))
    if min(excess, level - lower) <= _MARGIN * accuracy * max(abs(level), abs(lower)):
        return ""
    distance = relative(norm(found.x - x), norm(x))
    return (
        "x does not minimize the objective among the solutions of Op u = Op x. It gives "
        f"{level:.8g}, but one at a relative distance of {distance:.2g} gives {lower:.8g}. Add "
        "measurements, change the regularizer, or take as x the result of "
        "pdlops.solve(Op, Op @ x, reg)."
    )
