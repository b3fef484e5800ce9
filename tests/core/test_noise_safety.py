"""Unlucky draws and wrong levels: what noise_std, "auto" and "tuned" make of them."""

import re

import numpy as np
import pylops
import pytest

import pdlops

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
norm = np.linalg.norm
T = (np.arange(80) + 0.5) / 80
K = np.exp(-((T[:, None] - T) ** 2) / 0.02) / 80
TRUTH = np.sin(np.pi * T) ** 2 + 0.5 * T
STD = 0.01 * (K @ TRUTH).mean()
U, SINGULAR, VT = np.linalg.svd(K)
L2 = pdlops.SquaredL2()


def draw(seed, excess=None):
    """Return data; with an excess, the noise outside K's reach is that many times delta."""
    noise = np.random.default_rng(seed).standard_normal(T.size)
    return K @ TRUTH + STD * noise * (
        excess * T.size**0.5 / norm(U[:, 15:].T @ noise) if excess else 1
    )


def least_error(y):
    filters = SINGULAR / (SINGULAR**2 + np.logspace(-9, 0, 200)[:, None])
    return norm((filters * (U.T @ y)) @ VT - TRUTH, axis=1).min()


def level_in(message):
    return float(re.search(r"noise_std of ([-+.e\d]+)", message)[1])


@pytest.mark.parametrize("options", [{"noise_std": STD}, {"delta": "auto"}, {"delta": "tuned"}])
def test_no_draw_amplifies_the_noise(options):
    ratios = [
        norm(pdlops.solve(K, y, L2, **options).x - TRUTH) / least_error(y)
        for y in map(draw, range(12))
    ]
    assert np.median(ratios) < 1.5 and max(ratios) < 5


@pytest.mark.parametrize("reg", [L2, L2 + pdlops.Box(0), pdlops.TV(80)])
@pytest.mark.parametrize("scale", [1e-6, np.full(80, 1e6)])
def test_an_unlucky_ball_is_widened_and_says_so(reg, scale):
    r = pdlops.solve(K, scale * draw(0, excess=1.05), reg, noise_std=scale * STD)
    stated = T.size**0.5 * (scale * STD if np.isscalar(scale) else 1)
    assert r.converged and "delta was raised" in r.message and r.delta_method == "noise_std"
    assert 1.05 < r.delta / stated < 1.28 and norm(r.x / scale - TRUTH) < 0.2 * norm(TRUTH)
    assert len(r.history["residual"]) == r.niter


def test_a_safe_ball_is_kept_and_costs_nothing():
    y = draw(0, excess=0.85)
    r, given = (pdlops.solve(K, y, L2, **o) for o in ({"noise_std": STD}, {"delta": STD * 80**0.5}))
    assert (r.delta, r.nmatvec, r.message) == (given.delta, given.nmatvec, given.message)


def test_a_tall_regression_is_feasible_for_every_draw():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((120, 4))
    for _ in range(12):
        y = A @ np.arange(4) + rng.standard_normal(120)
        r = pdlops.solve(A, y, L2, noise_std=1.0)
        assert r.converged and norm(r.x - np.arange(4)) < 1


def test_a_given_delta_is_kept_but_the_message_says_that_x_is_sensitive_to_it():
    y = draw(1)
    tight = norm((U.T @ y)[15:])
    r = pdlops.solve(K, y, L2, delta=tight)
    assert r.delta == tight and "very sensitive" in r.message
    assert "very sensitive" not in pdlops.solve(K, y, L2, delta=1.5 * tight).message


@pytest.mark.parametrize("options", [{"noise_std": STD / 2}, {"delta": STD * 80**0.5 / 2}])
def test_an_infeasible_run_names_the_level_and_the_remedy(options):
    with pytest.warns(pdlops.ConvergenceWarning):
        r = pdlops.solve(K, draw(2, excess=0.9), L2 + pdlops.Box(0), **options)
    assert r.status == "infeasible" and r.delta == pytest.approx(STD * 80**0.5 / 2)
    assert level_in(r.message) == pytest.approx(STD, rel=0.2) and 'delta="tuned"' in r.message


@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_tuned_keeps_the_weights_of_a_wrong_level(factor):
    image = np.kron(np.eye(3), np.ones((10, 10)))
    op = pylops.Smoothing2D((5, 5), image.shape)
    spread = np.where(np.arange(30) % 2, 0.02, 0.06) * np.ones(image.shape)
    y = op @ image + spread * np.random.default_rng(0).standard_normal(image.shape)
    right, wrong = (
        pdlops.solve(op, y, pdlops.TV(image.shape), delta="tuned", noise_std=each, tol=1e-3)
        for each in (spread, factor * spread)
    )
    assert "contradict" in wrong.message and "contradict" not in right.message
    np.testing.assert_allclose(wrong.noise_std, spread, rtol=0.15)
    assert norm(wrong.x - image) < 1.15 * norm(right.x - image)


def test_a_search_that_is_cut_short_is_on_the_smooth_side():
    y = draw(3, excess=1.05)

    def interrupted_at(last):
        calls = []

        def product(x):
            calls.append(None)
            if len(calls) == last:
                raise KeyboardInterrupt
            return K @ x

        op = pdlops.MatrixFree(product, product, 80)
        with pytest.warns(pdlops.ConvergenceWarning, match="provisional"):
            return pdlops.solve(op, y, L2, delta="tuned")

    errors = [norm(interrupted_at(last).x - TRUTH) / norm(TRUTH) for last in range(20, 200, 20)]
    assert max(errors) <= 1 and errors[-1] < 0.2


def test_a_resumed_run_keeps_its_widened_ball(tmp_path):
    options = {"noise_std": STD, "checkpoint": tmp_path / "run.npz"}
    first, second = (pdlops.solve(K, draw(0, excess=1.05), L2, **options) for _ in range(2))
    assert (second.delta, second.message) == (first.delta, first.message)
    assert second.nmatvec < first.nmatvec / 4
    with pytest.raises(ValueError, match="another problem"):
        pdlops.solve(K, draw(0, excess=1.05), L2, **{**options, "noise_std": 0.99 * STD})
