"""Diagonal models: one step for all unknowns, or one for each."""

import math

from pdlops._arrays import (
    Array,
    inner,
    largest,
)
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.norm import norm_bound
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm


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
