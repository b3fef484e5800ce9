"""Gains on an operator's rows and columns, and a diagonal on either side of a model."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import polygamma

from pdlops._arrays import (
    Array,
    entries,
    epsilon,
    flattened,
    how_many,
    is_distributed,
    largest,
    like,
    namespace,
    random_like,
    reshaped,
    to_host,
    total,
)
from pdlops.operators.linear_map import LinearMap
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm

_PROBES = 8
# The variance that so few probes alone give the logarithm of a squared length.
_CHANCE = float(polygamma(1, _PROBES / 2))
# They make a squared length this much too large, or too small, once in a million lines or less.
_TOO_LARGE, _TOO_SMALL = 6.0, 0.01
# About so many neighbouring lines are averaged, which stands in for more probes.
_NEIGHBOURS = 30
# Wider averages are taken for as long as they stay this near to those, in the logarithm.
_RIPPLE = 0.4
# Squared lengths within these factors of each other are not worth scaling. Even a slight gain on
# the rows hides how weak the weakest frequencies are, and undoing it costs nothing.
_EVEN_ROWS, _EVEN_COLUMNS = 1.4, 4.0
# A line that is shorter than this many rounding units of the longest is taken to be zero.
_ZERO = 10
# Of the mean. A lower gain of a column would cost the regularizers more than the fidelity gains.
_LEAST_GAIN = 0.5


def row_lengths(linear: LinearMap, columns: float | Array = 1.0, seed: int = 20) -> float | Array:
    """Return the lengths of the rows of K / columns, with a mean of 1, or 1 if all are alike."""
    probes = (random_like(linear.domain, seed + k) / columns for k in range(_PROBES))
    same_grid = entries(linear.range) == entries(linear.domain) and linear.range.ndim == 1
    grid = (linear.domain if same_grid else linear.range).shape
    return _lengths(map(linear.forward, probes), grid, _EVEN_ROWS)


def column_lengths(linear: LinearMap, rows: float | Array, seed: int) -> float | Array:
    """Likewise for the columns of K with its rows divided by ``rows``."""
    probes = (random_like(linear.range, seed + k) / rows for k in range(_PROBES))
    return _lengths(map(linear.adjoint, probes), linear.domain.shape, _EVEN_COLUMNS)


def equilibrations(
    linear: LinearMap, *, rows: bool
) -> Iterator[tuple[float | Array, float | Array]]:
    """Yield r and c that even out the rows of K / (r c), and then its columns too, if they vary.

    This is Sinkhorn's iteration with lengths from random probes (Bradley and Murray, "Matrix-free
    approximate equilibration", 2011). The rows come first, so they take a gain that either side
    could: theirs leaves the regularizers' models as they are.
    """
    r = row_lengths(linear) if rows else 1.0
    if not isinstance(r, float):
        yield r, 1.0
    c = column_lengths(linear, r, seed=30)
    if isinstance(c, float):
        return
    if not isinstance(r, float):
        r = row_lengths(linear, c, seed=40)
        c = column_lengths(linear, r, seed=50)
    yield r, c


def _lengths(samples: Iterable[Array], grid: tuple[int, ...], even: float) -> float | Array:
    """Return the root mean squares, without what chance explains. Zero lines get a usual length."""
    squares: Array = sum(abs(sample) ** 2 for sample in samples)
    xp, top = namespace(squares), largest(squares)
    seen = squares > (_ZERO * epsilon(squares)) ** 2 * top
    if not (count := how_many(seen)):
        return 1.0
    logs = xp.log(xp.where(seen, squares, top) / top)
    logs = xp.where(seen, logs, total(logs) / count)
    trend = total(logs) / entries(logs) if is_distributed(logs) else _smoothed(logs, grid)
    detail = xp.where(seen, logs - trend, 0.0)
    is_plain = (detail < math.log(_TOO_LARGE)) & (detail > math.log(_TOO_SMALL))
    # Wiener's rule: keep the share of the detail's variance that is more than chance.
    variance = total(detail * detail) / count
    share = 1 - _CHANCE / variance if variance > 1.5 * _CHANCE else 0.0
    logs = trend + xp.where(is_plain, share * detail, detail)
    if largest(logs) + largest(-logs) < math.log(even):
        return 1.0
    lengths = xp.exp(logs / 2)
    return lengths * (entries(lengths) / total(lengths))


def _smoothed(logs: Array, grid: tuple[int, ...]) -> Array:
    """Average as widely as the trend allows, since ripples in a gain spoil a spectral model."""
    width = 2 * int(_NEIGHBOURS ** (1 / len(grid)) / 2) + 1
    near = trend = uniform_filter(to_host(logs).reshape(grid).astype(float), width)
    while (width := 2 * width + 1) < max(grid) / 4:
        wider = uniform_filter(trend, width)
        if np.std(near - wider) > _RIPPLE:
            break
        trend = wider
    return like(trend.reshape(logs.shape), logs)


def scaled_map(linear: LinearMap, rows: float | Array, columns: float | Array) -> LinearMap:
    """Return K with its rows and columns divided by these."""

    def matvec(x: Array) -> Array:
        return flattened(linear.forward(reshaped(x, linear.domain.shape) / columns) / rows)

    def rmatvec(v: Array) -> Array:
        return flattened(linear.adjoint(reshaped(v, linear.range.shape) / rows) / columns)

    return LinearMap(
        matvec, rmatvec, linear.domain, linear.range, linear.rounding, (linear,), trusted=True
    )


class BetweenGains(Metric):
    """C M C, for a metric M that models K / C and a diagonal C.

    The other terms have no such gain, so their models are raised to hold where C is least.
    """

    def __init__(self, inner: Metric, columns: Array) -> None:
        self.inner, self.columns = (
            inner,
            namespace(columns).maximum(columns, _LEAST_GAIN + 0 * columns),
        )
        self.misfit = inner.misfit
        self.name = f"{inner.name}, between the columns' gains"
        self.is_spectral = inner.is_spectral
        self.gains = inner.gains
        self._raised = largest(-self.columns) ** -2

    def _others(self, values: PerTerm[float]) -> PerTerm[float]:
        return replace(values.each(lambda value: self._raised * value), data=values.data)

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        apply: Callable[[Array], Array] = self.inner.inverse(self._others(weights)).apply
        columns = self.columns
        return Inverse(lambda g: apply(g / columns) / columns)

    def squares(self, x: Array) -> PerTerm[float]:
        return self._others(self.inner.squares(self.columns * x))
