"""``hsi.prune`` on invented libraries, whose spectra are smooth and alike as real ones are."""

import warnings
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import lsq_linear

from pdlops import hsi
from pdlops.hsi import lazy
from pdlops.hsi.pruning.groups import group_pixels
from pdlops.hsi.pruning.subsets import SubsetSearch

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BANDS, SIZE = 100, 60
NM = np.linspace(400, 2400, BANDS)


def smooth(rng, width, count):
    curves = gaussian_filter1d(rng.standard_normal((BANDS, count)), width, axis=0)
    return curves / curves.std(axis=0)


def draw(seed, decibels=30, *, error=0.0, count=4, shape=(40, 40)):
    """A cube, a library, and the sorted positions of the spectra in the cube."""
    rng = np.random.default_rng(seed)
    library = 0.4 * np.exp(0.2 * smooth(rng, 12, SIZE) + 0.05 * smooth(rng, 1.5, SIZE))
    present = sorted(rng.choice(SIZE, count, replace=False).tolist())
    spectra = library[:, present]
    if error:
        spectra = spectra * rng.uniform(0.8, 1.2, count) * (1 + error * smooth(rng, 6, count))
    clean = rng.dirichlet(np.full(count, 0.5), shape) @ spectra.T
    return clean + 0.4 * 10 ** (-decibels / 20) * rng.standard_normal(clean.shape), library, present


def kept(cube, library):
    return [int(name.split()[1]) - 1 for name in hsi.prune(cube, library).names]


@pytest.mark.parametrize("decibels", [25, 40, np.inf])
@pytest.mark.parametrize("seed", range(3))
def test_the_true_spectra_are_kept_and_no_others(seed, decibels):
    cube, library, present = draw(seed, decibels)
    assert kept(cube, library) == present


@pytest.mark.filterwarnings("ignore:Close calls")
@pytest.mark.parametrize("seed", range(4))
def test_spectra_that_differ_from_the_library_s_bring_few_others(seed):
    cube, library, present = draw(seed, 40, error=0.02)
    found = kept(cube, library)
    assert set(present) <= set(found)
    assert len(found) <= len(present) + 3


@pytest.mark.parametrize("sampled", [1600, 100])
def test_noisy_bands_and_a_target_of_four_pixels(monkeypatch, sampled):
    monkeypatch.setattr("pdlops.hsi.pruning.groups._SAMPLED_PIXELS", sampled)
    cube, library, present = draw(0, 40)
    cube[:, :, 40:50] += 0.2 * np.random.default_rng(0).standard_normal((40, 40, 10))
    rare = min(set(range(SIZE)) - set(present))
    cube[7:9, 20:22] = (cube[7:9, 20:22] + library[:, rare]) / 2
    assert kept(cube, library) == sorted([*present, rare])


@pytest.mark.parametrize(("count", "shape"), [(1, (30, 30)), (2, (1, 1)), (3, (5, 6))])
def test_scenes_with_one_material_or_few_pixels(count, shape):
    cube, library, present = draw(1, 60, count=count, shape=shape)
    assert kept(cube, library) == present


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_blocks_and_invalid_pixels_do_not_matter(monkeypatch, unit):
    cube, library, present = draw(0)
    cube[:4], cube[20, 3, 5] = np.nan, np.nan
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 2 * 40 * BANDS)
    monkeypatch.setattr(lazy.LazyArray, "__array__", None)  # the cube is never loaded whole
    stored = lazy.LazyArray(cube.shape, float, lambda rows: unit * cube[rows])
    assert kept(stored, unit * library) == present


def test_the_library_s_own_spectra_come_back():
    cube, matrix, present = draw(0)
    absent = sorted(set(range(SIZE)) - set(present))
    matrix[10:, absent[0]], matrix[:, absent[1]], matrix[3, absent[2]] = np.nan, 0, np.nan
    library = hsi.Endmembers(matrix[::-1], wavelengths=NM[::-1], notes=["From a file."])
    cube = hsi.Cube(cube[:, :, :90], wavelengths=NM[:90])
    ends = hsi.prune(cube, library)
    assert_array_equal(ends.matrix, matrix[::-1, present])
    assert_array_equal(ends.wavelengths, NM[::-1])
    assert "passed over 2 spectra" in ends.notes[-1]
    assert library.notes == ["From a file."] == ends.notes[:1]
    assert set(ends.notes) <= set(hsi.unmix(cube, ends, delta="floor").notes)


def test_a_twin_is_a_close_call():
    cube, matrix, present = draw(0)
    twin = matrix[:, present[0]] + 1e-5 * np.sin(NM)
    library = hsi.Endmembers(np.c_[matrix, twin], names=["Clay"] * (SIZE + 1))
    with pytest.warns(UserWarning, match="fits nearly as well") as caught:
        assert len(hsi.prune(cube, library).names) == len(present)
    assert all(f"(#{i + 1})" in str(caught[0].message) for i in (present[0], SIZE))


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_hides_the_choice_is_warned_of(seed):
    cube, library, _ = draw(seed, 5, shape=(20, 20))
    with warnings.catch_warnings(record=True, action="always") as caught:
        hsi.prune(cube, library)
    assert any("hide the choice" in str(warning.message) for warning in caught)


def test_a_library_that_lacks_a_material_is_warned_of():
    cube, library, _ = draw(0)
    cube[:20] = np.where(np.sin(NM / 40) > 0, 0.6, 0.2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        hsi.prune(cube, library)
    assert any("lacks a material" in str(warning.message) for warning in caught)


def test_inputs_that_cannot_be_pruned():
    cube, library, _ = draw(0, shape=(6, 6))
    for arguments, message in [
        ((-cube, library), "same sign"),
        ((cube, library.T), "transpose"),
        ((cube, np.nan * library), "share only 0"),
        ((cube, 1e4 * library), "another scale"),
        ((np.nan * cube, library), "nothing to unmix"),
    ]:
        with pytest.raises(ValueError, match=message):
            hsi.prune(*arguments)


def test_groups_have_the_noise_of_one_pixel():
    cube, library, present = draw(0, 20)
    groups = group_pixels(hsi.Cube(cube))
    fitted = library[:, present] @ np.linalg.lstsq(library[:, present], groups.spectra)[0]
    assert_allclose([np.median(groups.noise), np.std(groups.spectra - fitted)], 0.04, rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_what_trying_every_subset_does(seed):
    rng, penalty = np.random.default_rng(seed), 0.2
    library = 1 + 0.3 * rng.random((20, 7))
    data = library[:, :3] @ rng.random((3, 3)) + 0.03 * rng.standard_normal((20, 3))

    def cost(subset):
        fits = (lsq_linear(library[:, subset], y, (0, np.inf), "bvls") for y in data.T)
        return np.log(sum(2 * fit.cost for fit in fits)) + penalty * len(subset)

    best = min((s for size in range(1, 6) for s in combinations(range(7), size)), key=cost)
    assert SubsetSearch(library, data).improved(frozenset([5, 6]), penalty) == set(best)
