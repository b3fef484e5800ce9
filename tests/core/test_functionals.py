from functools import reduce

import cvxpy as cp
import numpy as np
import oracle
import pylops
import pytest
from oracle import DIMS, FRAME, REAL_REGULARIZERS, REGULARIZERS, SIZE, gaussian, minimize

import pdlops
from pdlops.functionals.groups import GroupHuber
from pdlops.functionals.sums import added

N = 6
W = np.array([0.0, 0.5, 1, 1, 2, 3])
COUNTS = np.array([0.0, 3, 10, 1, 0, 25])


def pairs(x):
    return cp.hstack([cp.norm2(x[i::3]) for i in range(3)])


def fused(*parts):
    return reduce(added, [part.bind(np.zeros(N)) for part in parts])


# name: (functional, shape of its argument, the same in CVXPY)
ANY_FIELD = {
    "l1": (pdlops.L1(), N, lambda x: (cp.norm1(x), [])),
    "weighted_l1": (pdlops.L1(weights=W), N, lambda x: (W @ cp.abs(x), [])),
    "net": (3 * pdlops.ElasticNet(2), N, lambda x: (3 * cp.norm1(x) + 3 * cp.sum_squares(x), [])),
    "squares": (pdlops.SquaredL2() / 4, N, lambda x: (cp.sum_squares(x) / 8, [])),
    "groups": (0.5 * pdlops.GroupL1(), (2, 3), lambda x: (cp.sum(pairs(x)) / 2, [])),
    "labels": (pdlops.GroupL1(groups=[7, 1, 4] * 2), N, lambda x: (cp.sum(pairs(x)), [])),
    "huber": (GroupHuber(0.9), (2, 3), lambda x: (cp.sum(cp.huber(pairs(x), 0.9)) / 1.8, [])),
    "nuclear": (pdlops.Nuclear((2, 3)), N, lambda x: (cp.normNuc(cp.reshape(x, (2, 3), "C")), [])),
    "l2_ball": (pdlops.L2Ball(1.5), N, lambda x: (0, [cp.norm2(x) <= 1.5])),
    "ellipsoid": (pdlops.L2Ball(1, weights=W), N, lambda x: (0, [cp.norm2(np.diag(W) @ x) <= 1])),
    "l1_ball": (pdlops.L1Ball(2), N, lambda x: (0, [cp.norm1(x) <= 2])),
    "linf_ball": (pdlops.LinfBall(0.7), N, lambda x: (0, [cp.abs(x) <= 0.7])),
}
REAL = {
    "box": (pdlops.Box(-W, 1), N, lambda x: (0, [x >= -W, x <= 1])),
    "positive_l1": (fused(pdlops.L1(), pdlops.Box(0)), N, lambda x: (cp.norm1(x), [x >= 0])),
    "boxed_net": (
        fused(pdlops.ElasticNet(2), pdlops.Box(0.1, 5), pdlops.Box(None, 0.5)),
        N,
        lambda x: (cp.norm1(x) + cp.sum_squares(x), [x >= 0.1, x <= 0.5]),
    ),
    "simplex": (pdlops.Simplex(), N, lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "simplices": (pdlops.Simplex(axis=0), (2, 3), lambda x: (0, [x >= 0, x[:3] + x[3:] == 1])),
    "max": (pdlops.Max(), N, lambda x: (cp.max(x), [])),
    "entropy": (2 * pdlops.NegativeEntropy(), N, lambda x: (-2 * cp.sum(cp.entr(x)), [])),
    "kl": (
        pdlops.KLBall(0.2, background=0.5),
        N,
        lambda x: (0, [cp.sum(cp.kl_div(COUNTS, x + COUNTS + 0.5)) <= 0.2]),
    ),
}
ALL = {**ANY_FIELD, **REAL}
CASES = [(name, False) for name in ALL] + [(name, True) for name in ANY_FIELD]


def bound(name, is_complex, seed=0):
    functional, shape, model = ALL[name]
    point = 2 * gaussian(np.random.default_rng(seed), shape, is_complex)
    return functional.bind(COUNTS if name == "kl" else 0 * point), point, model


@pytest.mark.parametrize(("name", "is_complex"), CASES)
def test_prox_and_value_match_cvxpy(name, is_complex):
    f, point, model = bound(name, is_complex)

    def proximal(x):
        objective, constraints = model(x)
        return objective + cp.sum_squares(x - point.ravel()) / 1.4, constraints

    expected, minimum = minimize(N, proximal, is_complex)
    point.flags.writeable = False
    got = f.prox(point, 0.7)
    np.testing.assert_allclose(got.ravel(), expected, atol=1e-4)
    assert f(got) + np.linalg.norm(got - point) ** 2 / 1.4 == pytest.approx(minimum, rel=1e-6)
    assert not f.indicator or f(point) == np.inf


@pytest.mark.parametrize(("name", "is_complex"), CASES)
def test_moreau_and_fenchel_young_identities(name, is_complex):
    for seed, tau in enumerate([0.01, 0.7, 30.0]):
        f, point, _ = bound(name, is_complex, seed)
        x, p = f.prox(point, tau), f.prox_conjugate(point / tau, 1 / tau)
        np.testing.assert_allclose(x + tau * p, point, atol=1e-10)
        if name != "kl":
            p = p / max(1, f.dual_norm(p))
            assert f(x) + f.conjugate(p) == pytest.approx(np.vdot(x, p).real, abs=1e-8)


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name][0].separable])
def test_array_steps_give_the_prox_in_that_metric(name):
    f, point, model = bound(name, False)
    steps = np.array([0.1, 2, 0.5, 1, 7, 0.3])

    def proximal(x):
        objective, constraints = model(x)
        return objective + (0.5 / steps) @ cp.square(x - point), constraints

    np.testing.assert_allclose(f.prox(point, steps), minimize(N, proximal)[0], atol=2e-4)


