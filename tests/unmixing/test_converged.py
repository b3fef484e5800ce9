"""The default method against CVXPY."""

import numpy as np
import pytest
import spectral
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from unmixing_cases import cvxpy_unmix, prior_value, scene

import pdlops
from pdlops import hsi

# At these tolerances Clarabel often stops a digit short, which is still far more than is compared.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def between(cube, ends, share, **options):
    """A delta this share of the way from the floor to the residual of a constant map."""
    flat = hsi.unmix(cube, ends, delta=1e300, **options)
    return flat.floor + share * (flat.residual - flat.floor)


@pytest.mark.parametrize("sum_to_one", [True, False])
@pytest.mark.parametrize("masked", [0.0, 0.3])
@pytest.mark.parametrize("share", [1e-6, 1e-3, 0.1, 0.95])
def test_matches_cvxpy(share, masked, sum_to_one):
    cube, ends, _ = scene(masked=masked)
    delta = between(cube, ends, share, sum_to_one=sum_to_one)
    result = hsi.unmix(cube, ends, delta=delta, sum_to_one=sum_to_one)
    assert result.converged and result.gap <= 1e-5 and result.niter < 1000
    assert_allclose(
        result.abundances, cvxpy_unmix(cube, ends, delta, "smooth", sum_to_one), atol=1e-4
    )
    residuals = np.linalg.norm(result.abundances @ ends.T - cube, axis=2)
    assert_allclose(result.residual_map, residuals, rtol=1e-8)
    assert result.residual == pytest.approx(np.sqrt(np.nansum(residuals**2)), rel=1e-10)
    assert result.residual <= result.delta == delta
    assert np.nanmin(result.abundances) >= 0
    if sum_to_one:
        assert np.nanmax(abs(result.abundances.sum(axis=2) - 1)) < 1e-12


@pytest.mark.parametrize(
    ("share", "masked", "sum_to_one"), [(1e-4, 0, True), (0.05, 0.2, True), (0.5, 0.2, False)]
)
def test_total_variation_matches_cvxpy(share, masked, sum_to_one):
    cube, ends, _ = scene(masked=masked)
    delta = between(cube, ends, share, sum_to_one=sum_to_one)
    result = hsi.unmix(cube, ends, delta=delta, prior="tv", sum_to_one=sum_to_one)
    assert result.converged and result.residual <= delta and result.niter < 5000
    assert_allclose(result.abundances, cvxpy_unmix(cube, ends, delta, "tv", sum_to_one), atol=1e-4)


@pytest.mark.parametrize(("seed", "share"), [(1, 0.99), (3, 0.9), (5, 0.99), (9, 0.99)])
def test_total_variation_finds_its_weight_where_the_map_is_nearly_flat(seed, share):
    cube, ends, _ = scene(masked=0.3, seed=seed)
    options = {"sum_to_one": seed != 3}
    delta = between(cube, ends, share, **options)
    assert hsi.unmix(cube, ends, delta=delta, prior="tv", niter=15_000, **options).converged


@pytest.mark.parametrize("excess", [1e-5, 1e-2])
def test_pavia_patch_matches_cvxpy(data_dir, excess):
    path = data_dir / "pavia" / "UPavia_Subset.mat"
    whole = hsi.load_cube(path)
    ends = hsi.class_means(whole, hsi.load_labels(path)).matrix
    cube = np.array(whole.data[40:50, 20:30], float)
    cube[3, 4] = np.nan
    delta = (1 + excess) * hsi.unmix(cube, ends, delta="floor").floor
    expected = cvxpy_unmix(cube / 8000, ends / 8000, delta / 8000)
    assert_allclose(hsi.unmix(cube, ends, delta=delta).abundances, expected, atol=1e-4)


@pytest.mark.parametrize(("shape", "n"), [((1, 14), 3), ((14, 1), 4), ((5, 5), 9), ((5, 5), 15)])
def test_thin_scenes_and_many_classes(shape, n):
    cube, ends, _ = scene(shape, bands=60, n=n)
    delta = between(cube, ends, 0.05)
    result = hsi.unmix(cube, ends, delta=delta)
    assert_allclose(result.abundances, cvxpy_unmix(cube, ends, delta), atol=1e-4)


@pytest.mark.parametrize("prior", ["smooth", "tv"])
def test_gap_bounds_the_true_error_at_a_loose_tolerance(prior):
    cube, ends, _ = scene()
    delta = between(cube, ends, 0.1)
    result = hsi.unmix(cube, ends, delta=delta, prior=prior, tol=0.05)
    value = prior_value(result.abundances, prior)
    least = prior_value(cvxpy_unmix(cube, ends, delta, prior), prior)
    assert 1e-6 < (value - least) / value <= result.gap <= 0.05


@pytest.mark.parametrize("n", [4, 14])
def test_floor_is_the_fully_constrained_fit(n):
    cube, ends, _ = scene(n=n, bands=60, masked=0.1, noise=0.03)
    result = hsi.unmix(cube, ends, delta="floor")
    assert result.converged and result.delta_method == "floor"
    assert result.delta == pytest.approx(result.floor) == result.residual
    assert_allclose(result.abundances, cvxpy_unmix(cube, ends), atol=1e-4)
    assert_allclose(hsi.unmix(cube, ends, delta=result.floor).abundances, result.abundances)


