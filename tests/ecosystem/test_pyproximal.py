"""PyProximal's whole catalogue, against CVXPY."""

import cvxpy as cp
import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from oracle import DIMS, SIZE

import pdlops

pp = import_extra("pyproximal")

RNG = np.random.default_rng(1)
B, Q = 0.3 * RNG.standard_normal((2, SIZE))
M = RNG.standard_normal((5, SIZE))
ROTATION = np.linalg.qr(RNG.standard_normal((SIZE, SIZE)))[0]
FILTER = np.array([1.0, -0.5, 0.2])
CIRCULANT = sum(tap * np.roll(np.eye(SIZE), k, axis=0) for k, tap in enumerate(FILTER))
HALF = SIZE // 2


def huber(x, alpha):
    return cp.sum(cp.huber(x, alpha)) / (2 * alpha)


def columns(x):
    return cp.sum(cp.norm(oracle.matrix(x), 2, axis=0))


def hankel(x):
    return [oracle.matrix(x)[1:, :-1] == oracle.matrix(x)[:-1, 1:]]


class Quartic(pp.Nonlinear):
    def fun(self, x):
        return np.sum(x**4) / 4

    def grad(self, x):
        return x**3

    def optimize(self):
        x = self.y.copy()
        for _ in range(60):
            x -= self._gradprox(x, self.tau) / (3 * x**2 + 1 / self.tau)
        return x