@pytest.mark.parametrize("name", ALL)
def test_prox_keeps_single_precision(name):
    functional, shape, _ = ALL[name]
    point = gaussian(np.random.default_rng(0), shape).astype(np.float32)
    f = functional.bind(COUNTS.astype(np.float32) if name == "kl" else 0 * point)
    assert f.prox(point, 0.5).dtype == f.prox_conjugate(point, 0.5).dtype == np.float32


@pytest.mark.parametrize("name", {**REGULARIZERS, **REAL_REGULARIZERS})
def test_value_of_sums_and_compositions(name):
    reg, model = {**REGULARIZERS, **REAL_REGULARIZERS}[name]
    x = np.random.default_rng(0).random(SIZE)
    assert (np.float64(3) * reg)(x) == pytest.approx(3 * model(cp.Constant(x))[0].value)


@pytest.mark.parametrize(
    "smooth",
    [pdlops.SquaredGradient(DIMS, alpha=3), pdlops.HuberTV(DIMS, 0.5), pdlops.SquaredL2() @ FRAME],
)
def test_gradient_matches_differences(smooth):
    x, h = np.random.default_rng(0).standard_normal((2, SIZE))
    slope = (smooth(x + 1e-6 * h) - smooth(x - 1e-6 * h)) / 2e-6
    assert smooth.grad(x) @ h == pytest.approx(slope, rel=1e-6)


def test_reported_cases():
    assert pdlops.L1().prox(np.array([3 + 4j]), 1.0)[0] == pytest.approx(2.4 + 3.2j)
    assert pdlops.L1(weights=(1, 2))(np.array([1, 1])) == 3
    with np.errstate(all="raise"):
        groups = pdlops.GroupL1().prox(np.array([[0.0, 3], [0, 4]]), 1.0)
    np.testing.assert_allclose(groups, [[0, 2.4], [0, 3.2]])
    inside = np.array([0.1, -0.2])
    for ball in (pdlops.L2Ball(1), pdlops.L1Ball(1), pdlops.LinfBall(1)):
        np.testing.assert_array_equal(ball.prox(inside, 3.0), inside)


def test_simplex_keeps_its_mass_beside_huge_entries():
    np.testing.assert_array_equal(pdlops.Simplex().prox(np.array([1e20, -3e20]), 1.0), [1, 0])


def test_zero_times_a_regularizer_keeps_its_constraints():
    reg = 0 * (pdlops.L1() + pdlops.Box(0, 1) + pdlops.NegativeEntropy())
    assert (reg(np.array([0.5])), reg(np.array([2.0]))) == (0, np.inf)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "bool"])
