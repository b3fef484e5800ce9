"""Constraints on the misfit."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pdlops._arrays import (
    Array,
    epsilon,
    how_many,
    inner,
    largest,
    namespace,
    norm,
    quotient,
    total,
)
from pdlops._arrays.real import per_entry
from pdlops._input import checks
from pdlops.functionals.base import Functional, indicator_value
from pdlops.functionals.elementwise import clip_magnitude, soft_threshold
from pdlops.functionals.forms import Ellipsoid
from pdlops.functionals.pieces import Piece, every, lengths, of_extras, picked, places, selection
from pdlops.functionals.simplex import project_simplex


class Ball(Functional):
    """The constraint ``misfit(r) <= radius``."""

    indicator = True

    def __init__(self, radius: float) -> None:
        self.radius = checks.number(radius, "The radius")

    def misfit(self, r: Array) -> float:
        """Return the quantity that the radius bounds."""
        raise NotImplementedError

    def __call__(self, x: Array) -> float:
        return indicator_value(self._violation(x, 0.0), x)

    def _violation(self, x: Array, scale: float) -> float:
        if not self.radius:
            return super()._violation(x, scale)
        return max(self.misfit(x) / self.radius - 1, 0.0)


class L2Ball(Ball):
    r"""The Morozov constraint :math:`\|w \circ r\|_2 \le \delta`; equality for radius 0.

    ``delta=d`` is short for ``fidelity=L2Ball(d)``.

    Parameters
    ----------
    radius : float
        The bound :math:`\delta`.
    weights : float or array
        One over the noise level of each sample. A zero or a mask ignores the sample.

    Examples
    --------
    >>> L2Ball(1.0).prox(np.array([3.0, 4.0]), 1.0)
    array([0.6, 0.8])
    """

    separable = True

    def __init__(self, radius: float, *, weights: ArrayLike = 1.0) -> None:
        super().__init__(radius)
        if np.ma.isMA(weights):
            weights = np.ma.filled(weights, 0)
        self.weights = checks.numbers(weights, "weights", positive=np.ndim(weights) == 0)

    def misfit(self, r: Array) -> float:
        uniform = isinstance(self.weights, float)
        return self.weights * norm(r) if uniform else norm(self.weights * r)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self.prox_conjugate(x / tau, 1 / tau)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        if not self.radius:
            if isinstance(self.weights, float):
                return v
            return namespace(v).where(self.weights > 0, v, 0)
        if isinstance(self.weights, float) and isinstance(sigma, int | float):
            size, threshold = norm(v), sigma * self.radius / self.weights
            return v * (1 - threshold / size if size > threshold else 0.0)
        squares = self._multiplier(v, sigma) * self.weights**2
        return v * (squares / (squares + sigma))

    def _multiplier(self, v: Array, sigma: float | Array) -> float:
        """Solve || w v / (sigma + mu w^2) || = radius for mu >= 0.

        The reciprocal of the left side is concave in mu, so Newton's method rises to the root.
        """
        pull, squares, mu = self.weights * abs(v) / self.radius, self.weights**2, 0.0
        for _ in range(100):
            spread = sigma + mu * squares
            terms = pull / spread
            size = norm(terms)
            if size <= 1 + 4 * epsilon(terms):
                break
            terms = terms / size
            rise = (size - 1) / inner(terms, terms * squares / spread)
            if mu + rise == mu:
                break
            mu += rise
        return mu

    def conjugate(self, p: Array) -> float:
        if isinstance(self.weights, float):
            return self.radius * norm(p) / self.weights
        if how_many((self.weights == 0) & (p != 0)):
            return math.inf
        return self.radius * norm(quotient(p, self.weights))

    def _to_bind(self) -> tuple[float | Array]:
        return (self.weights,)

    def _form(self) -> Ellipsoid:
        return Ellipsoid(self.radius, self.weights)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        weights = per_entry(self.weights, like).ravel()
        seen = np.flatnonzero(weights)
        if self.radius:
            yield lengths("cones", like, seen[None], weights[seen] / self.radius, 1.0)
        else:
            yield picked("zeros", like, seen[:, None])

    def _on_samples(self, valid: Array) -> Functional:
        if isinstance(self.weights, float):
            return self
        # The other samples' weights are free. Equal weights keep the ball a plain one.
        restricted, most = copy.copy(self), largest(self.weights * valid)
        weights = self.weights * valid + most * (1 - valid)
        restricted.weights = most if largest(most - weights) == 0 else weights
        return restricted

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        bound.weights = checks.parameter(self.weights, like, "weights")
        return bound


class L1Ball(Ball):
    r"""The constraint :math:`\|r\|_1 \le` ``radius``, for noise with outliers.

    As the fidelity of a run with ``delta="tuned"`` it needs no radius, and gets the one that best
    predicts held-out samples.

    References
    ----------
    Nikolova, "A variational approach to remove outliers and impulse noise", Journal of
    Mathematical Imaging and Vision 20, 2004.

    Examples
    --------
    >>> L1Ball(2.0).prox(np.array([3.0, -2.0, 1.0]), 1.0)
    array([ 1.5, -0.5,  0. ])
    >>> import pdlops
    >>> y = np.repeat([0.0, 1.0], 100)
    >>> y[::17] = 9.0
    >>> r = pdlops.solve(np.eye(200), y, pdlops.TV(200), fidelity=L1Ball(), delta="tuned")
    >>> round(float(r.x.max()), 1)
    1.0
    """

    def __init__(self, radius: float | None = None) -> None:
        self._is_tuned = radius is None
        if radius is not None:
            super().__init__(radius)

    def bind(self, like: Array) -> Functional:
        if not hasattr(self, "radius"):
            raise ValueError(
                'L1Ball() has no radius. Give it one, or pass it as fidelity with delta="tuned".'
            )
        return super().bind(like)

    def _chose_radius(self) -> bool:
        return self._is_tuned

    def misfit(self, r: Array) -> float:
        return total(abs(r))

    def prox(self, x: Array, tau: float | Array) -> Array:
        sizes = abs(x)
        if total(sizes) <= self.radius:
            return x
        return x * quotient(project_simplex(sizes, None, self.radius), sizes)

    def conjugate(self, p: Array) -> float:
        return self.radius * largest(abs(p))

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        """|u| <= radius e for each entry, with sum e <= 1."""
        if not self.radius:
            yield every("zeros", like)
            return
        cones = lengths("cones", like, places(like), 1 / self.radius)
        count, width = cones.constant.shape
        entry, is_head = np.indices((count, width))[0], np.arange(width) == 0
        yield replace(cones, T=selection(count, entry, is_head))
        yield of_extras("cones", like, -np.ones((1, count)), 1.0)


class LinfBall(Ball):
    r"""The constraint :math:`\max_i |r_i| \le` ``radius``, for bounded noise or quantization.

    Examples
    --------
    >>> LinfBall(2.0).prox(np.array([3.0, -1.0]), 1.0)
    array([ 2., -1.])
    """

    separable = True

    def misfit(self, r: Array) -> float:
        return largest(abs(r))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return clip_magnitude(x, self.radius)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return soft_threshold(v, sigma * self.radius)

    def conjugate(self, p: Array) -> float:
        return self.radius * total(abs(p))

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        if self.radius:
            yield lengths("cones", like, places(like), 1 / self.radius, 1.0)
        else:
            yield every("zeros", like)
