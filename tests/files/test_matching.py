import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdlops import hsi
from pdlops.hsi.bands import resample
from pdlops.hsi.matching import match

NM = np.arange(450.0, 900, 10)


def spectra(nm):
    return np.column_stack([0.3 + 0.2 * np.sin(nm / 90), nm / 2000])


def scene(nm=NM, **options):
    shares = np.random.default_rng(0).dirichlet([1, 1], (6, 5))
    return hsi.Cube(shares @ spectra(nm).T, wavelengths=nm, **options)


@pytest.mark.parametrize(
    ("convert", "units"),
    [
        (lambda nm: nm, None),
        (lambda nm: nm / 1000, None),
        (lambda nm: nm / 1000, "Micrometers"),
        (lambda nm: nm / 1000, "Nanometers"),
        (lambda nm: 1e7 / nm, "Wavenumber"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_resampling_across_units(convert, units, direction):
    fine = np.arange(400.0, 1000, 1.5)[::direction]
    ends = hsi.Endmembers(spectra(fine), wavelengths=convert(fine), wavelength_units=units)
    _, matched, notes = match(scene(), ends)
    assert_allclose(matched.matrix, spectra(NM), atol=3e-4)
    assert "Resampled" in notes[0]


def test_resampling_between_overlapping_detectors():
    source = np.r_[np.arange(400.0, 700, 2), np.arange(661.0, 1000, 2)]
    target = np.r_[NM[:25], NM[20:] + 3]
    _, matched, _ = match(scene(target), hsi.Endmembers(spectra(source), wavelengths=source))
    assert_allclose(matched.matrix, spectra(target), atol=1e-3)


@pytest.mark.parametrize("source", [NM, NM[::-1], np.arange(400.0, 1000, 10), NM[5:]])
def test_the_same_bands_are_not_blurred(source):
    ends = hsi.Endmembers(spectra(source), wavelengths=(source + 0.04) / 1000)
    cube, matched, _ = match(scene(), ends)
    assert_array_equal(cube.good_bands, np.isin(NM, source))
    assert_array_equal(matched.matrix, spectra(NM[cube.good_bands]))


def test_gaps_and_deleted_values_are_left_out_not_bridged():
    source = np.r_[np.arange(400.0, 596), np.arange(705.0, 1000)]
    matrix = spectra(source)
    matrix[(source > 792) & (source < 808), 0] = -1.23e34
    original = scene()
    cube, matched, notes = match(original, hsi.Endmembers(matrix, wavelengths=source))
    assert NM[~cube.good_bands].tolist() == [*range(600, 710, 10), 800]
    assert_allclose(matched.matrix, spectra(NM[cube.good_bands]), atol=2e-3)
    assert "Left out 12 of 45" in notes[1]
    assert original.good_bands.all()


def test_a_plain_matrix_may_cover_all_bands_or_the_good_ones():
    good = NM != 500
    for matrix in (spectra(NM), spectra(NM[good])):
        assert_array_equal(match(scene(good_bands=good), matrix)[1].matrix, spectra(NM[good]))


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (spectra(NM).T, "transpose"),
        (spectra(NM[1:]), "44 bands but the cube has 45"),
        (hsi.Endmembers(spectra(NM), wavelengths=NM + 2000), "do not overlap"),
        (spectra(NM) * [1, np.nan], "'Endmember 2' has values at 0"),
        (spectra(NM) * 1e4, "another scale.*--endmember-scale 0.0001"),
        (spectra(NM) * [100, 5], "another scale"),
        (spectra(NM) / 100, "another scale.*--endmember-scale 100"),
        (0 * spectra(NM), "zero"),
    ],
)
def test_endmembers_that_do_not_fit(ends, message):
    with pytest.raises(ValueError, match=message):
        match(scene(), ends)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_scale_check_ignores_shade_and_common_units(unit):
    shaded = np.c_[spectra(NM), np.zeros(len(NM))]
    assert match(scene().data * unit, shaded * unit)[2] == []


def test_endmembers_on_two_scales_are_noted():
    assert "share one scale" in match(scene(), spectra(NM) * [1, 1e4])[2][0]


def test_a_lone_valid_pixel_is_found_and_none_is_an_error():
    values = np.full((100, 3, len(NM)), -0.005)
    with pytest.raises(ValueError, match=r"nothing to unmix.*-0\.005"):
        match(values, spectra(NM))
    values[1, 1] = spectra(NM)[:, 0]
    assert match(values, spectra(NM))[0].valid.sum() == 1


def test_select_and_repeated_names():
    names = ["SOIL", "soil [wet]", "SOIL", "grass, dry", "SOIL 1"]
    ends = hsi.Endmembers(spectra(NM)[:, [0, 1, 0, 1, 0]] * np.arange(1, 6), names=names)
    assert ends.select("soil").names == ["SOIL", "SOIL"]
    assert ends.select(["grass, dry", "soil [*"]).names == ["grass, dry", "soil [wet]"]
    assert_array_equal(ends.select("#3,#1").matrix, ends.matrix[:, [2, 0]])
    assert len(set(match(scene(), ends)[1].names)) == 5
    with pytest.raises(ValueError, match="names include 'grass, dry'"):
        ends.select("grass")


@pytest.mark.parametrize("fill", [-0.01, 0, 0.7])
def test_constant_bands_are_left_out(fill):
    values = scene().data.copy()
    values[:, :, [3, 4, 9]] = fill
    values[3] = -9999  # the middle row does not settle it
    cube, matched, notes = match(values, np.c_[spectra(NM), 0 * NM])
    assert np.flatnonzero(~cube.good_bands).tolist() == [3, 4, 9]
    assert len(matched.matrix) == len(NM) - 3
    assert "4-5, 10" in notes[0]


def test_bands_that_are_constant_for_a_reason_are_kept():
    uniform = np.broadcast_to(spectra(NM).mean(axis=1), (4, 5, len(NM)))
    assert match(uniform, spectra(NM))[0].good_bands.all()
    one_class_absent = np.random.default_rng(0).dirichlet([1, 1], (4, 5)) @ np.eye(2, 3)
    assert match(one_class_absent, np.eye(3))[0].good_bands.all()


@pytest.mark.parametrize("steps", [(2, 20), (20, 2), (1, 3), (10, 11)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_change_of_step_is_no_gap_but_a_hole_is(steps, order):
    nm = np.r_[np.arange(600.0, 800, steps[0]), np.arange(800, 1200, steps[1])]
    nm = nm[(nm < 1000) | (nm > 1100)][::order]
    target = np.arange(610.5, 1170)
    values = resample(nm[:, None], nm, None, target, np.full(len(target), 0.5))[:, 0]
    outside_the_hole = (target < 980) | (target > 1120)
    assert_allclose(values[outside_the_hole], target[outside_the_hole], atol=max(steps) / 2)
    assert np.isnan(values[(target > 1012) & (target < 1090)]).all()


def test_falling_wavelengths_matched_by_position_are_noted():
    ends = hsi.Endmembers(spectra(NM[::-1]), wavelengths=NM[::-1])
    assert "long to short" in match(scene().data, ends)[2][1]
