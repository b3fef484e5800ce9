"""Matrix-free problems too large to factorize, whose optimum is known by construction.

If g is a subgradient of R at x and K* v = -g, then x is optimal for y = K x - delta v / |v|. Either
x comes first and v from a sparse solve, or v comes first and x is read off g.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu
from sweep.judge import Verdict

import pdlops

norm = np.linalg.norm
FEATURES = (
    *("smooth gains", "rough gains", "hot rows", "faint rows", "column gains"),
    *("faint direction", "mask", "two frames", "baseline"),
)
# After these K has no inverse, so v must come first.
SINGULAR = {"mask", "baseline"}
FROM_X = ("TV", "TV + box", "Huber", "smoothness", "l1", "l2")
FROM_V = ("TV + l2", "weighted l1", "elastic net", "positive l2")


@dataclass
class Model:
    """K = A (I - (1 - faintness) e e*), for a sparse A and a unit vector e."""

    A: sp.csr_array
    e: np.ndarray
    faintness: float = 1.0

    def damped(self, x, factor):
        return x - (1 - factor) * self.e * (self.e @ x)

    def forward(self, x):
        return self.A @ self.damped(x, self.faintness)

    def adjoint(self, v):
        return self.damped(self.A.T @ v, self.faintness)

    def dual_for(self, g):
        """Return a v with K* v = g. Of two frames only the first is used."""
        n = len(g)
        v = splu(sp.csc_array(self.A[:n].T)).solve(self.damped(g, 1 / self.faintness))
        return np.r_[v, np.zeros(self.A.shape[0] - n)]

    def operator(self, dims, dtype):
        A, At, e = self.A.astype(dtype), self.A.T.tocsr().astype(dtype), self.e.astype(dtype)
        lost = 1 - self.faintness

        def damped(x):
            return x - lost * float(e @ x) * e if lost else x

        return pdlops.MatrixFree(
            lambda x: A @ damped(x.ravel()),
            lambda v: damped(At @ v).reshape(dims),
            dims,
            dtype=dtype,
        )


@dataclass
class Case:
    seed: int
    dims: tuple
    regularizer: str
    features: list
    dtype: type
    tol: float
    model: Model
    reg: pdlops.Functional
    value: Callable
    """R in plain NumPy, infinite outside its box."""
    y: np.ndarray
    delta: float
    best: float
    """The least objective; NaN if the problem is infeasible."""
    error: float = 0.0
    """How far rounding K and y to the case's precision may have moved it."""
    baseline: np.ndarray | None = None
    valid: np.ndarray | None = None
    weights: np.ndarray | None = None
    """Those of the ball, if the noise is uneven."""

    @property
    def feasible(self):
        return not math.isnan(self.best)

    def __str__(self):
        kind = "infeasible" if not self.feasible else "ball" if self.delta else "equality"
        words = [self.regularizer, kind, *self.features, np.dtype(self.dtype).name]
        return f"seed {self.seed}: {self.dims}, {', '.join(words)}, tol {self.tol:g}"

    def solve(self, **options):
        Op, reg = self.model.operator(self.dims, self.dtype), self.reg
        if self.baseline is not None:
            Op, reg = {"x": Op, "baseline": self.baseline.astype(self.dtype)}, {"x": reg}
        options = {"tol": self.tol, "niter": 5000, "valid": self.valid, **options}
        if self.weights is None:
            options["delta"] = self.delta
        else:
            options["fidelity"] = pdlops.L2Ball(self.delta, weights=self.weights)
        with warnings.catch_warnings(action="ignore"):
            return pdlops.solve(Op, self.y.astype(self.dtype), reg, **options)

    def judge(self, r):
        if r.reason == "stalled" and self.feasible and self.delta:
            return Verdict("false", r.message)
        if r.status == "max_iterations":
            return Verdict("unconverged", r.reason)
        if r.status != ("converged" if self.feasible else "infeasible"):
            return Verdict("false", r.message)
        if not self.feasible:
            return Verdict("right")
        x = (r.parts["x"] if r.parts else r.x).astype(float).ravel()
        fit = self.model.forward(x) + (self.baseline @ r.parts["baseline"] if r.parts else 0)
        weights = 1 if self.weights is None else self.weights
        residual = norm(weights * (fit - self.y) * (1 if self.valid is None else self.valid))
        allowed = self.delta + self.tol * (self.delta or norm(self.y))
        if residual > allowed + 10 * np.finfo(self.dtype).eps * norm(weights * self.y):
            return Verdict("false", f"the residual is {residual:.6g}, against {allowed:.6g}")
        excess = self.value(x) - self.best
        if abs(excess) > self.tol * self.best + self.error:
            return Verdict(
                "false", f"the objective is {excess / self.best / self.tol:+.3g} tol off"
            )
        return Verdict("right")


