"""Data with the usual flaws: x stays sound, and a warning names a cause and a remedy that works."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
from scipy.ndimage import gaussian_filter

import pdlops
from pdlops.solvers.parameter_choice import risk
from pdlops.solvers.parameter_choice.fits import Fitter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
norm = np.linalg.norm
SHAPE = (56, 56)
TV, IDENTITY = pdlops.TV(SHAPE), pylops.Identity(SHAPE)


def scene(side):
    i, j = np.indices((side, side)) / side
    discs = (np.hypot(i - 0.4, j - 0.35) < 0.2) + 0.7 * (np.hypot(i - 0.65, j - 0.6) < 0.15)
    return 0.1 + 0.4 * i + 0.1 * j + 0.3 * discs


TRUTH = scene(56)


def blur(mode="reflect"):
    def apply(x):
        return gaussian_filter(x, 1.5, mode=mode)

    return pdlops.MatrixFree(apply, apply, SHAPE)


def white(seed=0, shape=SHAPE):
    return np.random.default_rng(seed).standard_normal(shape)


def tuned(op, y, reg=TV, **options):
    return pdlops.solve(op, y, reg, **{"delta": "tuned", "tol": 1e-3, **options})


def least_error(op, y, truth=TRUTH):
    fits = (2.0**octave * pdlops.SquaredL2() for octave in range(2, 10))
    return min(norm(pdlops.solve(op, y, TV, fidelity=f, tol=1e-3).x - truth) for f in fits)


def with_hot_pixels():
    y, is_hot = blur() @ TRUTH + 0.01 * white(), white(1) > 2.5
    y[is_hot] = 1.5
    y[7, 9] = 2.0
    return y, is_hot | (y == 2)


def test_outliers_are_counted_and_located_and_both_remedies_work():
    y, is_hot = with_hot_pixels()
    with pytest.warns(UserWarning, match=r"outliers.*largest at y\[7, 9\].*L1Ball.*valid="):
        r = tuned(blur(), y)
    assert int(re.search(r"about (\d+)", r.message)[1]) == pytest.approx(is_hot.sum(), rel=0.2)
    best = least_error(blur(), y)
    assert norm(r.x - TRUTH) < 1.35 * best
    for remedy in {"fidelity": pdlops.L1Ball()}, {"valid": ~is_hot}:
        assert norm(tuned(blur(), y, **remedy).x - TRUTH) < 0.8 * best


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_an_l1_ball_mends_salt_and_pepper(unit):
    draw = np.random.default_rng(0).random(SHAPE)
    y = unit * np.where(draw < 0.08, 0.0, np.where(draw > 0.92, 1.0, TRUTH + 0.01 * white()))
    with pytest.warns(UserWarning, match="outliers"):
        plain = tuned(IDENTITY, y)
    r = tuned(IDENTITY, y, fidelity=pdlops.L1Ball())
    assert r.converged and r.delta_method == "held-out"
    assert abs(r.x - y).sum() == pytest.approx(r.delta, rel=0.01)
    assert (
        3 * norm(r.x / unit - TRUTH) < norm(plain.x / unit - TRUTH) < 0.6 * norm(y / unit - TRUTH)
    )


def test_an_l1_ball_leaves_gaps_out_and_resumes(tmp_path):
    (y, _), valid = with_hot_pixels(), white(2) > -1
    options = {"fidelity": pdlops.L1Ball(), "valid": valid, "checkpoint": tmp_path / "run.npz"}
    first, second = (tuned(blur(), np.where(valid, y, np.nan), **options) for _ in range(2))
    assert first.converged and norm(first.x - TRUTH) < 0.06 * norm(TRUTH)
    assert second.delta == first.delta and second.nmatvec < first.nmatvec / 4


@pytest.mark.parametrize(
    ("reg", "options", "message"),
    [
        (TV, {"fidelity": pdlops.L1Ball()}, "no radius"),
        (TV + pdlops.L1Ball(), {"delta": "tuned"}, "no radius"),
        (TV, {"fidelity": pdlops.L1Ball(), "delta": "auto"}, "pass one of them"),
        (TV, {"fidelity": pdlops.L1Ball(1.0), "delta": "tuned"}, "pass one of them"),
    ],
)
def test_an_l1_ball_needs_a_radius_or_tuning(reg, options, message):
    with pytest.raises(ValueError, match=message):
        pdlops.solve(IDENTITY, TRUTH, reg, **options)


def test_wrong_edges_are_named_and_a_border_mends_them():
    wide = scene(80)
    truth, y = wide[12:-12, 12:-12], gaussian_filter(wide, 1.5)[12:-12, 12:-12] + 0.005 * white()
    with pytest.warns(UserWarning, match="along the edges.*valid="):
        r = tuned(blur("wrap"), y)
    assert norm(r.x - truth) < 1.6 * least_error(blur("wrap"), y, truth)
    inside = np.pad(np.ones((46, 46), bool), 5)
    mended = tuned(blur("wrap"), y, valid=inside)
    assert norm((mended.x - truth)[inside]) < 0.9 * norm((r.x - truth)[inside])


@pytest.mark.parametrize("delta", ["tuned", "auto"])
def test_smooth_noise_is_named_and_a_record_mends_it(delta):
    noise, record = (0.1 * gaussian_filter(white(seed), 1.0) for seed in (0, 1))
    y = blur() @ TRUTH + noise
    with pytest.warns(UserWarning, match="correlated noise.*noise="):
        r = tuned(blur(), y, delta=delta)
    best = least_error(blur(), y)
    assert norm(r.x - TRUTH) < 1.5 * best
    assert norm(tuned(blur(), y, noise=record).x - TRUTH) < 1.2 * best


@pytest.mark.parametrize("level", [0.005, 0.03])
def test_noise_as_smooth_as_the_operator(level):
    noise = gaussian_filter(white(), 1.1)
    y = blur() @ TRUTH + level * noise / noise.std()
    with pytest.warns(UserWarning, match="correlated noise"):
        r = tuned(blur(), y)
    assert norm(r.x - TRUTH) < 2.5 * least_error(blur(), y)


def test_prestack_inversion_is_sound_for_every_draw():
    wavelet = pylops.utils.wavelets.ricker(np.arange(21) * 0.004, 15)[0]
    op = pylops.avo.prestack.PrestackLinearModelling(wavelet, np.linspace(0, 40, 11), nt0=60)
    trend = np.linspace([7.4, 6.8, 7.6], [7.7, 7.1, 7.8], 60)
    reg = (pdlops.TV(trend.shape, channel_axis=1) + pdlops.SquaredL2()).around(trend)
    for seed in range(3):
        truth = trend + np.repeat(0.05 * white(seed, (6, 3)), 10, axis=0)
        r = tuned(op, op @ truth + 0.01 * white(seed + 9, op.dimsd), reg, tol=1e-2)
        assert norm(r.x - truth) < norm(trend - truth)


def test_a_smooth_truth_under_second_differences():
    truth = np.exp(-(((np.linspace(0, 1, 201) - 0.5) / 0.19) ** 2))
    op, reg = pylops.Diagonal(white(0, 201)), pdlops.SquaredL2() @ pylops.SecondDerivative(201)
    r = tuned(op, op @ truth + 0.05 * white(1, 201), reg)
    assert norm(r.x - truth) < 0.04 * norm(truth) and r.nmatvec < 2000


def test_a_constraint_that_the_smoothest_x_breaks():
    pinned = pylops.Restriction(TRUTH.size, [0, TRUTH.size - 1])
    bounds = pdlops.Box(np.array([0.0, 0.55]), np.array([0.15, 1.0])) @ pinned
    r = tuned(IDENTITY, TRUTH + 0.05 * white(), TV + bounds, tol=1e-2)
    assert norm(r.x - TRUTH) < 0.5 * norm(0.05 * white())


def test_data_that_a_constant_explains():
    r = tuned(IDENTITY, np.full(SHAPE, 3.0))
    np.testing.assert_allclose(r.x, 3.0, rtol=1e-3)


@pytest.mark.parametrize("factor", [np.nan, 1e3])
def test_a_fit_that_blows_up_is_not_believed(monkeypatch, factor):
    y = blur() @ TRUTH + 0.02 * white()
    sound, advanced = tuned(blur(), y), Fitter._advanced

    def spoilt(self, run, steps):
        run = advanced(self, run, steps)
        if run.problem.data.functional.lipschitz * sound.weight < 0.5:
            return run
        state = {"x": factor * run.x, "Kx": [factor * run.Kx[0]], "v": factor * run.v}
        return SimpleNamespace(**state, duals=run.duals, verdict="converged")

    monkeypatch.setattr(Fitter, "_advanced", spoilt)
    with pytest.warns(UserWarning, match="ended early"):
        r = tuned(blur(), y)
    assert sound.delta < r.delta < 1.5 * sound.delta


def trials(residuals, moves):
    numbers = enumerate(zip(residuals, moves, strict=True))
    return [risk.Trial(3.0**k, r, r, 1.0, move, 1e4, 0.9, 99.0 * k) for k, (r, move) in numbers]


def test_a_growing_move_outweighs_a_small_gain_and_not_a_large_one():
    assert risk.best(trials([2.0, 1.2, 1.0, 0.93, 0.88], [3, 2, 1, 0.8, 0.7]), None) == 4
    assert risk.best(trials([2.0, 1.2, 1.0, 0.93, 0.88], [3, 2, 1, 2, 4]), None) == 2
    assert risk.best(trials([2.0, 1.2, 1.0, 0.5, 0.48], [3, 2, 1, 2, 4]), None) == 3


def test_the_choice_lies_between_the_trials():
    places = np.arange(5)
    misses = np.exp(0.05 * (places - 2.4) ** 2)
    residuals = misses * (1 - 99.0 * places / 1e4)
    chosen = risk.refined(trials(residuals, 5 - places), None)
    assert np.log(chosen.weight) / np.log(3) == pytest.approx(2.4, abs=0.1)


@pytest.mark.parametrize("delta", ["tuned", "auto"])
@pytest.mark.parametrize("kind", ["speckle", "texture"])
def test_bootstrap_quotes_no_spread_from_a_doubted_level(kind, delta):
    std = 0.2 * TRUTH if kind == "speckle" else 1e-3
    truth = TRUTH if kind == "speckle" else 0.5 + 0.1 * gaussian_filter(white(1), 0.5)
    problem = IDENTITY, truth + std * white(), TV
    with warnings.catch_warnings(record=True, action="always") as caught:
        doubted = pdlops.bootstrap(*problem, samples=3, delta=delta, tol=1e-2)
        told = pdlops.bootstrap(*problem, samples=3, noise_std=std, tol=1e-2)
    assert sum("No samples" in str(each.message) for each in caught) == 1
    assert doubted.count == 0 and np.isnan(doubted.std).all() and np.isfinite(doubted.x).all()
    assert told.count == 3 and np.isfinite(told.std).all()
