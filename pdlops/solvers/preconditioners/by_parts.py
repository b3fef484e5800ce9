"""A metric for each of several unknowns."""

import math
from collections.abc import Sequence

from pdlops._arrays import Array, real_part, type_of
from pdlops.operators.stacked import Part, joined
from pdlops.solvers.preconditioners.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm


class ByParts(Metric):
    """Block diagonal. A term that reads k unknowns counts k times in each, which bounds its K* K.

    A part whose metric is not diagonal must have no primal term.
    """

    is_diagonal = True

    def __init__(
        self, parts: Sequence[Part], metrics: Sequence[Metric], counts: PerTerm[int], domain: Array
    ) -> None:
        self.parts, self.metrics, self.counts, self.domain = parts, metrics, counts, domain
        names = sorted({metric.name for metric in metrics} - {""})
        self.name = "a step size for each unknown" + (f" ({'; '.join(names)})" if names else "")
        self.is_bound = all(metric.is_bound for metric in metrics)
        self.gains = counts.each(lambda _, *gains: math.hypot(*gains), *(m.gains for m in metrics))

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        counted = weights.each(lambda weight, count: weight * count, self.counts)
        pairs = [(p, m.inverse(counted)) for p, m in zip(self.parts, self.metrics, strict=True)]
        tau = joined([0 * real_part(part.of(self.domain)) + inverse.tau for part, inverse in pairs])
        return Inverse(
            lambda g: joined([each.apply(p.of(g)) for p, each in pairs], type_of(g)), tau
        )

    def squares(self, x: Array) -> PerTerm[float]:
        table = [m.squares(part.of(x)) for part, m in zip(self.parts, self.metrics, strict=True)]
        return self.counts.each(lambda count, *squares: count * sum(squares), *table)
