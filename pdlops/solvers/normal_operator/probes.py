"""What a few products with random vectors tell about an operator: its size, rank and scaling."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import polygamma

from pdlops._arrays import (
    Array,
    entries,
    epsilon,
    flattened,
    how_many,
    inner,
    is_distributed,
    largest,
    like,
    namespace,
    norm,
    random_like,
    random_signs,
    reshaped,
    to_host,
    total,
)
from pdlops.operators.linear_map import LinearMap

# The variance of log(a^2 + b^2) for two normal numbers, and what unequal lines must add to it.
_CHANCE_SPREAD, _UNEVEN_SPREAD = math.pi**2 / 6, 2.5
# A few rows stand out if the image of a probe has at most this many large entries for each large
# singular value.
_ROWS_PER_RANK = 3

# Lengths of rows and columns are estimated from so many probes.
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
# A rough norm takes so many power steps and this margin. An iteration raises it where it must.
_POWER_STEPS, _MARGIN = 4, 1.2


class Probes:
    """Two vectors z, with K* K z over the squared `gain`."""

    def __init__(self, linear: LinearMap) -> None:
        self.inputs = [random_signs(linear.domain, seed) for seed in (11, 12)]
        images = [linear.forward(z) for z in self.inputs]
        unit = _length(images) / _length(self.inputs) or 1.0
        backs = [linear.adjoint(image / unit) / unit for image in images]
        ratio = _length(backs) / _length(self.inputs) or 1.0
        self.gain = unit * ratio
        """A typical large singular value: the root of tr (K* K)^2 / tr K* K."""
        self.outputs = [back / ratio**2 for back in backs]
        self.rank = _length(self.inputs) ** 2 / 2 / ratio**2
        """How many singular values are of about that size."""
        rows = sum(abs(image / unit) ** 2 for image in images)
        self.has_hot_rows = 0 < total(rows) ** 2 <= _ROWS_PER_RANK * self.rank * inner(rows, rows)
        """Whether the large singular values are those of single rows."""
        self.uneven_rows = _is_uneven(rows)
        self.uneven_columns = _is_uneven(sum(abs(back) ** 2 for back in backs))

    def release(self) -> None:
        """Free the vectors, which are four times the size of the unknown."""
        self.inputs, self.outputs = [], []


def _length(arrays: list[Array]) -> float:
    return math.hypot(*map(norm, arrays))


def _is_uneven(squares: Array) -> bool:
    """Tell whether the entries that are not zero vary by more than chance."""
    xp, top, count = namespace(squares), largest(squares), how_many(squares > 0)
    if not count:
        return False
    logs = xp.log(xp.where(squares > 0, squares, top)) - math.log(top)
    return inner(logs, logs) / count - (total(logs) / count) ** 2 > _CHANCE_SPREAD + _UNEVEN_SPREAD


def rough_squared_norm(linear: LinearMap) -> float:
    """Return about the squared norm of an operator, by the power method."""
    z, size = random_signs(linear.domain, 16), 1.0
    for _ in range(_POWER_STEPS):
        image = linear.forward(z / norm(z))
        size = norm(image)
        z = linear.adjoint(image / size)
    return _MARGIN * size**2


# Equilibration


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


def equilibrated(linear: LinearMap, rows: float | Array) -> tuple[float | Array, float | Array]:
    """Return r and c that even out the rows and columns of K / (r c), given `row_lengths` or 1.

    This is Sinkhorn's iteration with lengths from random probes (Bradley and Murray, "Matrix-free
    approximate equilibration", 2011). The rows come first, so they take a gain that either side
    could: theirs leaves the regularizers alone.
    """
    columns = column_lengths(linear, rows, seed=30)
    if isinstance(rows, float) or isinstance(columns, float):
        return rows, columns
    rows = row_lengths(linear, columns, seed=40)
    return rows, column_lengths(linear, rows, seed=50)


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
    """Average as widely as the trend allows, since ripples in a gain spoil a diagonalization."""
    width = 2 * int(_NEIGHBOURS ** (1 / len(grid)) / 2) + 1
    near = trend = uniform_filter(to_host(logs).reshape(grid).astype(float), width)
    while (width := 2 * width + 1) < max(grid) / 4:
        wider = uniform_filter(trend, width)
        if np.std(near - wider) > _RIPPLE:
            break
        trend = wider
    return like(trend.reshape(logs.shape), logs)


def scaled_map(linear: LinearMap, rows: float | Array, columns: float | Array) -> LinearMap:
    """Return K with its rows and columns multiplied by these."""

    def matvec(x: Array) -> Array:
        return flattened(linear.forward(reshaped(x, linear.domain.shape) * columns) * rows)

    def rmatvec(v: Array) -> Array:
        return flattened(linear.adjoint(reshaped(v, linear.range.shape) * rows) * columns)

    return LinearMap(
        matvec, rmatvec, linear.domain, linear.range, linear.rounding, (linear,), trusted=True
    )