def smooth_field(rng, dims):
    """Return values that vary slowly between 0 and 1."""
    values = gaussian_filter(rng.standard_normal(dims), np.array(dims) / 6).ravel()
    return (values - values.min()) / np.ptp(values)


def draw_dims(rng):
    size, ndim = math.exp(rng.uniform(math.log(3000), math.log(20_000))), rng.choice([1, 2, 2, 3])
    sides = [round(size ** (1 / ndim) * rng.uniform(0.8, 1.25)) for _ in range(ndim - 1)]
    return (*sides, max(round(size / math.prod(sides)), math.ceil(3000 / math.prod(sides))))


def draw_model(rng, dims, features):
    n, side = math.prod(dims), rng.choice([0, 0.1, 0.2, 0.23])
    skew, mirrored = side * rng.choice([0, 0.5]), rng.random() < 0.5

    def blur(size):
        middle = np.full(size, 1 - 2 * side)
        middle[[0, -1]] += side * mirrored
        bands = np.full(size - 1, side - skew), middle, np.full(size - 1, side + skew)
        return sp.diags_array(bands, offsets=(-1, 0, 1))

    rows, columns = np.ones(n), np.ones(n)
    if "smooth gains" in features:
        rows *= rng.choice([5, 30]) ** -smooth_field(rng, dims)
    if "rough gains" in features:
        rows *= rng.choice([2, 10]) ** -rng.random(n)
    if "hot rows" in features:
        rows[rng.choice(n, rng.choice([1, 20]))] *= rng.choice([5, 100])
    if "faint rows" in features:
        rows[: n // rng.choice([2, 10])] *= rng.choice([1e-3, 1e-5])
    if "column gains" in features:
        columns *= rng.choice([5, 30]) ** -(smooth_field(rng, dims) if mirrored else rng.random(n))
    A = sp.diags_array(rows) @ reduce(sp.kron, map(blur, dims)) @ sp.diags_array(columns)
    A = sp.vstack([A, A]) if "two frames" in features else A
    e = np.ones(n) if rng.random() < 0.6 else smooth_field(rng, dims) - 0.5
    faintness = rng.choice([1e-2, 1e-4, 1e-6]) if "faint direction" in features else 1.0
    return Model(sp.csr_array(A * 10.0 ** rng.uniform(-2, 2)), e / norm(e), float(faintness))


def slopes(x, dims):
    x = x.reshape(dims)
    return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in range(len(dims))])


def slopes_adjoint(q):
    """Return D* q; q must be zero at each far edge."""
    return -sum(np.diff(each, axis=a, prepend=0) for a, each in enumerate(q)).ravel()


def tv_subgradient(rng, x, dims):
    g = slopes(x, dims)
    sizes, inside = norm(g, axis=0), slopes(rng.random(dims), dims) != 0
    slack = rng.uniform(-0.5, 0.5, g.shape) * inside
    return slopes_adjoint(np.where(sizes > 0, g / np.maximum(sizes, 1e-300), slack))


def boxed(value, x, lower, upper):
    return value if lower <= x.min() and x.max() <= upper else math.inf


def from_x(rng, name, dims):
    """Return a functional, its value, a point and a subgradient there."""
    n, terraces = math.prod(dims), np.round(4 * smooth_field(rng, dims)) / 4

    def tv(x):
        return norm(slopes(x, dims), axis=0).sum()

    if name == "TV":
        x = terraces + rng.choice([0, 100])
        return pdlops.TV(dims), tv, x, tv_subgradient(rng, x, dims)
    if name == "TV + box":
        pressure = 0.1 * rng.random(n) * (1.0 * (terraces == 1) - (terraces == 0))
        g = tv_subgradient(rng, terraces, dims) + pressure
        return pdlops.TV(dims) + pdlops.Box(0, 1), lambda x: boxed(tv(x), x, 0, 1), terraces, g
    if name == "l1":
        x = rng.standard_normal(n) * (rng.random(n) < 0.03)
        g = np.where(x != 0, np.sign(x), rng.uniform(-0.9, 0.9, n))
        return pdlops.L1(), lambda x: abs(x).sum(), x, g
    x = terraces + 0.02 * rng.standard_normal(n)
    if name == "l2":
        return pdlops.SquaredL2(), lambda x: x @ x / 2, x, x
    if name == "smoothness":
        g = slopes_adjoint(slopes(x, dims))
        return pdlops.SquaredGradient(dims), lambda x: norm(slopes(x, dims)) ** 2 / 2, x, g

    def huber(x):
        sizes = norm(slopes(x, dims), axis=0)
        return np.where(sizes < 0.05, sizes**2 / 0.1, sizes - 0.025).sum()

    g = slopes_adjoint(slopes(x, dims) / np.maximum(norm(slopes(x, dims), axis=0), 0.05))
    return pdlops.HuberTV(dims, 0.05), huber, x, g


