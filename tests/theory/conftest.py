"""Random problems whose source element is known by construction, without any solver."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest

import pdlops
from pdlops import theory


@dataclass
class Planted:
    K: np.ndarray
    x: np.ndarray
    v: np.ndarray
    reg: Any
    smooth: Any
    rng: np.random.Generator
    source: theory.Source = field(init=False)

    def __post_init__(self):
        self.source = theory.source_element(
            self.K, self.x, self.reg, smooth=self.smooth, v0=self.v, tol=1e-10, niter=0
        )

    def like(self, array):
        values = self.rng.standard_normal(array.shape)
        if np.iscomplexobj(array):
            values = values + 1j * self.rng.standard_normal(array.shape)
        return values

    def noisy(self):
        """Data and their noise level. The noise is white, or along or against v, its worst case."""
        exact = self.K @ self.x
        noise = (self.like(exact), self.v, -self.v)[self.rng.integers(3)]
        delta = np.linalg.norm(exact) * 10 ** self.rng.uniform(-4, 0)
        return exact + noise * (delta / np.linalg.norm(noise)), delta

    def start(self):
        """The origin, or a point at any distance from the solution."""
        if self.rng.random() < 0.3:
            return {}
        near = 10 ** self.rng.uniform(-3, 0.5, size=2)
        return {
            "x0": self.reg.project(self.x + near[0] * self.like(self.x)),
            "v0": self.v + near[1] * abs(self.v).max() * self.like(self.v),
        }


@pytest.fixture
def plant():
    def make(seed, reg, *, smooth=None, size=6, dtype=float):
        rng = np.random.default_rng(seed)

        def normal(*shape):
            values = rng.standard_normal(shape)
            return values + 1j * rng.standard_normal(shape) if dtype is complex else values

        # z - prox(z) is a subgradient at prox(z); a rank-one change of K makes it -K* v.
        z = 2 * normal(size)
        z[0] += 4
        x = reg.bind(z).prox(z, 1.0)
        slope = z - x + (0 if smooth is None else smooth.grad(x))
        rows, unit = rng.integers(2, 10), 10 ** rng.uniform(-2, 2)
        K, v = unit * normal(rows, size), normal(rows) / unit
        K -= np.outer(v, (K.conj().T @ v + slope).conj()) / np.vdot(v, v).real
        return Planted(K, x, v, reg, smooth, rng)

    return make


@pytest.fixture
def sparse():
    """A small compressed-sensing problem that the l1 norm solves exactly: K, x, source."""
    K = np.random.default_rng(3).standard_normal((14, 20))
    x = np.zeros(20)
    x[[2, 9, 15]] = 3.0, -1.0, 2.0
    return K, x, theory.source_element(K, x, pdlops.L1(), tol=1e-10)