def test_floor_without_the_sum_is_nnls():
    cube, ends, _ = scene(noise=0.05)
    cube *= np.linspace(0.6, 1.4, 8)[:, None]
    expected = [[nnls(ends, pixel)[0] for pixel in row] for row in cube]
    result = hsi.unmix(cube, ends, delta="floor", sum_to_one=False)
    assert_allclose(result.abundances, expected, atol=1e-9)


def test_large_delta_gives_the_best_constant_in_each_region():
    cube, ends, _ = scene()
    cube[4] = np.nan
    result = hsi.unmix(cube, ends, delta=1e3)
    assert result.converged and "constant map" in result.message
    for part in (slice(0, 4), slice(5, None)):
        best = cvxpy_unmix(cube[part].mean(axis=(0, 1), keepdims=True), ends)
        assert abs(result.abundances[part] - best).max() < 1e-5


def test_duplicates_share_equally():
    cube, ends, _ = scene(n=3)
    twice = ends[:, [0, 1, 2, 1]]
    single, double = (hsi.unmix(cube, e, delta="floor") for e in (ends, twice))
    assert_allclose(
        double.abundances, single.abundances[:, :, [0, 1, 2, 1]] / [1, 2, 1, 2], atol=1e-9
    )
    assert any("Endmember 2 and Endmember 4" in note for note in double.notes)
    delta = between(cube, twice, 0.01)
    result = hsi.unmix(cube, twice, delta=delta)
    assert_allclose(result.abundances, cvxpy_unmix(cube, twice, delta), atol=1e-4)


@pytest.mark.parametrize("sum_to_one", [True, False])
def test_more_endmembers_than_bands(sum_to_one):
    cube, ends, _ = scene(bands=4, n=7)
    delta = between(cube, ends, 0.1, sum_to_one=sum_to_one)
    result = hsi.unmix(cube, ends, delta=delta, sum_to_one=sum_to_one)
    least = prior_value(cvxpy_unmix(cube, ends, delta, "smooth", sum_to_one))
    assert result.residual <= delta
    assert prior_value(result.abundances) == pytest.approx(least, rel=1e-5)
    assert any("linearly dependent" in note for note in result.notes)
    assert hsi.unmix(cube, ends, sum_to_one=sum_to_one).converged


@pytest.mark.parametrize("prior", ["smooth", "tv"])
@pytest.mark.parametrize("delta", ["auto", 100.0])
def test_one_endmember_and_one_pixel(prior, delta):
    cube, ends, _ = scene()
    assert (hsi.unmix(cube, ends[:, :1], delta=delta, prior=prior).abundances == 1).all()
    result = hsi.unmix(cube[:1, :1], ends, delta=delta, prior=prior)
    assert_allclose(result.abundances, cvxpy_unmix(cube[:1, :1], ends), atol=1e-5)


@pytest.mark.parametrize("delta", ["auto", "floor", 0.0, 1e-9])
def test_noise_free_data_give_the_truth(delta):
    cube, ends, truth = scene(noise=0.0)
    result = hsi.unmix(cube, ends, delta=delta)
    assert result.converged and result.floor < 1e-12
    assert_allclose(result.abundances, truth, atol=1e-7)


@pytest.mark.parametrize("prior", ["smooth", "tv"])
@pytest.mark.parametrize("extra", ["none", "duplicate", "mixture"])
def test_rounding_to_float32_is_the_only_noise(prior, extra):
    cube, ends, _ = scene(noise=0.0)
    more = {"none": ends[:, :0], "duplicate": ends[:, 0], "mixture": ends.mean(axis=1)}[extra]
    result = hsi.unmix(cube.astype(np.float32), np.column_stack([ends, more]), prior=prior)
    assert result.converged and result.residual < 1e-6 * np.linalg.norm(cube)


@pytest.mark.parametrize("options", [{}, {"delta": 0.5}, {"delta": 0.5, "prior": "tv"}])
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_units_do_not_matter(unit, options):
    cube, ends, _ = scene(masked=0.1)
    plain = hsi.unmix(cube, ends, **options)
    scaled_delta = {"delta": unit * options["delta"]} if options else {}
    scaled = hsi.unmix(unit * cube, unit * ends, **{**options, **scaled_delta})
    assert scaled.niter == plain.niter
    assert scaled.delta == pytest.approx(unit * plain.delta, rel=1e-8)
    assert_allclose(scaled.abundances, plain.abundances, atol=1e-7)


@pytest.mark.parametrize("options", [{"delta": 2.0}, {"prior": "tv"}])
def test_running_out_of_sweeps_warns(options):
    cube, ends, _ = scene()
    with pytest.warns(pdlops.ConvergenceWarning, match="raise niter"):
        result = hsi.unmix(cube, ends, niter=3, **options)
    assert (result.converged, result.status, result.niter) == (False, "max_iterations", 3)


def test_a_file_opened_by_spectral_keeps_its_ignore_value(tmp_path):
    truth = np.random.default_rng(0).dirichlet([1, 1, 1], (4, 5))
    stored = truth.copy()
    stored[0, 0] = 7
    header = str(tmp_path / "cube.hdr")
    spectral.envi.save_image(header, stored, metadata={"data ignore value": 7})
    result = hsi.unmix(spectral.open_image(header), np.eye(3), delta="floor")
    truth[0, 0] = np.nan
    assert_allclose(result.abundances, truth, atol=1e-9)
    assert repr(result).startswith("Unmixing(status='converged', shape=(4, 5, 3), residual=")
