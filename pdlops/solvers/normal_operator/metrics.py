"""Preconditioners of the form M = sum of w_i D_i, where D_i stands for K_i* K_i of the i-th term.

The D_i are chosen so that M is cheap to invert, whatever the weights w_i are.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, epsilon, inner, largest, moved, norm, real_part, type_of
from pdlops._arrays.real import flat, unflat
from pdlops.operators.stacked import Part, joined
from pdlops.solvers import dense
from pdlops.solvers.normal_operator.low_rank import LowRank, Span
from pdlops.solvers.normal_operator.symbols import Diagonalization
from pdlops.solvers.problem import PerTerm


class Inverse(NamedTuple):
    """The inverse of a metric, for one set of weights."""

    apply: Callable[[Array], Array]
    tau: float | Array = 1.0
    """The same as the steps of a prox, where the metric is diagonal."""


class Metric(ABC):
    """What an iteration needs of M. Each D_i is at least K_i* K_i, or nearly so."""

    name: str
    """What `Result.method` calls it; empty for a multiple of the identity."""
    gains: PerTerm[float]
    """For each term, roughly the largest factor by which its operator stretches."""
    is_bound = False
    """Whether every D_i is known to be at least K_i* K_i. If not, the iteration checks."""
    is_diagonal = False
    """Whether the primal term can keep its prox. If not, it gets a dual variable."""
    is_factorized = False
    """Whether new weights cost many steps' time."""
    is_spectral = False
    """Whether it is diagonal in the basis of a fast transform."""
    is_low_rank = False
    """Whether the operator is approximated by a few singular vectors."""
    exact: PerTerm[bool] | None = None
    """For each term, whether its D is known to be K* K itself; None if none is."""
    row_steps: float | Array = 1.0
    """The fidelity's dual steps over its weight; its D then stands for K* (row_steps K)."""

    @abstractmethod
    def inverse(self, weights: PerTerm[float]) -> Inverse:
        """Return the inverse of M."""

    def doubting(self, weights: PerTerm[float], doubt: float) -> PerTerm[float]:
        """Return the weights, with those of the D_i that are not `exact` times ``doubt``."""
        exact = self.exact or weights.each(lambda _: False)
        return weights.each(lambda weight, is_exact: weight if is_exact else doubt * weight, exact)

    @abstractmethod
    def squares(self, x: Array) -> PerTerm[float]:
        """Return <x, D_i x> for each term."""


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


class Spectral(Metric):
    """All D_i are diagonal in one basis."""

    is_spectral = True

    def __init__(self, terms: PerTerm[Diagonalization], domain: Array, *, is_bound: bool) -> None:
        self.basis, self.domain, self.is_bound = terms.data.basis.on(domain), domain, is_bound
        self.name = f"a spectral preconditioner in {self.basis.name}"
        self.gains = terms.each(lambda term: term.gain)
        self._symbols = terms.each(
            lambda term: (
                term.symbol if isinstance(term.symbol, float) else moved(term.symbol, domain)
            )
        )

    def reciprocal(self, weights: PerTerm[float]) -> tuple[Array, float]:
        """Return the eigenvalues of the inverse, as an array times a number."""
        shares = [w * gain**2 for w, gain in zip(weights, self.gains, strict=True)]
        top = max(shares)
        # Rounding errors along a direction that no term sees must not be divided by zero.
        least = epsilon(self.domain) ** 0.75
        terms = zip(shares, self._symbols, strict=True)
        return 1 / sum(share / top * (symbol + least) for share, symbol in terms if share), 1 / top

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        basis, domain, (factors, scale) = self.basis, self.domain, self.reciprocal(weights)

        def apply(g: Array) -> Array:
            coefficients = basis.forward(g)
            coefficients *= factors
            coefficients *= scale
            return basis.back(coefficients, domain)

        return Inverse(apply)

    def squares(self, x: Array) -> PerTerm[float]:
        c = self.basis.forward(x)
        return self.gains.each(lambda gain, symbol: gain**2 * inner(c, symbol * c), self._symbols)


class Woodbury(Metric):
    """Adds a matrix of low rank to the fidelity's D in another metric."""

    is_factorized = is_low_rank = True

    def __init__(self, base: Diagonal | Spectral, term: LowRank) -> None:
        vectors = [w * row for w, row in zip(term.weights.tolist(), term.rows, strict=True)]
        self.base, self.name = base, f"a preconditioner of rank {len(vectors)}"
        self.gains = replace(base.gains, data=math.hypot(base.gains.data, max(map(norm, vectors))))
        self.exact = base.exact and replace(base.exact, data=False)
        self._span = Span(0 * self._forward(vectors[0]))
        for vector in vectors:
            self._span.append(self._forward(vector))

    def _forward(self, x: Array) -> Array:
        return self.base.basis.forward(x) if isinstance(self.base, Spectral) else x

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        base, span, forward = self.base, self._span, self._forward
        if isinstance(base, Spectral):
            eigenvalues, scale = base.reciprocal(weights)
            factors = scale * (eigenvalues + 0 * real_part(span.template))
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


class Exact(Metric):
    """Each D_i is K_i* K_i, and their sum is factorized. With it PDHG is ADMM."""

    name = "an exact preconditioner"
    is_bound = is_factorized = True

    def __init__(
        self, matrices: PerTerm[dense.Matrix], unseen: NDArray, domain: Array, rounding: float
    ) -> None:
        """``unseen`` spans the directions that no matrix sees, along which x must not move."""
        self.domain, self.matrices = domain, matrices
        self._unseen, self._rounding = unseen, rounding
        self.exact = matrices.each(lambda _: True)
        self._grams = self.matrices.each(lambda matrix: matrix.T @ matrix)
        self.gains = self._grams.each(
            lambda gram: float(np.sqrt((gram * gram).sum() / (gram.trace() or 1))) or 1.0
        )

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        stack = [w**0.5 * each for w, each in zip(weights, self.matrices, strict=True) if w]
        gram = np.sum(
            [w * dense.full(each) for w, each in zip(weights, self._grams, strict=True)], axis=0
        )
        if self._rounding > 1e-10:  # errors in the slope must not outgrow the step that made them
            ridge = (100 * self._rounding) ** 2 * np.diagonal(gram)
            stack, gram = [*stack, np.diag(np.sqrt(ridge))], gram + np.diag(ridge)
        solver, domain, unseen = dense.NormalSolver(stack, gram), self.domain, self._unseen

        def apply(g: Array) -> Array:
            x = solver(flat(g))
            return unflat(x - unseen @ (x @ unseen) if unseen.size else x, domain)

        return Inverse(apply)

    def squares(self, x: Array) -> PerTerm[float]:
        values = flat(x)
        return self.matrices.each(lambda matrix: norm(matrix @ values) ** 2)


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