def from_v(rng, name, dims, g):
    """Return a functional, its value and a point at which g, of a size near 1, is a subgradient."""
    if name == "positive l2":
        return (
            pdlops.SquaredL2() + pdlops.Box(0),
            lambda x: boxed(x @ x / 2, x, 0, np.inf),
            g.clip(0),
        )
    if name == "elastic net":
        x = g - g.clip(-1, 1)
        return pdlops.ElasticNet(1.0), lambda x: abs(x).sum() + x @ x / 2, x
    if name == "weighted l1":
        level = np.quantile(abs(g), 0.98)
        weights, x = np.maximum(abs(g), level), np.sign(g) * (abs(g) > level) * rng.random(len(g))
        return pdlops.L1(weights=weights), lambda x: weights @ abs(x), x
    _, tv, x, own = from_x(rng, "TV", dims)
    center = x - (g - own) / 10

    def value(x):
        return tv(x) + 5 * norm(x - center) ** 2

    return pdlops.TV(dims) + 10 * pdlops.SquaredL2().around(center), value, x


def draw(seed, uneven=False, single=False):
    """With ``uneven``, a feasible ball gets weights that span up to five decades.

    With ``single`` every case is in single precision, and not one in five.
    """
    rng = np.random.default_rng([seed, 2500])
    dims, is_infeasible = draw_dims(rng), rng.random() < 0.12
    features = sorted(map(str, rng.choice(FEATURES, rng.choice([0, 1, 1, 1, 2, 2]), replace=False)))
    name = str(rng.choice(FROM_V if SINGULAR & set(features) else FROM_X + FROM_V))
    if is_infeasible:
        features = sorted({*features, "two frames"} - SINGULAR)
    dtype = np.float32 if rng.random() < 0.2 or single else np.float64
    tol = 10.0 ** -int(rng.integers(2, 5 if dtype is np.float32 else 7))
    model = draw_model(rng, dims, features)
    rows = model.A.shape[0]
    valid = rng.random(rows) < rng.choice([0.3, 0.9]) if "mask" in features else None
    seen, baseline, offset = np.ones(rows) if valid is None else 1.0 * valid, None, 0.0

    if name in FROM_X:
        reg, value, x, g = from_x(rng, name, dims)
        v = -model.dual_for(g)
    else:
        v = rng.standard_normal(rows) * seen
        if "baseline" in features:
            low, high = [(0, 1), (400, 700)][int(rng.integers(1 + (dtype is np.float64)))]
            baseline = np.vander(np.linspace(low, high, rows), int(rng.integers(2, 7)))
            span = np.linalg.qr(baseline * seen[:, None] / norm(baseline, axis=0))[0]
            v, offset = v - span @ (span.T @ v), span @ rng.standard_normal(span.shape[1])
        v /= np.quantile(abs(model.adjoint(v)), 0.9)
        reg, value, x = from_v(rng, name, dims, -model.adjoint(v))

    signal = norm(model.forward(x - x.mean()) * seen)
    y = (model.forward(x) + signal * offset) * seen
    delta = 0.0 if rng.random() < 0.2 else signal * 10.0 ** rng.uniform(-2.5, -1)
    weights = None
    if uneven and delta and not is_infeasible:
        own = np.random.default_rng([seed, 2501])
        logs = own.random(rows) if own.random() < 0.3 else abs(y) / abs(y).max()
        weights = 10.0 ** (own.uniform(1, 5) * (1 - logs))
        features = [*features, "uneven noise"]
    scales = 1 if weights is None else weights
    y, best = y - delta * v / scales**2 / norm(v / scales), value(x)
    if is_infeasible:  # the frames disagree, and no x can be nearer to both than their mean is
        half = rng.standard_normal(rows // 2)
        y, best = y + 0.05 * signal * np.r_[half, -half] / norm(half), math.nan
        delta = rng.choice([0, 0.5, 0.9]) * norm(y[: rows // 2] - y[rows // 2 :]) / math.sqrt(2)
    error = 3 * np.finfo(dtype).eps * norm(v * (abs(model.A) @ abs(x) + abs(y)))
    problem = model, reg, value, y, float(delta), best, error, baseline, valid, weights
    return Case(seed, dims, name, features, dtype, tol, *problem)
