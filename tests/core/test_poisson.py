"""KLBall: its default radius, its conjugate and prox, and counts that cannot be reached."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import kl_div

import pdlops
from pdlops.functionals import divergence


def scene(name):
    rng, means = np.random.default_rng(0), np.zeros((96, 96))
    if name == "square":
        means[30:60, 30:60] = 20
        return means
    if name in ("stars", "hazy stars"):
        means.flat[rng.choice(means.size, 60)] = rng.uniform(10, 200, 60)
        return gaussian_filter(means, 1.5) + 0.02 * (name != "stars")
    return means + {"dim": 0.05, "one": 1.0, "bright": 1e6}[name]


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", ["square", "stars", "hazy stars", "dim", "one", "bright"])
def test_the_default_radius_is_the_divergence_of_the_truth(name, flat):
    means = scene(name).ravel() if flat else scene(name)
    draws = [np.random.default_rng(seed).poisson(means).astype(float) for seed in range(5)]
    radii = [pdlops.KLBall().bind(y).radius for y in draws]
    assert np.mean(radii) == pytest.approx(
        np.mean([kl_div(y, means).sum() for y in draws]), rel=0.05
    )


def test_the_default_radius_counts_valid_samples_only():
    y, valid = np.random.default_rng(1).poisson(3.0, (60, 60)), np.arange(60) % 3 > 0
    r = pdlops.condat_vu(
        pylops.Identity(y.shape), y, None, fidelity=pdlops.KLBall(), valid=valid, niter=0
    )
    assert r.delta == pytest.approx(kl_div(y, 3.0)[:, valid].sum(), rel=0.06)


def test_an_object_on_a_dark_background_keeps_its_peak():
    means = scene("square")[20:68, 20:68]
    y, reg = np.random.default_rng(0).poisson(means), pdlops.TV(means.shape) + pdlops.Box(0)
    r = pdlops.solve(pylops.Identity(y.shape), y, reg, fidelity=pdlops.KLBall(), tol=1e-3)
    assert r.x.max() == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_the_conjugate_is_the_support_function(seed):
    rng = np.random.default_rng(seed)
    y, b = np.r_[0.0, rng.poisson(10.0 ** rng.uniform(-0.5, 2, 7)), 1], rng.random(9) * (seed % 2)
    p, radius = rng.standard_normal(9) - 3 * (seed == 3), 10.0 ** rng.uniform(-1, 1)
    p[0] += 30 * (seed == 4)  # all the slack goes to a sample without counts
    z = cp.Variable(9, nonneg=True)
    divergence = z[y == 0].sum() + cp.sum(cp.kl_div(y[y > 0], z[y > 0]))
    best = cp.Problem(cp.Maximize(p @ (z - y - b)), [divergence <= radius]).solve(cp.CLARABEL)
    ball = pdlops.KLBall(radius, background=b).bind(y)
    assert ball.conjugate(p) == pytest.approx(best, rel=1e-5)
    assert ball.conjugate(1e-30 * p) * 1e30 == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("level", [0.1, 10, 1e9])
@pytest.mark.parametrize("distance", [2, 1e3, 1e6])
def test_the_projection_lands_on_the_boundary_along_the_normal(level, distance):
    rng = np.random.default_rng(2)
    y = rng.poisson(level, 200).astype(float)
    ball, x = (
        pdlops.KLBall(20.0).bind(y),
        distance * max(level, 1) ** 0.5 * rng.standard_normal(200),
    )
    u = ball.prox(x, 1.0)
    assert ball.misfit(u) == pytest.approx(20, rel=1e-5)
    assert ball.conjugate(x - u) == pytest.approx((x - u) @ u, rel=1e-6)


def test_a_count_that_no_x_reaches_is_named():
    K, y = np.diag([1.0, 0]), [3, 4]
    with pytest.warns(pdlops.ConvergenceWarning, match=r"y\[1\] holds the count 4.*valid="):
        r = pdlops.solve(K, y, pdlops.L1(), fidelity=pdlops.KLBall(1))
    assert r.status == "infeasible"
    assert pdlops.solve(K, y, pdlops.L1(), fidelity=pdlops.KLBall(1), valid=[True, False]).converged
    assert pdlops.solve(K, y, pdlops.L1(), fidelity=pdlops.KLBall(1, background=[0, 4])).converged


@pytest.mark.parametrize("dark", [False, True])
def test_a_large_projection_started_from_a_sample(dark):
    rng = np.random.default_rng(3)
    y = rng.poisson(0.3 if dark else 50, (130, 130)).astype(float)
    ball, steps = pdlops.KLBall(8000.0).bind(y), rng.uniform(0.5, 2, y.shape)
    x = 30 * rng.standard_normal(y.shape)
    u = ball.prox(x, steps)
    assert kl_div(y, u + y).sum() == pytest.approx(8000, rel=1e-7)
    assert ball.conjugate((x - u) / steps) == pytest.approx(np.vdot((x - u) / steps, u), rel=1e-7)


def frame(means, seed=0):
    rng = np.random.default_rng(seed)
    return 2.1 * rng.poisson(means) + 3.0 * rng.standard_normal(means.shape)


def test_a_camera_against_cvxpy():
    rng = np.random.default_rng(4)
    K = rng.random((30, 12))
    y = frame(K @ (4.0 * (np.arange(12) < 3)) + 0.5)
    y[0] = -6.0  # below the pedestal
    ball = pdlops.KLBall(25.0, background=1.05, gain=2.1, read_noise=3.0)
    x, pedestal = cp.Variable(12, nonneg=True), (3.0 / 2.1) ** 2
    counts, means = np.maximum(y / 2.1 + pedestal, 0), (K @ x + 1.05) / 2.1 + pedestal
    best = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.kl_div(counts, means)) <= 25]).solve()
    for solver in pdlops.solve, lambda Op, *rest, **o: pdlops.RestartedPDHG(Op).solve(*rest, **o):
        r = solver(K, y, pdlops.L1() + pdlops.Box(0), fidelity=ball)
        assert r.converged and r.x.sum() == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("name", ["square", "stars", "one"])
def test_the_default_radius_of_a_camera(name):
    means = scene(name)
    ball = pdlops.KLBall(gain=2.1, read_noise=3.0).bind(frame(means))
    assert ball.radius == pytest.approx(ball.misfit(2.1 * means - frame(means)), rel=0.1)


def test_a_frame_without_its_read_noise_is_refused():
    with pytest.raises(ValueError, match="read_noise="):
        pdlops.KLBall(gain=2.1).bind(frame(scene("dim")))


@pytest.mark.parametrize("camera", [False, True])
def test_tuned_is_near_the_best_radius(camera, tmp_path):
    truth = 2 + scene("square")[20:50, 20:50] + np.linspace(0, 10, 30)
    op = pylops.Smoothing2D((3, 3), truth.shape)
    gain, options = (2.1, {"gain": 2.1, "read_noise": 3.0}) if camera else (1, {})

    def solved(radius=None, **more):
        fidelity, reg = pdlops.KLBall(radius, **options), pdlops.TV(y.shape) + pdlops.Box(0)
        return pdlops.solve(op, y, reg, fidelity=fidelity, tol=3e-3, **more)

    # The estimated risk is nearly flat on so few counts, so one draw can be far from the best.
    ratios = []
    for seed in range(6):
        rng, checkpoint = np.random.default_rng(seed), tmp_path / f"{seed}.npz"
        y = gain * rng.poisson(op @ truth) + 3.0 * camera * rng.standard_normal(truth.shape)
        tuned = solved(delta="tuned", checkpoint=checkpoint)
        results = tuned, *(solved(f * tuned.delta) for f in (0.95, 1.05))
        own, *others = (np.linalg.norm(r.x - gain * truth) for r in results)
        assert tuned.converged
        ratios.append(own / min(others))
    assert np.mean(ratios) < 1.1 and max(ratios) < 1.5
    again = solved(delta="tuned", checkpoint=checkpoint)
    assert again.delta == tuned.delta and again.nmatvec < tuned.nmatvec / 4
    with pytest.raises(ValueError, match="KLBall without a radius"):
        solved(400.0, delta="tuned")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("level", [0.3, 20, 1e6])
def test_the_compiled_divergence_and_its_prox_equal_the_plain_ones(level, dtype, monkeypatch):
    rng, close = np.random.default_rng(0), 3e-4 if dtype == "f4" else 1e-10
    y = rng.poisson(level, (70, 60)).astype(dtype)
    z = (level + 3 * level**0.5 * rng.standard_normal(y.shape)).astype(dtype).T.copy().T
    counts, weights = divergence.Counts(y), (level * rng.uniform(0.1, 3, 60)).astype(dtype)
    compiled = [counts.shrunk(z, weight) for weight in (0.5 * level, weights)]
    found = counts.divergence(compiled[0].mean)
    expected = kl_div(y.astype(float), compiled[0].mean.astype(float)).sum()
    assert found == pytest.approx(expected, rel=close)
    assert counts.divergence(0 * z) == np.inf

    monkeypatch.setattr(divergence, "_WORTH_COMPILING", np.inf)
    assert counts.divergence(compiled[0].mean) == pytest.approx(found, rel=close)
    for fast, weight in zip(compiled, (0.5 * level, weights), strict=True):
        for ours, plain in zip(fast, counts.shrunk(z, weight), strict=True):
            np.testing.assert_allclose(ours, plain, atol=close * np.max(np.abs(plain)))
