"""What `bootstrap` returns, and the sums from which it is made."""

import math
from dataclasses import dataclass
from typing import Any

from scipy.special import stdtrit

from pdlops._arrays import Array, conjugated, is_complex, like, namespace, public, real_part, shared
from pdlops.functionals import interface as ask
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result
from pdlops.solvers.status import Status
from pdlops.solvers.uncertainty.runs import checked_level, stack_of


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Spread:
    """How far the noise moves a solution. `bootstrap` makes it; users only read it.

    Attributes
    ----------
    x : array
        The solution for the data themselves.
    std : array
        The standard deviation of each entry over the samples; NaN with fewer than two.
    samples : array or None
        The solutions for the simulated data, along a first axis; None with ``keep_samples=False``.
    count : int
        How many samples there are: fewer than asked for after Ctrl-C, ``max_time`` or a failure.
    unconverged : int
        How many solves did not converge. Those that only ran out of steps are among the samples.
    result : Result
        That of the solve which gave ``x``.
    nmatvec : int
        Products with ``Op`` plus products with its adjoint, in all the solves.
    message : str
        What noise was drawn, and how the solves ended.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> b = pdlops.bootstrap(np.eye(2), [3.0, 0.0], pdlops.L1(), samples=20, noise_std=0.1)
    >>> b.samples.shape, b.unconverged
    ((20, 2), 0)
    """

    x: Array
    std: Array
    samples: Array
    count: int
    unconverged: int
    result: Result
    nmatvec: int
    message: str
    _band: "_Band"

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return x minus and plus Student's quantile times ``std``, cut to the bounds of a `Box`.

        It leaves out the regularizer's bias, so it holds the truth less often than ``level``.

        Examples
        --------
        >>> import numpy as np, pdlops
        >>> b = pdlops.bootstrap(np.eye(2), [3.0, 0.0], pdlops.L1(), noise_std=0.1)
        >>> low, high = b.interval(0.95)
        >>> bool(low[0] < b.x[0] < high[0])
        True
        """
        return self._band.ends(
            float(stdtrit(max(self.count - 1, 1), (1 + checked_level(level)) / 2))
        )

    def __repr__(self) -> str:
        return f"Spread(count={self.count}, unconverged={self.unconverged}, result={self.result!r})"


class _Band:
    """The arrays behind an interval, as the solvers hold them."""

    def __init__(self, problem: Problem, x: Array, std: Array) -> None:
        self._x, self._std = problem.shown(x), problem.shown(std)
        self._lower, self._upper = (problem.shown(bound) for bound in _bounds(problem))
        self._library = problem.library

    def ends(self, deviations: float) -> tuple[Array, Array]:
        if is_complex(self._x):
            raise TypeError(
                "x is complex, so its values have no order. Use std, which is the rms distance in "
                "the plane, or take quantiles of abs(samples)."
            )
        xp, reach = namespace(self._x), deviations * self._std
        low = xp.maximum(self._x - reach, self._lower)
        high = xp.minimum(self._x + reach, self._upper)
        low, high = public(low, self._x), public(high, self._x)
        return shared(low, self._library), shared(high, self._library)


def _bounds(problem: Problem) -> tuple[Array, Array]:
    """Return the box that the whole unknown is held in."""
    zeros = real_part(problem.domain)
    lower, upper = like(-math.inf, zeros), like(math.inf, zeros)
    own = [f for _, f in ask.parts_of(problem.primal)] or [problem.primal]
    is_box = all(ask.separable_form(ask.uncentered(f)[0]) is not None for f in own)
    if not is_box or is_complex(problem.domain):
        return lower, upper
    return problem.primal.project(lower), problem.primal.project(upper)


class Tally:
    """The mean and the scatter of the samples so far, by Welford's recurrence."""

    def __init__(self, problem: Problem, keep: bool) -> None:
        self._problem = problem
        self._kept: list[Array] | None = [] if keep else None
        # In one attribute, so that Ctrl-C cannot leave them half updated.
        self._sums: tuple[int, Any, Any] = 0, problem.domain, real_part(problem.domain)
        self.unconverged = self.failed = 0

    @property
    def count(self) -> int:
        return self._sums[0]

    def add(self, x: Array, status: Status) -> None:
        self.unconverged += status != Status.CONVERGED
        if status not in (Status.CONVERGED, Status.MAX_ITERATIONS):
            self.failed += 1
            return
        if self._kept is not None:
            self._kept.append(self._problem.shown(x))
        count, mean, scatter = self._sums
        step = x - mean
        scatter = scatter + real_part(conjugated(step) * step) * (count / (count + 1))
        self._sums = count + 1, mean + step / (count + 1), scatter

    def spread(self, x: Array, result: Result, message: str) -> Spread:
        problem, (count, _, scatter) = self._problem, self._sums
        std = (scatter / (count - 1)) ** 0.5 if count > 1 else like(math.nan, scatter)
        samples = None
        if self._kept is not None:
            samples = stack_of(self._kept[:count], problem.shown(problem.domain))
        return Spread(
            x=result.x,
            std=problem.for_caller(problem.shown(std), problem.domain),
            samples=shared(samples, problem.library),
            count=count,
            unconverged=self.unconverged,
            result=result,
            nmatvec=problem.data.map.products,
            message=message,
            _band=_Band(problem, x, std),
        )
