"""A metric for each of several unknowns."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pdlops._arrays import Array, real_part, type_of
from pdlops.operators.stacked import Part, joined
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm


class ByParts(Metric):
    """Block diagonal. A term that reads k unknowns counts k times in each, which bounds its K* K.

    A part whose metric is not diagonal must have no primal term. ``has_prox`` says which have one,
    and ``is_held`` which any regularizer reads.
    """

    is_diagonal = True

    def __init__(
        self,
        parts: Sequence[Part],
        metrics: Sequence[Metric],
        counts: PerTerm[int],
        domain: Array,
        has_prox: Sequence[bool],
        is_held: Sequence[bool],
    ) -> None:
        self.parts, self.metrics, self.counts, self.domain = parts, metrics, counts, domain
        names = sorted({metric.name for metric in metrics} - {""})
        self.name = "a step size for each unknown" + (f" ({'; '.join(names)})" if names else "")
        self.is_bound = all(metric.is_bound for metric in metrics)
        self._has_prox = has_prox
        # The gains relate the data to the regularizers, so a free part's units must not enter.
        held = [metric for metric, own in zip(metrics, is_held, strict=True) if own] or metrics
        self.gains = counts.each(lambda _, *gains: math.hypot(*gains), *(m.gains for m in held))
        unknown = counts.each(lambda _: False)
        self.exact = counts.each(
            lambda count, *exact: count == 1 and all(exact), *(m.exact or unknown for m in metrics)
        )

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        counted = weights.each(lambda weight, count: weight * count, self.counts)
        pairs = [
            (part, metric.inverse(counted if has_prox else replace(counted, primal=0.0)))
            for part, metric, has_prox in zip(self.parts, self.metrics, self._has_prox, strict=True)
        ]
        tau = joined([0 * real_part(part.of(self.domain)) + inverse.tau for part, inverse in pairs])
        return Inverse(
            lambda g: joined([each.apply(p.of(g)) for p, each in pairs], type_of(g)), tau
        )

    def squares(self, x: Array) -> PerTerm[float]:
        table = [m.squares(part.of(x)) for part, m in zip(self.parts, self.metrics, strict=True)]
        return self.counts.each(lambda count, *squares: count * sum(squares), *table)