# The name up to a space is the class covered. Each maps to (theirs, objective, constraints).
CONVEX = {
    "L1": (pp.L1(sigma=0.7), lambda x: (0.7 * cp.norm1(x), [])),
    "L1 weighted": (pp.L1(sigma=oracle.WEIGHTS), lambda x: (oracle.WEIGHTS @ cp.abs(x), [])),
    "L1 shifted": (pp.L1(g=B), lambda x: (cp.norm1(x - B), [])),
    "L2": (pp.L2(sigma=2.0), lambda x: (cp.sum_squares(x), [])),
    "L2 tilted": (pp.L2(q=Q), lambda x: (cp.sum_squares(x) / 2 + Q @ x, [])),
    "L2 composed": (
        pp.L2(Op=pylops.MatrixMult(oracle.FRAME), b=oracle.FRAME @ B, sigma=0.1),
        lambda x: (0.05 * cp.sum_squares(oracle.FRAME @ (x - B)), []),
    ),
    "L2Convolve": (
        pp.L2Convolve(FILTER, B, nfft=SIZE),
        lambda x: (cp.sum_squares(CIRCULANT @ x - B) / 2, []),
    ),
    "L21": (pp.L21(DIMS[0]), lambda x: (columns(x), [])),
    "L21_plus_L1": (pp.L21_plus_L1(), lambda x: (0.8 * cp.norm1(x) + 0.2 * cp.norm2(x), [])),
    "Euclidean": (pp.Euclidean(2.0), lambda x: (2 * cp.norm2(x), [])),
    "Huber": (pp.Huber(0.2), lambda x: (huber(x, 0.2), [])),
    "HuberCircular": (pp.HuberCircular(0.5), lambda x: (huber(cp.norm2(x), 0.5), [])),
    "Nuclear": (pp.Nuclear(DIMS), lambda x: (cp.normNuc(oracle.matrix(x)), [])),
    "SingularValuePenalty": (
        pp.SingularValuePenalty(DIMS, pp.L1()),
        lambda x: (cp.normNuc(oracle.matrix(x)), []),
    ),
    "TV": (pp.TV(DIMS, sigma=0.5), lambda x: (0.5 * oracle.tv(x, DIMS), [])),
    "Quadratic": (
        pp.Quadratic(pylops.MatrixMult(M.T @ M + np.eye(SIZE)), Q),
        lambda x: ((cp.sum_squares(M @ x) + cp.sum_squares(x)) / 2 + Q @ x, []),
    ),
    "Orthogonal": (
        pp.Orthogonal(pp.L1(), pylops.MatrixMult(ROTATION), b=B),
        lambda x: (cp.norm1(ROTATION @ x + B), []),
    ),
    "Nonlinear": (Quartic(np.zeros(SIZE)), lambda x: (cp.sum(x**4) / 4, [])),
    "VStack": (
        pp.VStack([pp.Huber(0.2), pp.Box(-0.2, 0.8)], nn=[HALF, HALF]),
        lambda x: (huber(x[:HALF], 0.2), [x[HALF:] >= -0.2, x[HALF:] <= 0.8]),
    ),
    "Sum": (pp.Sum([pp.L1(), pp.Box(0, 0.9)]), lambda x: (cp.norm1(x), [x >= 0, x <= 0.9])),
    "scaled": (3.0 * pp.Euclidean(), lambda x: (3 * cp.norm2(x), [])),
    "tilted": (pp.Box(-1, 1) + Q, lambda x: (Q @ x, [cp.abs(x) <= 1])),
    "moved": (pp.L1().precomposition(2.0, B), lambda x: (cp.norm1(2 * x + B), [])),
    "chained": (pp.L1().chain(pp.Box(0, 0.9)), lambda x: (cp.norm1(x), [x >= 0, x <= 0.9])),
    "conjugate": (pp.L1(0.5).H, lambda x: (0, [cp.abs(x) <= 0.5])),
    "Box": (pp.Box(0, 0.8), lambda x: (0, [x >= 0, x <= 0.8])),
    "EuclideanBall": (pp.EuclideanBall(B, 2.0), lambda x: (0, [cp.norm2(x - B) <= 2])),
    "L1Ball": (pp.L1Ball(SIZE, 4.0), lambda x: (0, [cp.norm1(x) <= 4])),
    "NuclearBall": (pp.NuclearBall(DIMS, 2.0), lambda x: (0, [cp.normNuc(oracle.matrix(x)) <= 2])),
    "Simplex": (pp.Simplex(SIZE, 5.0), lambda x: (0, [x >= 0, cp.sum(x) == 5])),
    "Simplex columns": (
        pp.Simplex(SIZE, 1.0, dims=DIMS, axis=0, engine="numba"),
        lambda x: (0, [x >= 0, cp.sum(oracle.matrix(x), axis=0) == 1]),
    ),
    "HalfSpace": (pp.HalfSpace(Q, -1.0), lambda x: (0, [Q @ x <= -1])),
    "AffineSet": (pp.AffineSet(pylops.MatrixMult(M), M @ B, 20), lambda x: (0, [M @ (x - B) == 0])),
    "Hankel": (pp.Hankel(DIMS), lambda x: (0, hankel(x))),
    "Intersection": (
        pp.Intersection(2, HALF, 0.1),
        lambda x: (0, [cp.abs(x[:HALF] - x[HALF:]) <= 0.1]),
    ),
    "GenericIntersectionProx": (
        pp.GenericIntersectionProx(
            [pp.projection.BoxProj(0, 1), pp.projection.EuclideanBallProj(0, 1.5)], tol=1e-11
        ),
        lambda x: (0, [x >= 0, x <= 1, cp.norm2(x) <= 1.5]),
    ),
}
if hasattr(pp, "RED"):  # from version 0.13
    CONVEX["RED"] = (
        pp.RED(lambda x, _: x / 2, (SIZE,), niter=60),
        lambda x: (cp.sum_squares(x) / 4, []),
    )
NOT_CONVEX = {
    "L0": lambda: pp.L0(),
    "L0Ball": lambda: pp.L0Ball(3),
    "L01Ball": lambda: pp.L01Ball(2, 3),
    "L10Ball": lambda: pp.L10Ball(2, 3),
    "SCAD": lambda: pp.SCAD(1.0),
    "Log": lambda: pp.Log(1.0),
    "Log1": lambda: pp.Log1(1.0),
    "ETP": lambda: pp.ETP(1.0),
    "Geman": lambda: pp.Geman(1.0),
    "QuadraticEnvelopeCard": lambda: pp.QuadraticEnvelopeCard(1.0),
    "QuadraticEnvelopeCardIndicator": lambda: pp.QuadraticEnvelopeCardIndicator(2),
    "RelaxedMumfordShah": lambda: pp.RelaxedMumfordShah(),
    "SCAD inside": lambda: 2.0 * pp.SingularValuePenalty(DIMS, pp.SCAD(1.0)),
    "Nuclear rising": lambda: pp.Nuclear(DIMS, sigma=np.arange(1.0, 7)),
}


