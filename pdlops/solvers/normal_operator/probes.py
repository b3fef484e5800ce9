"""What a few products with random signs tell about an operator."""

import math

from pdlops._arrays import Array, how_many, inner, largest, namespace, norm, random_signs, total
from pdlops.operators.linear_map import LinearMap

# The variance of log(a^2 + b^2) for two normal numbers, and what unequal lines must add to it.
_CHANCE_SPREAD, _UNEVEN_SPREAD = math.pi**2 / 6, 2.5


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
        self.uneven_rows = _is_uneven([image / unit for image in images])
        self.uneven_columns = _is_uneven(backs)

    def release(self) -> None:
        """Free the vectors, which are four times the size of the unknown."""
        self.inputs, self.outputs = [], []


def _length(arrays: list[Array]) -> float:
    return math.hypot(*map(norm, arrays))


def _is_uneven(samples: list[Array]) -> bool:
    """Tell whether the sizes of the entries that are not zero vary by more than chance."""
    squares = sum(abs(each) ** 2 for each in samples)
    xp, top, count = namespace(squares), largest(squares), how_many(squares > 0)
    if not count:
        return False
    logs = xp.log(xp.where(squares > 0, squares, top)) - math.log(top)
    return inner(logs, logs) / count - (total(logs) / count) ** 2 > _CHANCE_SPREAD + _UNEVEN_SPREAD
