"""What the iteration needs from a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from pdlops._arrays import Array
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.problem import PerTerm


class Inverse(NamedTuple):
    """The inverse of a metric, for one set of weights."""

    apply: Callable[[Array], Array]
    tau: float | Array = 1.0
    """The same as the steps of a prox, where the metric is diagonal."""


class Gram(NamedTuple):
    """K* K as gain^2 times a symbol of at most 1, on the diagonal in some basis."""

    basis: Basis | None
    """None if that is the diagonal of K* K itself."""
    symbol: float | Array
    gain: float
    misfit: float = 0.0
    """The share of K* K that this leaves unexplained."""

    @property
    def is_exact(self) -> bool:
        return not self.misfit


class Metric(ABC):
    """M = sum of w_i D_i, where D_i models K_i* K_i from above, or nearly so."""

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
    """Whether the operator is modelled by a few singular vectors."""
    misfit = 1.0
    """The share of K* K that the fidelity's model leaves unexplained, if that was measured."""
    exact: PerTerm[bool] | None = None
    """For each term, whether its model is known to be K* K itself; None if none is."""
    gram: Gram | None = None
    """The model of the fidelity's operator, if a basis fits it."""
    row_steps: float | Array = 1.0
    """The fidelity's dual steps over its weight; its D then models K* (row_steps K)."""

    def leading_vectors(self) -> list[Array]:
        """Return the w of a model of low rank, for which K* K is nearly the sum of w w*."""
        return []

    @abstractmethod
    def inverse(self, weights: PerTerm[float]) -> Inverse:
        """Return the inverse of M."""

    def doubting(self, weights: PerTerm[float], doubt: float) -> PerTerm[float]:
        """Return the weights, with those of the models that are not `exact` times ``doubt``."""
        exact = self.exact or weights.each(lambda _: False)
        return weights.each(lambda weight, is_exact: weight if is_exact else doubt * weight, exact)

    @abstractmethod
    def squares(self, x: Array) -> PerTerm[float]:
        """Return <x, D_i x> for each term."""