def test_the_sweep_covers_the_catalogue():
    covered = {name.split()[0] for name in [*CONVEX, *NOT_CONVEX]} | {"QuadraticEnvelopeRankL2"}
    assert set(pp.proximal.__all__) <= covered


@pytest.mark.parametrize("name", CONVEX)
def test_as_regularizer(name):
    theirs, model = CONVEX[name]
    A, y, _ = oracle.noisy_problem(30)

    def penalised(x):
        objective, constraints = model(x)
        return objective + cp.sum_squares(A @ x - y) / 20, constraints

    r = pdlops.solve(A, y, theirs, fidelity=0.1 * pdlops.SquaredL2(), niter=5000)
    assert oracle.distance(r.x, oracle.minimize(SIZE, penalised)[0]) < 2e-4


@pytest.mark.parametrize("name", CONVEX)
def test_as_fidelity(name):
    theirs, model = CONVEX[name]
    if name == "TV":  # its map is an inner iteration, and a fidelity cannot be split
        theirs = pp.TV((SIZE,), sigma=0.02, niter=30, rtol=0)
        model = lambda r: (0.02 * oracle.tv(r, (SIZE,)), [])  # noqa: E731
    A, y = ROTATION * oracle.WEIGHTS, np.sin(np.arange(SIZE))

    def penalised(x):
        objective, constraints = model(A @ x - y)
        return objective + cp.sum_squares(x) / 2, constraints

    r = pdlops.solve(A, y, pdlops.SquaredL2(), fidelity=theirs, niter=5000)
    assert oracle.distance(r.x, oracle.minimize(SIZE, penalised)[0]) < 2e-4


def test_the_convex_envelope_of_a_rank_constraint_truncates():
    target = oracle.matrix(B).value
    left, values, right = np.linalg.svd(target, full_matrices=False)
    envelope = pp.QuadraticEnvelopeRankL2(DIMS, 2, target)
    r = pdlops.solve(np.eye(SIZE), B, envelope, delta=100.0)
    assert oracle.distance(r.x, (left[:, :2] * values[:2]) @ right[:2]) < 1e-4


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_is_not_convex_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"PyProximal's {name.split()[0]}.*not convex"):
        pdlops.solve(np.eye(SIZE), B, NOT_CONVEX[name](), delta=0.1)


class TolerantBox(pp.ProxOperator):
    def __call__(self, x):
        return bool(np.all(abs(x) <= 1.0))

    def prox(self, x, tau):
        return x.clip(-1e-4, 1e-4)


@pytest.mark.parametrize("box", [pp.Box(-1e-4, 1e-4), TolerantBox()], ids=["Box", "subclass"])
def test_a_box_with_a_tolerance_does_not_stop_early(box):
    A, y, _ = oracle.noisy_problem(12)
    y = 1e-3 * y
    r = pdlops.solve(A, y, pdlops.L1(), fidelity=box, tol=1e-5)
    best, _ = oracle.minimize(SIZE, lambda x: (cp.norm1(x), [cp.abs(A @ x - 1e3 * y) <= 0.1]))
    assert abs(A @ r.x - y).max() <= 1.001e-4
    assert oracle.distance(r.x, 1e-3 * best) < 1e-3


def test_a_box_adds_to_our_functionals():
    A, y, delta = oracle.noisy_problem(16)
    r = pdlops.solve(A, y, pdlops.TV(DIMS) + pp.Box(0, 1), delta=delta)
    best, _ = oracle.morozov(A, y, delta, oracle.REAL_REGULARIZERS["tv_box"][1])
    assert oracle.distance(r.x, best) < 2e-4


