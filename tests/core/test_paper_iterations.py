"""The paper's algorithms against literal transcriptions, and their limits against CVXPY."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from oracle import (
    DIMS,
    REAL_REGULARIZERS,
    REGULARIZERS,
    SIZE,
    difference_matrices,
    distance,
    gaussian,
    morozov,
    noisy_problem,
    squared_gradient,
)
from pylops.optimization.callback import Callbacks
from scipy.optimize import brentq

import pdlops

STEPS = 60


class Trace(Callbacks):
    def __init__(self):
        self.x, self.v = [], []

    def on_step_end(self, solver, x):
        self.x.append(x)
        self.v.append(solver.v)


def soft(z, threshold):
    return np.maximum(abs(z) - threshold, 0) * np.exp(1j * np.angle(z))


def dual_update(z, sigma, delta):
    if not delta:
        return z
    if np.ndim(sigma) == 0:
        return max(1 - sigma * delta / np.linalg.norm(z), 0) * z
    if np.linalg.norm(z / sigma) <= delta:
        return 0 * z
    mu = brentq(lambda mu: np.linalg.norm(z / (sigma + mu)) - delta, 0, 1e9, xtol=1e-15)
    return z * mu / (sigma + mu)


def assert_follows(run, K, y, us, vs):
    """Compare every step, with and without a callback, since that changes how steps are batched."""
    trace = Trace()
    for result in (run(callbacks=[trace], niter=len(us)), run(niter=len(us))):
        means = np.cumsum(us, axis=0) / np.arange(1, len(us) + 1)[:, None]
        for got, expected in [
            (trace.x, us),
            (trace.v, vs),
            (result.x.ravel(), us[-1]),
            (result.x_avg.ravel(), means[-1]),
            (result.v_avg.ravel(), np.mean(vs, axis=0)),
            (result.history["residual"], np.linalg.norm(np.array(us) @ K.T - y, axis=1)),
            (result.history["residual_avg"], np.linalg.norm(means @ K.T - y, axis=1)),
        ]:
            np.testing.assert_allclose(got, expected, atol=1e-10, rtol=0)
        assert (result.status, result.converged) == ("max_iterations", False)


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("sigma", [0.05, np.linspace(0.01, 0.08, 14)], ids=["scalar", "diagonal"])
@pytest.mark.parametrize("ball", [0, 1])
@pytest.mark.parametrize("is_complex", [False, True])
def test_condat_vu(is_complex, ball, sigma, alpha, opaque):
    K, y, delta = noisy_problem(14, is_complex)
    D, tau, delta = np.vstack(difference_matrices(DIMS)), 0.06, ball * delta
    rng = np.random.default_rng(0)
    u, v = x0, v0 = gaussian(rng, SIZE, is_complex), gaussian(rng, 14, is_complex)
    us, vs = [], []
    for _ in range(STEPS):
        new = soft(u - tau * (K.conj().T @ v + alpha * D.T @ D @ u), tau)
        u, v = new, dual_update(v + sigma * (K @ (2 * new - u) - y), sigma, delta)
        us.append(u)
        vs.append(v)
    op = 1 * pylops.MatrixMult(K, dtype=K.dtype) if opaque else K
    smooth = pdlops.SquaredGradient(DIMS, alpha=alpha)
    options = {"delta": delta, "smooth": smooth, "tau": tau, "sigma": sigma, "x0": x0, "v0": v0}
    assert_follows(lambda **k: pdlops.condat_vu(op, y, pdlops.L1(), **options, **k), K, y, us, vs)


@pytest.mark.parametrize("ball", [0, 1])
@pytest.mark.parametrize("is_complex", [False, True])
def test_accelerated(is_complex, ball):
    K, y, delta = noisy_problem(14, is_complex)
    gamma, tau, sigma, delta = 10.0, 0.1, 0.04, ball * delta
    options = {"delta": delta, "tau": tau, "sigma": sigma}
    u, v, ahead, us, vs = np.zeros(SIZE), np.zeros(14), np.zeros(SIZE), [], []
    for _ in range(STEPS):
        v = dual_update(v + sigma * (K @ ahead - y), sigma, delta)
        new = soft(u - tau * K.conj().T @ v, tau) / (1 + tau * gamma)
        theta = 1 / np.sqrt(1 + 2 * gamma * tau)
        tau, sigma, ahead, u = theta * tau, sigma / theta, new + theta * (new - u), new
        us.append(u)
        vs.append(v)
    reg = pdlops.ElasticNet(gamma)
    assert_follows(lambda **k: pdlops.accelerated_pdhg(K, y, reg, **options, **k), K, y, us, vs)


def mixed_scene():
    rng = np.random.default_rng(0)
    E = rng.random((7, 3))
    clean = np.einsum("bc,ijc->bij", E, rng.dirichlet(np.ones(3), (2, 4)))
    noise = 0.02 * rng.standard_normal(clean.shape)
    return E, np.kron(E, np.eye(8)), clean + noise, np.linalg.norm(noise)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("per_band", [False, True])
@pytest.mark.parametrize("ball", [0, 1])
def test_entropic(ball, per_band, alpha):
    E, K, cube, delta = mixed_scene()
    y, delta, D = cube.ravel(), ball * delta, np.vstack(difference_matrices((3, 2, 4))[1:])
    sigma = 1 / E.sum(axis=1) if per_band else 0.5
    sigmas = np.repeat(sigma, 8) if per_band else sigma
    tau = 0.99 / ((sigma * E.T**2).sum(axis=1).max() + 8 * alpha)
    u, v, us, vs = np.full(24, 1 / 3), np.zeros(56), [], []
    for _ in range(STEPS):
        new = (u * np.exp(-tau * (K.T @ v + alpha * D.T @ D @ u))).reshape(3, 8)
        new = (new / new.sum(axis=0)).ravel()
        u, v = new, dual_update(v + sigmas * (K @ (2 * new - u) - y), sigmas, delta)
        us.append(u)
        vs.append(v)
    op, smooth = (
        pdlops.Endmember(E, (2, 4)),
        pdlops.SquaredGradient((3, 2, 4), alpha=alpha, axes=(1, 2)),
    )
    options = {"delta": delta, "smooth": smooth, "geometry": pdlops.Entropy(), "sigma": sigma}
    assert_follows(
        lambda **k: pdlops.condat_vu(op, cube, pdlops.Simplex(), **options, **k), K, y, us, vs
    )


def test_entropic_step_survives_huge_exponents():
    E, _, cube, _ = mixed_scene()
    op = pdlops.Endmember(E, (2, 4))
    r = pdlops.condat_vu(op, 1e9 * cube, pdlops.Simplex(), geometry=pdlops.Entropy(), niter=20)
    assert r.x.min() >= 1e-15 / 3
    np.testing.assert_allclose(r.x.sum(axis=0), 1)


def test_entropic_limit():
    E, K, cube, delta = mixed_scene()
    D = np.vstack(difference_matrices((3, 2, 4))[1:])
    sums = np.kron(np.ones(3), np.eye(8))
    expected, _ = morozov(
        K, cube.ravel(), delta, lambda x: (cp.sum_squares(D @ x), [x >= 0, sums @ x == 1])
    )
    r = pdlops.condat_vu(
        pdlops.Endmember(E, (2, 4)),
        cube,
        pdlops.Simplex(),
        delta=delta,
        smooth=pdlops.SquaredGradient((3, 2, 4), axes=(1, 2)),
        geometry=pdlops.Entropy(),
        niter=6000,
    )
    assert distance(r.x, expected) < 1e-4


@pytest.mark.parametrize("ball", [0, 1])
@pytest.mark.parametrize(
    ("method", "name"),
    [("condat_vu", "l1"), ("condat_vu", "tv_box"), ("accelerated_pdhg", "elastic_net")],
)
def test_limit(method, name, ball):
    K, y, delta = noisy_problem(14, noise=0.05 * ball)
    reg, model = {**REGULARIZERS, **REAL_REGULARIZERS}[name]
    r = getattr(pdlops, method)(
        K, y, reg, delta=delta, niter=6000 if name != "elastic_net" else 40_000
    )
    assert distance(r.x, morozov(K, y, delta, model)[0]) < 1e-4
    assert r.gap < 1e-3


@pytest.mark.parametrize("sigma", [None, np.linspace(0.02, 0.1, 14)])
def test_limit_with_a_smooth_term(sigma):
    K, y, delta = noisy_problem(14, True)
    smooth = pdlops.SquaredGradient(DIMS)
    r = pdlops.condat_vu(K, y, pdlops.L1(), delta=delta, smooth=smooth, sigma=sigma, niter=2000)
    expected, _ = morozov(K, y, delta, lambda x: (cp.norm1(x) + squared_gradient(x, DIMS), []))
    assert distance(r.x, expected) < 1e-4


def test_default_steps_are_the_papers():
    K, y, _ = noisy_problem(14)
    r = pdlops.condat_vu(K, y, pdlops.L1(), niter=0)
    assert (r.tau, r.sigma) == pytest.approx((0.9 / np.linalg.norm(K, 2),) * 2)


@pytest.mark.parametrize("given", [{"tau": 5.0}, {"sigma": 5.0}])
def test_the_missing_step_fits_the_given_one(given):
    r = pdlops.condat_vu(10 * np.eye(3), [10, -20, 0], pdlops.L1(), **given)
    assert 0.5 < r.tau * r.sigma * 100 < 1
    np.testing.assert_allclose(r.x, [1, -2, 0], atol=1e-8)


@pytest.mark.parametrize("reg", [pdlops.L1(), pdlops.TV(DIMS) + pdlops.Box(0, 1)])
def test_warm_start_continues_the_run(reg):
    K, y, delta = noisy_problem(14)
    whole, half = (pdlops.condat_vu(K, y, reg, delta=delta, niter=n) for n in (40, 20))
    rest = pdlops.condat_vu(K, y, reg, delta=delta, niter=20, x0=half.x, v0=half)
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(13, 22), (1, 1), (900, 600)])
def test_compiled_steps_match_the_plain_ones(shape, dtype):
    rng = np.random.default_rng(0)
    K, y = rng.standard_normal(shape).astype(dtype), rng.standard_normal(shape[0]).astype(dtype)
    runs = []
    # Per-entry weights, though all equal, take the plain path.
    for weights in (0.1, np.full(shape[1], 0.1)):
        solver = pdlops.CondatVu(K)
        reg = pdlops.ElasticNet(0.5, weights=weights) + pdlops.Box(-0.05, 0.3)
        runs.append((solver.solve(y, reg, delta=0.1, niter=50), type(solver._iteration)))
    (fast, fast_path), (plain, plain_path) = runs
    assert fast_path is not plain_path
    for name in ("x", "v", "x_avg", "v_avg"):
        assert getattr(fast, name).dtype == dtype
        assert distance(getattr(fast, name), getattr(plain, name)) < 500 * np.finfo(dtype).eps
