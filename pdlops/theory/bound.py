"""A bound as a function of the step, and the lemma behind the bounds."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdlops import _checks

TABULATED = 20_000
"""Sums and recursions are carried out up to this step, and continued by series beyond it."""

_LAST_STEP = 2.0**53


class Bound:
    """An error bound as a function of the number of steps: call it with one n or an array.

    `CondatVuBounds` and `AcceleratedBounds` make it.
    """

    def __init__(self, formula: Callable[[NDArray], NDArray]) -> None:
        self._formula = formula

    def __call__(self, n: ArrayLike) -> Any:
        """Return the bound after n steps, as a number or an array like n."""
        steps = np.asarray(n, float)
        bad = steps[~(np.isfinite(steps) & (steps >= 1) & (steps == np.floor(steps)))]
        if bad.size:
            raise ValueError(f"n holds {bad[0]:g}; pass whole numbers of steps from 1 on.")
        values = self._formula(steps.reshape(-1)).reshape(steps.shape)
        return values if steps.ndim else float(values)

    @cached_property
    def best_n(self) -> int | float:
        """The step at which the bound is least; infinite if it falls for ever, as without noise."""
        # Each bound falls and then rises, so the neighbours of a grid's best point enclose it.
        grid = 2.0 ** np.arange(54)
        while True:
            best = int(np.argmin(self._formula(grid)))
            if grid[best] == _LAST_STEP:
                return math.inf
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
            if high - low <= 2:
                return int(grid[best])
            grid = np.unique(np.linspace(low, high, 33).round())


def conjugate_exponent(value: float, name: str) -> float:
    """Return q with 1/p + 1/q = 1."""
    if not _checks.number(value, name) > 1:
        raise ValueError(f"{name} is {value:g}; pass an exponent above 1.")
    return value / (value - 1)


def sequence_bound(S: ArrayLike, lambdas: ArrayLike, *, q: float = 2.0) -> NDArray:
    r"""Bound the :math:`a_n \ge 0` with :math:`a_n^q \le S_n + \sum_{k \le n} \lambda_k a_k`.

    The paper's lemma gives :math:`a_n \le (p S_n + (\sum_{k \le n} \lambda_k)^p)^{1/q}`, where
    :math:`1/p + 1/q = 1`.

    Parameters
    ----------
    S : float or array
        One number or a sequence, not negative and not decreasing.
    lambdas : array
        The :math:`\lambda_k`, none negative.
    q : float
        The exponent, above 1.

    Examples
    --------
    >>> sequence_bound(8.0, [0.0, 3.0])
    array([4., 5.])
    """
    p = conjugate_exponent(q, "q")
    levels, weights = _checks.numbers(S, "S"), _checks.numbers(lambdas, "lambdas")
    if np.ndim(weights) != 1 or np.shape(levels) not in ((), np.shape(weights)):
        raise ValueError(
            f"S has shape {np.shape(levels)} and lambdas {np.shape(weights)}; pass two sequences "
            "of one length, or one number for S."
        )
    if np.ndim(levels) and (np.diff(levels) < 0).any():
        raise ValueError("S decreases somewhere; pass np.maximum.accumulate(S).")
    return (p * levels + np.cumsum(weights) ** p) ** (1 / q)