def test_a_constraint_that_cannot_be_met_is_reported():
    with pytest.warns(pdlops.ConvergenceWarning):
        r = pdlops.solve(np.eye(3), np.full(3, 5.0), pp.EuclideanBall(0, 1.0), delta=0.1)
    assert r.status == "infeasible"


@pytest.mark.parametrize("l1", [pp.L1(), pp.L1(g=np.zeros(SIZE))], ids=["plain", "shifted"])
def test_complex_l1_keeps_the_phase(l1):
    A, y, delta = oracle.noisy_problem(16, is_complex=True)
    y = y * np.exp(0.7j)
    best, _ = oracle.morozov(A, y, delta, lambda x: (cp.norm1(x), []))
    for reg in (l1, pdlops.as_functional(l1) @ np.eye(SIZE)):  # through its map, and its dual's
        assert oracle.distance(pdlops.solve(A, y, reg, delta=delta).x, best) < 2e-4


@pytest.mark.parametrize("name", ["L2", "L2 tilted", "L2 composed", "Huber", "Quadratic"])
def test_as_smooth_term(name):
    theirs, model = CONVEX[name]
    A, y, delta = oracle.noisy_problem(16)
    r = pdlops.solve(A, y, pdlops.L1(), smooth=theirs, delta=delta)
    best, _ = oracle.morozov(A, y, delta, lambda x: (model(x)[0] + cp.norm1(x), []))
    assert oracle.distance(r.x, best) < 2e-4


@pytest.mark.parametrize("method", [pdlops.condat_vu, pdlops.accelerated_pdhg])
def test_the_fixed_step_methods_take_them_too(method):
    A, y, delta = oracle.noisy_problem(16)
    theirs = method(A, y, pp.L2(b=np.zeros(SIZE), sigma=2.0), delta=delta, niter=50)
    ours = method(A, y, 2 * pdlops.SquaredL2(), delta=delta, niter=50)
    np.testing.assert_allclose(theirs.x, ours.x, atol=1e-12)


def test_the_callers_operator_is_left_alone():
    theirs = pp.L1(g=B)
    pdlops.solve(np.eye(SIZE), Q, theirs, delta=0.1)
    assert theirs.count == 0


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"reg": pp.L1(sigma=lambda k: 1 / (k + 1))}, ValueError, "changes at every step"),
        ({"reg": pp.L21(2, sigma=-1.0)}, ValueError, "sigma of PyProximal's L21 is -1"),
        ({"reg": pp.Nuclear((5, 5))}, ValueError, "Nuclear fails on an array of 24"),
        ({"reg": None, "smooth": pp.L21(2)}, TypeError, "L21, which lacks grad"),
        ({"reg": pp.L1}, TypeError, "is the class L1"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        pdlops.solve(np.eye(SIZE), B, delta=0.1, **options)


def test_objects_of_a_changed_pyproximal_are_refused():
    def refused(source, cause):
        with pytest.raises(TypeError, match=f"cannot read safely: .*{cause}"):
            pdlops.as_functional(source)

    def of_pyproximal(name, base, **members):
        return type(name, (base,), {"__module__": "pyproximal.proximal", **members})

    ball = pp.EuclideanBall(B, 1.0)
    ball.projection = vars(ball).pop("ball")
    refused(pp.VStack([ball], nn=[SIZE]), "no attribute 'ball'")

    total = pp.Sum([pp.L1(), pp.L2(), pp.Box(0, 1)], use_original_tau=True)
    total._prox = total.prox
    refused(total, "new method")
    refused(of_pyproximal("_Scaled", pp.ProxOperator)(), "private class is new")

    def with_offset(self, sigma=1.0, offset=None):
        pp.L1.__init__(self, sigma)
        self.offset = offset

    later_l1 = of_pyproximal("L1", pp.L1, __init__=with_offset)
    refused(later_l1(offset=B), "'offset' is new")
    assert pdlops.as_functional(later_l1(2.0))(B) == pytest.approx(2 * abs(B).sum())