@pytest.mark.parametrize(
    "f",
    [
        pdlops.TV(4),
        pdlops.HuberTV(4, 1.0),
        pdlops.SquaredGradient(4).around(np.array([1, 2, 3, 250], "uint8")),
        pdlops.L1(),
        pdlops.L1() @ pylops.FirstDerivative(4),
        pdlops.SquaredL2(),
        pdlops.GroupL1(),
        pdlops.GroupL1(groups=[0, 0, 1, 1]),
        pdlops.L2Ball(100),
        pdlops.L1Ball(100),
        pdlops.Simplex(),
        pdlops.Nuclear((2, 2)),
    ],
    ids=repr,
)
def test_integers_do_not_wrap_around(f, dtype):
    x = np.array([200, 100, 128, 0]).astype(dtype)
    assert f(x) == f(x.astype(float))
    if len(f._terms()) == 1 and f._terms()[0].operator is None:
        np.testing.assert_array_equal(f.prox(x, 2), f.prox(x.astype(float), 2.0))
    np.testing.assert_array_equal(pdlops.Gradient(4) @ x, [np.r_[np.diff(x.astype(float)), 0]])


@pytest.mark.parametrize("kind", [float, complex])
def test_an_infinite_weight_pins_its_entry(kind):
    f, x = pdlops.L1(weights=[np.inf, 2]), np.array([5, 3], kind)
    assert (f(x), f(x * [0, 1])) == (np.inf, 6)
    np.testing.assert_allclose(f.prox(x, 1.0), [0, 1])
    np.testing.assert_allclose(f.prox_conjugate(x, 1.0), [5, 2])
    assert (f.dual_norm(x), f.conjugate(x), f.conjugate(x / 2)) == (1.5, np.inf, 0)
    assert pdlops.ElasticNet(1.0, weights=[np.inf, 2]).conjugate(x) == 0.5
    assert not pdlops.L1(weights=np.inf).prox(x, 1.0).any()


@pytest.mark.parametrize("extra", [0, pdlops.Box(0), pdlops.TV(24)], ids=repr)
@pytest.mark.parametrize("form", [np.array, lambda A: 1 * pylops.MatrixMult(A)])
def test_solve_with_pinned_entries(extra, form):
    A, y, delta = oracle.noisy_problem(14)
    free = np.arange(24) % 6 > 0
    r = pdlops.solve(form(A), y, pdlops.L1(weights=np.where(free, 1, np.inf)) + extra, delta=delta)

    def model(x):
        smoothing = oracle.tv(x, (24,)) if isinstance(extra, pdlops.TV) else 0
        bounds = [x >= 0] if isinstance(extra, pdlops.Box) else []
        return cp.norm1(x) + smoothing, [x[~free] == 0, *bounds]

    assert r.converged and abs(r.x[~free]).max() == 0
    assert (pdlops.L1() + extra)(r.x) == pytest.approx(
        oracle.morozov(A, y, delta, model)[1], rel=1e-5
    )
    with pytest.raises(ValueError, match="pins an entry"):
        pdlops.solve(A, y, pdlops.L1(weights=np.where(free, 1, np.inf)) + pdlops.Box(1))


@pytest.mark.parametrize("sigma", [1e-9, 0.3, 1e9])
def test_duals_lie_exactly_in_the_domain_of_the_conjugate(sigma):
    v = 1e8 * np.random.default_rng(0).standard_normal(40)
    for f in (pdlops.Box(0), pdlops.Nuclear((5, 8)), added(pdlops.L1(), pdlops.Box(None, 0.1))):
        assert np.isfinite(f.conjugate(f.prox_conjugate(v, sigma)))
    inside = abs(v / sigma) < 1e8
    assert not pdlops.Box(-1e8, 1e8).prox_conjugate(v, sigma)[inside].any()
    f, v = added(pdlops.ElasticNet(0.7), pdlops.Box(-0.5, 2)), v / 2e7
    np.testing.assert_allclose(
        f.prox_conjugate(v, 0.3), v - 0.3 * f.prox(v / 0.3, 1 / 0.3), atol=1e-13
    )
