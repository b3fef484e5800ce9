"""Noise that is coloured, clipped or quantized, and records of the noise alone."""

import numpy as np
import pylops
import pytest
from scipy.ndimage import gaussian_filter

import pdlops
from pdlops.solvers.parameter_choice.coloured_noise import coloured_noise_in

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
norm = np.linalg.norm
SHAPE = (60, 24)
WAVELET = pylops.utils.wavelets.ricker(np.arange(11) * 0.004, 30)[0]
OP = pylops.signalprocessing.Convolve1D(SHAPE, WAVELET, offset=10, axis=0)
TRUTH = np.zeros(SHAPE)
TRUTH[[12, 25, 31, 47]] = np.array([[1], [-1], [0.7], [0.8]]) * np.linspace(0.6, 1.4, 24)
REG = pdlops.L1() + pdlops.TV(SHAPE, axes=(1,))
I, J = np.ogrid[:40, :40]  # noqa: E741
IMAGE = 0.4 * (abs(I - 15) + abs(J - 14) < 11) + 0.6 * (np.hypot(I - 25, J - 25) < 9)
TV, IDENTITY = pdlops.TV(IMAGE.shape), pylops.Identity(IMAGE.shape)


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def in_band(shape, seed=0):
    filtered = pylops.signalprocessing.Convolve1D(shape, WAVELET, offset=10, axis=0)
    return 0.05 * (filtered @ white(shape, seed))


Y = OP @ TRUTH + in_band(SHAPE)


def solved(y=Y, op=OP, reg=REG, **options):
    return pdlops.solve(op, y, reg, tol=1e-2, **options)


@pytest.mark.parametrize("seed", range(10))
def test_the_floor_has_the_norm_of_coloured_noise_and_ignores_white(seed):
    measured, noise = np.ones(SHAPE, bool), in_band(SHAPE, seed)
    measured[:, 5] = False
    noise_sample = coloured_noise_in((OP @ TRUTH + noise) * measured, measured)
    assert noise_sample.axis == 1
    assert norm(noise_sample.values) == pytest.approx(norm(noise[measured]), rel=0.2)
    assert coloured_noise_in((OP @ TRUTH + 0.05 * white(SHAPE, seed)) * measured, measured) is None


def test_noise_in_the_band_of_the_signal():
    true = solved(delta=norm(in_band(SHAPE)))
    auto, tuned = solved(delta="auto"), solved(delta="tuned")
    assert auto.delta == pytest.approx(true.delta, rel=0.2) and "axis 1" in auto.message
    assert norm(tuned.x - TRUTH) < 1.1 * norm(true.x - TRUTH)


def test_a_flat_operator_takes_the_axes_from_y():
    flat = pdlops.MatrixFree(lambda x: (OP @ x).ravel(), lambda v: OP.H @ v.reshape(SHAPE), SHAPE)
    assert "axis 1" in solved(op=flat, delta="auto").message


def test_what_differs_between_right_hand_sides_is_not_noise():
    t, rng = np.linspace(0, 1, 50), np.random.default_rng(0)
    A = np.exp(-((t[:, None] - np.linspace(0, 1, 4)) ** 2) / 0.05)
    noise = 0.01 * white((50, 30))
    r = solved(A @ rng.normal(2, 0.3, (4, 30)) + noise, A, pdlops.SquaredL2(), delta="auto")
    assert r.delta == pytest.approx(norm(noise), rel=0.1)


def test_colour_along_every_axis_gets_a_warning_and_a_smooth_fit():
    op, noise = pylops.Smoothing2D((5, 5), IMAGE.shape), 0.1 * gaussian_filter(white((40, 40)), 0.9)
    with pytest.warns(UserWarning, match="coloured.*noise="):
        r = solved(op @ IMAGE + noise, op, TV, delta="tuned")
    assert r.delta > 0.7 * norm(noise)


def test_a_record_whitens_and_the_residual_stays_that_of_the_data():
    r = solved(noise=in_band((150, 7), seed=1))
    assert r.converged and "whitening" in r.message
    assert r.noise_std == pytest.approx(in_band(SHAPE).std(), rel=0.1)
    assert r.residual == pytest.approx(norm(OP @ r.x - Y))
    assert norm(r.x - TRUTH) < norm(solved(delta=norm(in_band(SHAPE))).x - TRUTH)


def test_a_record_with_missing_samples_and_tuning():
    valid = np.arange(24) % 6 > 0
    r = solved(np.where(valid, Y, np.nan), noise=in_band((150, 7), 1), valid=valid, delta="tuned")
    assert r.converged and norm((r.x - TRUTH)[:, valid]) < 0.2 * norm(TRUTH)


def test_a_white_record_gives_its_level():
    y, record = OP @ TRUTH + 0.05 * white(SHAPE), 0.05 * white((30, 50), seed=1)
    r, stated = solved(y, noise=record), solved(y, noise_std=np.sqrt(np.mean(record**2)))
    assert r.delta == pytest.approx(stated.delta) and r.delta_method == "noise_std"
    np.testing.assert_allclose(r.x, stated.x, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "noise_std"),
        ({"noise": white(99)}, "1 axes and y has 2"),
        ({"noise": np.zeros((9, 9))}, "too few"),
        ({"noise": np.full((9, 9), np.nan)}, "noise"),
        ({"noise": np.ma.masked_less(white((9, 9)), 0)}, "mask"),
        ({"noise": white((9, 9)), "noise_std": 1}, "pass one of them"),
        ({"noise": white((9, 9)), "delta": "auto"}, "pass one of them"),
    ],
)
def test_a_bad_record(options, message):
    with pytest.raises(ValueError, match=message):
        solved(**options)


@pytest.mark.parametrize(("levels", "spread"), [(255, 0.05), (32, 0.02)])
def test_clipped_and_quantized_noise(levels, spread):
    y = np.clip(levels * (IMAGE + spread * white(IMAGE.shape)), 0, levels).round() / levels
    true = solved(y, IDENTITY, TV, delta=norm(y - IMAGE))
    assert 0.7 < solved(y, IDENTITY, TV, delta="auto").delta / true.delta < 1.4
    assert norm(solved(y, IDENTITY, TV, delta="tuned").x - IMAGE) < norm(true.x - IMAGE)
