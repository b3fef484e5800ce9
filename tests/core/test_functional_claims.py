"""Every claim of every functional, under every wrapper, against its own values."""

import math

import numpy as np
import pytest

import pdlops
from pdlops.functionals import interface as ask
from pdlops.functionals.calculus import ByRuns, Stretched, Tilted
from pdlops.functionals.groups import GroupHuber, PointwiseHuber

SHAPE = (2, 3)
W = np.array([[0.5, 1, 2], [3, 1, 0.7]])
COUNTS = np.array([[0.0, 3, 10], [1, 2, 25]])


class Quadratic(pdlops.Functional):
    """A user's own, for which a multiple is a wrapper and not other parameters."""

    strong_convexity = lipschitz = 2.0

    def __call__(self, x):
        return float((x * x).sum())

    def prox(self, x, tau):
        return x / (1 + 2 * tau)

    def grad(self, x):
        return 2 * x

    def conjugate(self, p):
        return float((p * p).sum()) / 4


FUNCTIONALS = {
    "L1": pdlops.L1(weights=W),
    "ElasticNet": pdlops.ElasticNet(0.7),
    "SquaredL2": pdlops.SquaredL2(weights=W),
    "Box": pdlops.Box(-0.5, W),
    "boxed net": ask.added(pdlops.ElasticNet(0.7), pdlops.Box(-0.5, 2)),
    "positive l1": ask.added(pdlops.L1(), pdlops.Box(0)),
    "GroupL1": pdlops.GroupL1(),
    "labelled groups": pdlops.GroupL1(groups=[0, 0, 1, 2, 2, 2]),
    "GroupHuber": GroupHuber(0.9),
    "PointwiseHuber": PointwiseHuber(2, 0.9, W[0]),
    "Huber": PointwiseHuber(1, 0.9, W),
    "Nuclear": pdlops.Nuclear(SHAPE),
    "Simplex": pdlops.Simplex(),
    "Max": pdlops.Max(),
    "NegativeEntropy": pdlops.NegativeEntropy(),
    "L2Ball": pdlops.L2Ball(1.5, weights=W),
    "L1Ball": pdlops.L1Ball(1.5),
    "LinfBall": pdlops.LinfBall(0.8),
    "KLBall": pdlops.KLBall(1.0, background=0.5),
    "a user's quadratic": Quadratic(),
    "Quadratic": pdlops.Quadratic(np.eye(6) + np.outer(W, W)),
    "singular Quadratic": pdlops.Quadratic(np.outer(W, W)),
    "Linear": pdlops.Linear(W - 1),
}
WRAPPERS = {
    "bare": lambda f: f,
    "scaled": lambda f: 2.5 * f,
    "shifted": lambda f: f.around(W - 1),
    "stretched": lambda f: Stretched(f, SHAPE, -1.7),
    "tilted": lambda f: Tilted(f, 0.1 * W, 0.4),
    "scaled shifted stretched": lambda f: (0.3 * Stretched(f, SHAPE, 2.0)).around(0.2),
    "in runs": lambda f: Stretched(ByRuns([Stretched(f, SHAPE)], [6]), (6,)),
}


def test_the_table_has_every_public_functional_with_a_prox():
    public = [getattr(pdlops, name) for name in pdlops.__all__]
    kinds = {
        each for each in public if isinstance(each, type) and issubclass(each, pdlops.Functional)
    }
    sums = {pdlops.Functional, pdlops.TV, pdlops.HuberTV, pdlops.SquaredGradient, pdlops.TGV}
    assert kinds - sums <= set(map(type, FUNCTIONALS.values()))


def form_value(f, x):
    """Return the value by the form's own formula, or None."""
    if (form := ask.separable_form(f)) is not None:
        inside = np.all((form.lower - 1e-12 <= x) & (x <= form.upper + 1e-12))
        return np.sum(form.weight * abs(x) + form.curvature * x**2 / 2) if inside else math.inf
    if (form := ask.ellipsoid_form(f)) is not None:
        return 0.0 if np.linalg.norm(form.weights * x) <= form.radius * (1 + 1e-12) else math.inf
    if (form := ask.group_form(f)) is None:
        return None
    if form.labels is None:
        sizes = np.sqrt((x**2).sum(form.axes))
    else:
        sizes = np.sqrt(np.bincount(form.labels, x.ravel() ** 2))
    rounded = sizes**2 / (2 * form.width or 1)
    return form.weight * np.where(sizes < form.width, rounded, sizes - form.width / 2).sum()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", FUNCTIONALS)
def test_every_claim_holds(name, wrapper):
    f = WRAPPERS[wrapper](FUNCTIONALS[name]).bind(COUNTS)
    rng = np.random.default_rng(0)

    def value(u):  # at a point of the domain
        return 0.0 if f.indicator else f(u)

    # Each prox gives a point u and a subgradient g there.
    pairs = []
    for size in (0.01, 0.3, 1.0, 3.0, 30.0) * 2:
        x, tau = size * rng.standard_normal(SHAPE), rng.uniform(0.2, 2)
        u = f.prox(x, tau)
        pairs.append((u, (x - u) / tau))
        np.testing.assert_allclose(f.prox_conjugate(x / tau, 1 / tau), (x - u) / tau, atol=1e-6)
        np.testing.assert_allclose(f.project(u), u, atol=1e-6)
        assert np.vdot(x - f.project(x), u - f.project(x)) <= 1e-6
        if f.separable:
            steps = rng.uniform(0.2, 2, SHAPE)
            u = f.prox(x, steps)
            pairs.append((u, (x - u) / steps))
        if (stated := form_value(f, x)) is not None:
            assert stated == pytest.approx(f(x))

    bends = []
    for u, g in pairs:
        for other, slope in pairs:
            move = other - u
            least = value(u) + np.vdot(g, move) + f.strong_convexity * np.vdot(move, move) / 2
            assert value(other) >= least - 1e-6 * (1 + abs(least))
            if np.linalg.norm(move) > 1e-6:
                bends.append(np.vdot(slope - g, move) / np.vdot(move, move))
            if f.lipschitz is not None:
                assert np.linalg.norm(slope - g) <= f.lipschitz * np.linalg.norm(move) + 1e-9
        if f.lipschitz is not None and ask.defines(f, "grad"):
            np.testing.assert_allclose(f.grad(u), g, atol=1e-9)
        # Fenchel and Young's equality, just inside the conjugate's domain if it has an edge.
        conjugates = [f.conjugate(g * share) for share in (1 - 1e-9, 1.0)]
        if name != "Max" and not math.isnan(conjugates[0]):
            assert min(conjugates) == pytest.approx(np.vdot(g, u) - value(u), rel=1e-5, abs=1e-5)

        if ask.defines(f, "conjugate") and 0 < (t := f.dual_norm(g)) < math.inf:
            assert f.conjugate(0.999 * g / t) < math.inf == f.conjugate(1.001 * g / t)

    # The constants are the best ones where the curvature is the same everywhere.
    if name == "a user's quadratic":
        assert f.strong_convexity == pytest.approx(min(bends))
        assert f.lipschitz == pytest.approx(max(bends))
