"""The quadratic form of a positive semidefinite matrix or operator."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from pdlops._arrays import Array, epsilon, inner, is_complex, norm, real_part, size_of, to_host
from pdlops._arrays import like as made_like
from pdlops._input.protocols import OperatorLike
from pdlops.functionals.base import Functional, built_in_class
from pdlops.functionals.elementwise import SquaredL2
from pdlops.functionals.forms import Hessian
from pdlops.functionals.pieces import Piece
from pdlops.operators.semidefinite import Semidefinite, semidefinite


class Quadratic(Functional):
    r"""The quadratic form :math:`\frac{1}{2} \langle x, Q x \rangle`, on x in C order.

    With Q the inverse of a covariance it is a Gaussian prior, and ``Quadratic(Q).around(mean)`` has
    a mean. It also serves as a fidelity, for Gaussian noise of that covariance.

    Q is checked at once. A matrix is factorized unless it is sparse with a wide band. Otherwise
    Lanczos' method bounds the eigenvalues, in up to some thousand products, with a chance of error
    of one in a million. Where that shows Q to be definite, the gap of `solve` is a proven bound.

    Parameters
    ----------
    Q : matrix or operator
        Symmetric, or Hermitian, and positive semidefinite. Its products are taken in NumPy.

    References
    ----------
    Tarantola, "Inverse Problem Theory and Methods for Model Parameter Estimation", SIAM, 2005.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> prior = pdlops.Quadratic([[2.0, -1.0], [-1.0, 2.0]])
    >>> prior(np.array([1.0, 1.0]))
    1.0
    >>> pdlops.solve([[1.0, 0.0]], [3.0], prior, delta=1.0).x.round(3)
    array([2., 1.])
    """

    def __init__(self, Q: OperatorLike | Semidefinite) -> None:
        self._Q = Q if isinstance(Q, Semidefinite) else semidefinite(Q, "Q")
        self._set(1.0, 0.0)

    def _set(self, factor: float, shift: float) -> "Quadratic":
        """Make it the form of factor (Q - shift I)."""
        self._factor, self._shift = factor, shift
        self.strong_convexity = factor * (self._Q.lowest - shift)
        self.lipschitz = factor * (self._Q.highest - shift)
        return self

    def _product(self, x: NDArray) -> NDArray:
        image = self._Q.product(x)
        image = image if is_complex(x) else image.real
        return self._factor * (image - self._shift * x if self._shift else image)

    def _applied(self, function: Callable[[NDArray], NDArray], x: Array) -> Array:
        result = function(to_host(self._fitted(x)).ravel())
        return made_like((result if is_complex(x) else real_part(result)).reshape(x.shape), x)

    def _fitted(self, x: Array) -> Array:
        if size_of(x) != self._Q.size:
            raise ValueError(
                f"Q has {self._Q.size} columns, but acts on an array of shape {tuple(x.shape)}. "
                "Give it a row and a column for each entry, in C order."
            )
        return x

    def __call__(self, x: Array) -> float:
        return max(inner(x, self.grad(x)) / 2, 0.0)

    def grad(self, x: Array) -> Array:
        return self._applied(self._product, x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self._applied(lambda flat: self._solved(flat, 1.0, float(tau)), x)

    def _solved(self, x: NDArray, a: float, b: float) -> NDArray:
        """Return the inverse of a I + b times the Hessian, applied to x."""
        if isinstance(self._Q.stored, np.ndarray) and (is_complex(x) or not self._Q.is_complex):
            values, vectors = self._eigen()
            return vectors @ ((x @ vectors.conj()) / (a + b * values))
        x = x.astype(np.result_type(x, float))
        system = LinearOperator(
            (x.size,) * 2, lambda u: a * u + b * self._product(u), dtype=x.dtype
        )
        return cg(system, x, rtol=100 * epsilon(x))[0]

    def _eigen(self) -> tuple[NDArray, NDArray]:
        values, vectors = self._Q.eigen
        return self._factor * np.maximum(values - self._shift, 0), vectors

    def conjugate(self, p: Array) -> float:
        if not self.strong_convexity:
            return math.nan if norm(p) else 0.0
        # What the solve leaves is added at the least curvature, so that this is never too low.
        x = self._applied(lambda flat: self._solved(flat, 0.0, 1.0), p)
        left = p - self.grad(x)
        return inner(p + left, x) / 2 + norm(left) ** 2 / (2 * self.strong_convexity)

    def bind(self, like: Array) -> Functional:
        self._fitted(like)
        return self

    def _form(self) -> Hessian:
        Q = self._Q
        diagonal = None if Q.diagonal is None else Q.diagonal - self._shift
        inverse = Q.inverse and (lambda x: self._applied(Q.inverse, x))  # type: ignore[arg-type]
        return Hessian(diagonal, inverse, isinstance(Q.stored, np.ndarray)).times(self._factor)

    def _parted(self) -> tuple[Functional | None, Functional]:
        """Return the largest multiple of ||x||^2 that it is known to hold, if any, and the rest."""
        least = self.strong_convexity
        rest = copy.copy(self)._set(self._factor, self._Q.lowest)
        return SquaredL2(weights=least) if least else None, rest

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        values, vectors = self._eigen()
        root: Any = (np.sqrt(factor * values) * vectors).conj().T[values > 0]
        if is_complex(like):
            root = np.kron(root.real, np.eye(2)) + np.kron(root.imag, [[0, -1], [1, 0]])
        elif is_complex(root):
            root = np.vstack([root.real, root.imag])
        yield Piece("squares", scipy.sparse.csr_array(root), np.zeros((len(root), 1)))

    def _spans_ranks(self) -> bool:
        return False

    def _times(self, factor: float) -> Functional:
        if not built_in_class(self):
            return super()._times(factor)
        return copy.copy(self)._set(factor * self._factor, self._shift)
