"""Diagonal models: one step for all unknowns, or one for each."""

import math

from pdlops._arrays import (
    Array,
    entries,
    epsilon,
    how_many,
    inner,
    largest,
    namespace,
    random_signs,
    total,
)
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.norm import norm_bound
from pdlops.solvers.preconditioners.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm

_ROUNDS, _PROBES = 3, 5


class Diagonal(Metric):
    """Each D_i is a number or an array of the unknown's shape."""

    is_diagonal = True

    def __init__(
        self, diagonals: PerTerm[float | Array], name: str = "", *, is_bound: bool
    ) -> None:
        self.diagonals, self.name, self.is_bound = diagonals, name, is_bound
        self.gains = diagonals.each(lambda each: math.sqrt(largest(each)))

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        tau = 1 / sum(w * each for w, each in zip(weights, self.diagonals, strict=True))
        return Inverse(lambda g: tau * g, tau)

    def squares(self, x: Array) -> PerTerm[float]:
        size = inner(x, x)
        return self.diagonals.each(lambda d: d * size if isinstance(d, float) else inner(x, d * x))


def squared_norm(linear: LinearMap | None) -> float:
    """Return a bound on it; 1 stands in for a zero operator's, and 0 for no operator's."""
    return 0.0 if linear is None else (norm_bound(linear) or 1.0) ** 2


def equilibrate(linear: LinearMap, *, rows: bool, columns: bool) -> tuple[Array, Array]:
    """Return R and D for which the rows and columns of sqrt(R) K / sqrt(D) have equal lengths.

    This is Sinkhorn's iteration with lengths from random probes (Bradley and Murray, "Matrix-free
    approximate equilibration", 2011). Either is 1 unless asked for.
    """
    steps: Array = 1.0
    diagonal: Array = 1.0
    for seed in range(0, 2 * _PROBES * (_ROUNDS if rows and columns else 1), 2 * _PROBES):
        seeds = range(seed + 20, seed + 20 + _PROBES * (2 - (rows and columns)))
        if columns:
            backs = (
                linear.adjoint(steps**0.5 * random_signs(linear.range, each)) for each in seeds
            )
            diagonal = _filled(sum(abs(back) ** 2 for back in backs))
            diagonal = diagonal / largest(diagonal)
        if rows:
            images = (
                linear.forward(random_signs(linear.domain, each) / diagonal**0.5) for each in seeds
            )
            lengths = _filled(sum(abs(image) ** 2 for image in images))
            steps = largest(lengths) / lengths
    return steps, diagonal


def _filled(squares: Array) -> Array:
    """Give lines that are zero the geometric mean of the others, and limit the range."""
    xp, top = namespace(squares), largest(squares) or 1.0
    least = epsilon(squares) ** 1.5 * top
    seen = squares > least
    logs = xp.log(xp.where(seen, squares, top) / top)
    mean = top * math.exp(total(logs) / max(how_many(seen), 1e-9 * entries(squares)))
    return xp.where(seen, squares, mean)
