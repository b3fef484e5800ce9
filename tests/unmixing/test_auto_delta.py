"""The noise estimate and the delta that is chosen from it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from unmixing_cases import scene, spectra

from pdlops import hsi
from pdlops.hsi.unmixing.sampling import sample_windows


def error(result, truth):
    return np.sqrt(np.nanmean((result.abundances - truth) ** 2))


def test_noise_is_estimated_band_by_band_despite_model_error_and_holes():
    clean, ends, _ = scene((70, 70), bands=50, noise=0.0, masked=0.2)
    spread = np.linspace(0.004, 0.012, 50)
    cube = clean + spread * np.random.default_rng(7).standard_normal(clean.shape)
    complete = hsi.unmix(cube, ends)
    assert_allclose(complete.noise, spread, rtol=0.06)
    assert not any("model error" in note for note in complete.notes)
    lacking_one = hsi.unmix(cube, ends[:, 1:])
    assert_allclose(lacking_one.noise, spread, rtol=0.12)
    assert any("model error" in note for note in lacking_one.notes)


def test_noise_of_a_scene_with_fewer_pixels_than_bands():
    cube, ends, _ = scene((5, 5), bands=100, noise=0.01)
    assert_allclose(hsi.unmix(cube, ends).noise, 0.01, rtol=0.05)


def test_constant_and_repeated_bands_do_not_spoil_the_others():
    cube, ends, _ = scene((50, 50), bands=40, noise=0.01)
    cube[:, :, 0], ends[0] = 0.5, 0.5
    cube[:, :, 1], ends[1] = cube[:, :, 2], ends[2]
    assert_allclose(hsi.unmix(cube, ends).noise[3:], 0.01, rtol=0.12)


@pytest.mark.parametrize(("noise", "most"), [(0.05, 0.75), (0.016, 1.0), (0.005, 1.0)])
def test_auto_beats_the_per_pixel_fit_and_its_neighbouring_deltas(noise, most):
    cube, ends, truth = scene((48, 48), bands=40, n=6, noise=noise, blur=4, masked=0.05)
    auto = hsi.unmix(cube, ends)
    assert auto.converged and auto.delta_method == "auto" and auto.floor < auto.delta
    assert error(auto, truth) < most * error(hsi.unmix(cube, ends, delta="floor"), truth)
    for factor in (0.4, 2.5):
        other = hsi.unmix(cube, ends, delta=auto.floor + factor * (auto.delta - auto.floor))
        assert error(auto, truth) < 1.02 * error(other, truth)
    assert_allclose(hsi.unmix(cube, ends, delta=auto.delta).abundances, auto.abundances, atol=1e-4)


@pytest.mark.parametrize("sum_to_one", [True, False])
def test_auto_does_no_harm_where_neighbours_are_unrelated(sum_to_one):
    cube, ends, truth = scene((40, 40), noise=0.005, blur=0)
    auto, plain = (hsi.unmix(cube, ends, delta=d, sum_to_one=sum_to_one) for d in ("auto", "floor"))
    assert error(auto, truth) < 1.02 * error(plain, truth)


@pytest.mark.parametrize("prior", ["smooth", "tv"])
def test_a_uniform_scene_is_smoothed_hard(prior):
    truth, ends = np.full((20, 20, 4), 0.25), spectra(30, 4)
    cube = truth @ ends.T + 0.01 * np.random.default_rng(0).standard_normal((20, 20, 30))
    plain = error(hsi.unmix(cube, ends, delta="floor"), truth)
    assert error(hsi.unmix(cube, ends, prior=prior), truth) < 0.2 * plain


def test_total_variation_keeps_edges():
    truth, ends = np.zeros((24, 24, 3)), spectra(30, 3)
    truth[:, :12], truth[:, 12:] = (0.7, 0.2, 0.1), (0.1, 0.2, 0.7)
    cube = truth @ ends.T + 0.05 * np.random.default_rng(0).standard_normal((24, 24, 30))
    assert error(hsi.unmix(cube, ends, prior="tv"), truth) < 0.5 * error(
        hsi.unmix(cube, ends), truth
    )


def test_a_large_scene_is_sampled_where_it_has_data():
    valid = np.zeros((700, 500), bool)
    valid[100:, 250:] = True
    windows = sample_windows(valid)
    assert 12_000 < sum(valid[window].sum() for window in windows) < 20_000
    assert len({cols.start for _, cols in windows}) > 4
    cube, ends, truth = scene((150, 140), bands=12, n=3, noise=0.05, blur=4)
    plain = error(hsi.unmix(cube, ends, delta="floor"), truth)
    assert error(hsi.unmix(cube, ends), truth) < 0.75 * plain


@pytest.mark.parametrize("prior", ["smooth", "tv"])
def test_auto_is_feasible_on_pavia(data_dir, prior):
    path = data_dir / "pavia" / "UPavia_Subset.mat"
    cube = hsi.load_cube(path)
    result = hsi.unmix(cube, hsi.class_means(cube, hsi.load_labels(path)), prior=prior)
    assert result.converged and result.floor < result.delta < 1.01 * result.floor


def test_auto_suggests_tuned_for_pavia_which_agrees_better_with_its_labels(data_dir):
    path = data_dir / "pavia" / "UPavia_Subset.mat"
    cube, labels = hsi.load_cube(path), hsi.load_labels(path)
    ends, labelled = hsi.class_means(cube, labels), labels.values > 0
    _, classes = np.unique(labels.values[labelled], return_inverse=True)

    def agreement(result):
        return np.mean(result.abundances[labelled].argmax(axis=1) == classes)

    auto, tuned = (hsi.unmix(cube, ends, delta=delta) for delta in ("auto", "tuned"))
    assert suggests_tuned(auto) and not suggests_tuned(tuned)
    assert tuned.converged and agreement(tuned) >= 0.91 > agreement(auto) + 0.02


def suggests_tuned(result):
    return 'try delta="tuned"' in " ".join(result.notes)


def coloured_scene(shape=(32, 32), bands=48, **options):
    """A scene whose error is mostly smooth along the bands."""
    cube, ends, truth = scene(shape, bands=bands, noise=0.002, blur=3, **options)
    smooth = gaussian_filter1d(np.random.default_rng(3).standard_normal(cube.shape), 2)
    return cube + 0.03 * smooth / smooth.std(), ends, truth


@pytest.mark.parametrize("options", [{}, {"sum_to_one": False}, {"prior": "tv", "tol": 1e-3}])
def test_tuned_removes_error_that_is_smooth_along_the_bands(options):
    cube, ends, truth = coloured_scene(masked=0.05)
    auto, tuned = (hsi.unmix(cube, ends, delta=delta, **options) for delta in ("auto", "tuned"))
    assert tuned.converged and tuned.delta_method == "tuned" and suggests_tuned(auto)
    assert error(tuned, truth) < 0.8 * error(auto, truth)


def test_tuned_does_not_depend_on_units_and_its_delta_gives_the_same_maps():
    cube, ends, _ = coloured_scene()
    tuned = hsi.unmix(cube, ends, delta="tuned")
    scaled = hsi.unmix(1e4 * cube, 1e4 * ends, delta="tuned")
    for other in (scaled, hsi.unmix(cube, ends, delta=tuned.delta)):
        assert_allclose(other.abundances, tuned.abundances, atol=1e-3)


def test_tuned_is_auto_under_white_noise_and_with_too_few_bands():
    for cube, ends, _ in (scene((32, 32), bands=48, blur=3), coloured_scene(bands=14, n=3)):
        auto, tuned = (hsi.unmix(cube, ends, delta=delta) for delta in ("auto", "tuned"))
        assert tuned.delta == auto.delta and not suggests_tuned(auto)
    assert "needs 16 bands" in " ".join(tuned.notes)
