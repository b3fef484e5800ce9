"""The specialists that no package offers, written as their users would write them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from harness import Solver, distance
from scipy import fft
from scipy.optimize import brentq

Array = np.ndarray
RELAXATION = 1.8


def golub_kahan(Op: Any, y: Array, delta: float, tol: float = 1e-6) -> tuple[Array, int]:
    """Return the least-norm x with a residual of delta, and the number of products taken.

    This is hybrid LSQR with full reorthogonalization. Each step finds the Tikhonov weight on the
    bidiagonal problem, and the run ends when the relative duality gap is within tol.
    """

    def extend(basis: list[Array], vector: Array) -> float:
        if basis:
            rows = np.array(basis)
            vector = vector - rows @ vector @ rows
            vector -= rows @ vector @ rows
        length = float(np.linalg.norm(vector))
        basis.append(vector / length)
        return length

    def excess(log_weight: float, squares: Array, data: Array) -> float:
        return np.linalg.norm(data / (1 + squares / np.exp(log_weight))) - delta

    U: list[Array] = []
    V: list[Array] = []
    betas, alphas = [extend(U, y)], [extend(V, Op.rmatvec(U[0]))]
    for k in range(1, y.size + 1):
        betas.append(extend(U, Op.matvec(V[-1])))
        alphas.append(extend(V, Op.rmatvec(U[-1])))
        B = np.eye(k + 1, k) * alphas[:k] + np.eye(k + 1, k, -1) * betas[1:]
        left, values, right = np.linalg.svd(B)
        data = betas[0] * left[0]
        if abs(data[-1]) >= delta:
            continue
        weight = np.exp(brentq(excess, -100, 50, (np.append(values**2, 0), data)))
        z = values * data[:-1] / (values**2 + weight) @ right
        if (alphas[-1] * betas[-1] * z[-1] / weight) ** 2 <= tol * (z @ z):
            return z @ np.array(V[:k]), 2 * k + 1
    raise RuntimeError("the bidiagonalization has not converged")


def gradient(x: Array, axes: tuple[int, ...]) -> Array:
    """Forward differences along these axes."""
    slopes = np.zeros((len(axes), *x.shape))
    for part, axis in zip(slopes, axes, strict=True):
        lines = x.swapaxes(0, axis)
        np.subtract(lines[1:], lines[:-1], out=part.swapaxes(0, axis)[:-1])
    return slopes


def gradient_adjoint(p: Array, axes: tuple[int, ...]) -> Array:
    """For fields that are zero at the far edges, like those of `gradient`."""
    x = -p.sum(axis=0)
    for part, axis in zip(p, axes, strict=True):
        x.swapaxes(0, axis)[1:] += part.swapaxes(0, axis)[:-1]
    return x


def clip_lengths(p: Array, limit: float) -> Array:
    return p * (limit / np.maximum(np.sqrt(np.einsum("i...,i...", p, p)), limit))


def dct(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    return fft.dctn(x, axes=axes, norm="ortho", workers=-1)


def inverse_dct(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    return fft.idctn(x, axes=axes, norm="ortho", workers=-1)


@dataclass(frozen=True, eq=False)
class DiagonalFit:
    """A misfit ``||gains * forward(x) - data||``, in a basis that diagonalizes the gradient too.

    The regularizer is TV along ``axes``, plus a term that has the prox ``own``, if there is one.
    """

    gains: Array
    data: Array
    axes: tuple[int, ...]
    own: Callable[[Array, float], Array] | None = None
    forward: Callable[[Array], Array] = dct
    inverse: Callable[[Array], Array] = inverse_dct

    def admm(
        self, weight: float, rho: float, own_rho: float = 0.0, *, delta: float | None = None
    ) -> Iterator[tuple[Array, float]]:
        """Minimize misfit^2 / (2 weight) + the regularizer, and yield each x and the weight.

        With ``delta``, each step changes the weight so that the misfit is delta.
        """
        shape, squares, matched = self.data.shape, self.gains**2, self.gains * self.data
        places = np.indices(shape, sparse=True)
        laplacian = sum(2 - 2 * np.cos(np.pi * places[a] / shape[a]) for a in self.axes)
        penalties = rho * laplacian + own_rho
        base, scaling = matched / weight, 1 / (squares / weight + penalties)
        z, u = np.zeros((2, len(self.axes), *shape))
        s, t = np.zeros((2, *shape))
        while True:
            right = rho * gradient_adjoint(z - u, self.axes)
            right = self.forward(right + own_rho * (s - t) if self.own else right)
            if delta:
                weight = self._weight_for(delta, weight, right, penalties)
                base, scaling = matched / weight, 1 / (squares / weight + penalties)
            x = self.inverse((base + right) * scaling)
            shifted = z + RELAXATION * (gradient(x, self.axes) - z)
            shifted += u
            u = clip_lengths(shifted, 1 / rho)
            z = shifted - u
            if self.own:
                shifted = s + RELAXATION * (x - s) + t
                s = self.own(shifted, 1 / own_rho)
                t = shifted - s
            yield s if self.own else x, weight

    def _weight_for(self, delta: float, weight: float, right: Array, penalties: Array) -> float:
        """Take a Newton step on 1 / misfit as a function of 1 / weight, which is concave."""
        denominators = self.gains**2 / weight + penalties
        parts = ((self.gains * right - penalties * self.data) / denominators) ** 2
        misfit, slope = np.sqrt(parts.sum()), np.sum(parts * self.gains**2 / denominators)
        return 1 / max(1 / weight + (misfit / delta - 1) * misfit**2 / slope, 0.5 / weight)

    def solver(self, weight: float, *penalties: float) -> Solver:
        return lambda observe: [observe(x) for x, _ in self.admm(weight, *penalties)]


def settled(iterates: Iterator[tuple[Array, float]], every: int, tol: float) -> tuple[Array, float]:
    """Return the first x, with its weight, that has moved less than tol in so many steps."""
    earlier = None
    for step, (x, weight) in enumerate(iterates):
        if step % every == 0:
            if earlier is not None and distance(earlier, x) < tol:
                return x, weight
            earlier = x.copy()
        if step > 100 * every:
            break
    raise RuntimeError("the reference run has not settled")
