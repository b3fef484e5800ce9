"""A model of low rank, for smoothing kernels whose singular values fall fast."""

import math
from dataclasses import replace

import numpy as np

from pdlops._arrays import Array, entries, norm, random_signs, real_part
from pdlops.operators.linear_map import LinearMap
from pdlops.solvers.normal_operator.diagonal import Diagonal
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.normal_operator.span import Span
from pdlops.solvers.normal_operator.spectral import Spectral
from pdlops.solvers.problem import PerTerm

_MOST_VECTORS, _MOST_ENTRIES = 96, 5e7


def leading_part(linear: LinearMap, depth: float) -> tuple[list[Array], float]:
    """Return vectors w and a number t with K* K about sum w w* + t I, and no more than that.

    The w are K* u for the left vectors u of the Golub-Kahan process, which runs until t has
    fallen to ``depth`` times the squared norm of K.
    """
    left, right, top = Span(linear.range), Span(linear.domain), 0.0
    vectors: list[Array] = []
    v, sizes = random_signs(linear.domain, 15), [0.0]
    most = min(_MOST_VECTORS, int(_MOST_ENTRIES / (entries(v) + entries(linear.range))))
    depth = max(depth, linear.rounding**0.6)  # below which Woodbury's identity loses all digits
    while len(vectors) < max(most, 4):
        right.append(v := v / norm(v))
        u = left.orthogonalized(linear.forward(v))[0]
        if (alpha := norm(u)) <= 100 * linear.rounding * top:
            return vectors, depth * top**2
        left.append(u := u / alpha)
        vectors.append(linear.adjoint(u))
        v = right.orthogonalized(vectors[-1])[0]
        sizes.append(alpha + norm(v))
        top = max(top, norm(vectors[-1]))
        if max(sizes[-2:]) ** 2 <= depth * top**2 or norm(v) <= 100 * linear.rounding * top:
            break
    return vectors, max(sizes[-1] ** 2, depth * top**2)


class LowRank(Metric):
    """Adds sum w w* to the fidelity's model in another metric; inverted by Woodbury's identity."""

    is_factorized = is_low_rank = True
    misfit = 0.0

    def __init__(self, base: Diagonal | Spectral, vectors: list[Array]) -> None:
        self.base, self.name = base, f"a preconditioner of rank {len(vectors)}"
        self.gains = replace(base.gains, data=math.hypot(base.gains.data, max(map(norm, vectors))))
        self.exact = base.exact and replace(base.exact, data=False)
        self._span = Span(0 * self._forward(vectors[0]))
        for vector in vectors:
            self._span.append(self._forward(vector))

    def _forward(self, x: Array) -> Array:
        return self.base.basis.forward(x) if isinstance(self.base, Spectral) else x

    def leading_vectors(self) -> list[Array]:
        base, span = self.base, self._span
        vectors = [span.combined(unit) for unit in np.eye(len(span))]
        if isinstance(base, Spectral):
            return [base.basis.back(vector, base.domain) for vector in vectors]
        return vectors

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        base, span, forward = self.base, self._span, self._forward
        if isinstance(base, Spectral):
            shape, scale = base.reciprocal(weights)
            factors = scale * (shape + 0 * real_part(span.template))
        else:
            factors = base.inverse(weights).tau
        values, vectors = np.linalg.eigh(span.gram(factors))
        shrinkage = 1 / (1 / weights.data + np.maximum(values, 0))

        def apply(g: Array) -> Array:
            rough = factors * forward(g)
            x = rough - factors * span.combined(
                vectors @ (shrinkage * (span.products(rough) @ vectors))
            )
            return base.basis.back(x, base.domain) if isinstance(base, Spectral) else x

        return Inverse(apply)

    def squares(self, x: Array) -> PerTerm[float]:
        squares, leading = self.base.squares(x), norm(self._span.products(self._forward(x)))
        return replace(squares, data=squares.data + leading**2)
