"""An axis is its numbers and a stated unit, whichever instrument wrote it."""

import h5py
import numpy as np
import pytest
from file_twins import ramp, write_envi
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from pdlops import hsi
from pdlops.hsi.bands import in_nanometres
from pdlops.hsi.matching import match

INFRARED = np.linspace(700, 4000, 67)
AXES = {
    "infrared": INFRARED,
    "Raman through zero": np.linspace(-120, 2100, 75),
    "ultraviolet": np.linspace(178.6, 888.4, 40),
    "every whole number from 50": np.arange(50.0, 130),
    "uneven": 60 + np.cumsum(np.random.default_rng(0).uniform(5, 60, 30)).round(2),
    "electronvolts": np.linspace(1.5, 3.2, 35),
}


def spectra(axis):
    return np.column_stack([900 + 500 * np.sin(axis / 170 + 1), 800 + 400 * np.cos(axis / 230)])


def cube_on(axis, units=None):
    shares = np.random.default_rng(0).dirichlet([1, 1], (4, 3))
    return hsi.Cube(shares @ spectra(axis).T, wavelengths=axis, wavelength_units=units)


@pytest.fixture
def table(tmp_path):
    def table(heading, *columns, across=False, name="ends.csv"):
        rows = [line.split(",") for line in heading.splitlines()]
        rows += [[f"{x:.10g}" for x in row] for row in np.column_stack(columns)]
        rows = zip(*rows, strict=True) if across else rows
        (tmp_path / name).write_text("".join(",".join(row) + "\n" for row in rows), "utf-8")
        return tmp_path / name

    return table


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
@pytest.mark.parametrize("units", [(None, None), (None, "cm-1"), ("1/cm", None), ("nm", "cm-1")])
def test_equal_numbers_are_the_same_bands_in_any_order(axis, units):
    order = np.random.default_rng(0).permutation(len(axis))
    ends = hsi.Endmembers(spectra(axis)[order], wavelengths=axis[order], wavelength_units=units[1])
    _, matched, notes = match(cube_on(axis, units[0]), ends)
    assert_array_equal(matched.matrix, spectra(axis))
    assert ["units is wrong" in note for note in notes] == [True] * all(units)


def test_a_part_of_the_numbers_needs_no_unit():
    ends = hsi.Endmembers(spectra(INFRARED), wavelengths=INFRARED, wavelength_units="cm-1")
    _, matched, notes = match(cube_on(INFRARED[45:]), ends)
    assert_array_equal(matched.matrix, spectra(INFRARED[45:]))
    assert not notes


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("m-1", lambda k: 100 * k),
        ("cm**-1", lambda k: k),
        ("cm⁻¹", lambda k: k),
        ("Microns", lambda k: 1e4 / k),
        ("Å", lambda k: 1e8 / k),
        ("meV", lambda k: 0.12398420 * k),
        ("THz", lambda k: 0.0299792458 * k),
    ],
)
def test_stated_units_are_converted_without_an_assumption(units, values):
    fine = np.linspace(600, 4100, 700)
    ends = hsi.Endmembers(spectra(fine), wavelengths=values(fine), wavelength_units=units)
    _, matched, (note,) = match(cube_on(INFRARED, "Wavenumber"), ends)
    assert_allclose(matched.matrix, spectra(INFRARED), rtol=5e-3)
    assert "Took" not in note


@pytest.mark.parametrize(
    ("axis", "units", "said"),
    [
        (INFRARED[:20], "cm-1", "cube's axis as wavenumber"),
        (AXES["Raman through zero"], "Raman shift", "cube's axis as Raman shift"),
        (AXES["Raman through zero"], None, "Neither states a unit"),
    ],
)
def test_an_assumed_unit_is_noted(axis, units, said):
    fine = np.linspace(axis[-1] + 60, axis[0] - 60, 700)
    ends = hsi.Endmembers(spectra(fine), wavelengths=fine, wavelength_units=units)
    _, matched, (note,) = match(cube_on(axis), ends)
    assert_allclose(matched.matrix, spectra(axis), rtol=5e-3)
    assert said in note


@pytest.mark.parametrize(
    ("units", "message"),
    [((None, "cm-1"), "more than one unit"), (("nm", "Raman shift"), "do not overlap")],
)
def test_a_unit_that_the_numbers_leave_open_is_refused(units, message):
    fine = np.linspace(400, 7000, 500)
    ends = hsi.Endmembers(spectra(fine), wavelengths=fine, wavelength_units=units[1])
    with pytest.raises(ValueError, match=message):
        match(cube_on(INFRARED[40:], units[0]), ends)


def test_files_are_joined_by_their_numbers(table):
    axis = AXES["Raman through zero"]
    first = table("Raman shift,A", axis, spectra(axis)[:, 0])
    second = table("x,B", axis[::-1], spectra(axis)[::-1, 1], name="other.csv")
    ends = hsi.load_endmembers([second, first])
    assert_allclose(np.c_[ends.wavelengths, ends.matrix], np.c_[axis, spectra(axis)[:, ::-1]])


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("heading", ["", ",A,B", "X-Axis,A,B"])
def test_a_monotonic_first_series_is_the_axis(table, axis, way, across, heading):
    ends = hsi.load_endmembers(table(heading, axis[::way], spectra(axis)[::way], across=across))
    assert_allclose(np.c_[ends.wavelengths, ends.matrix], np.c_[axis, spectra(axis)][::way], 1e-8)


def test_an_axis_may_be_as_small_as_a_reflectance(table):
    terahertz = np.linspace(0.1, 1, len(INFRARED))
    for heading in ("", "freq,A,B"):
        ends = hsi.load_endmembers(table(heading, terahertz, spectra(INFRARED) / 2000))
        assert_allclose(ends.wavelengths, terahertz)


def test_an_axis_may_be_listed_in_two_units(table):
    ends = hsi.load_endmembers(table("cm-1,nm,A,B", INFRARED, 1e7 / INFRARED, spectra(INFRARED)))
    assert_allclose(np.c_[ends.wavelengths, ends.matrix], np.c_[INFRARED, spectra(INFRARED)])
    assert "not from 'nm'" in ends.notes[0]


def test_a_rising_reflectance_stays_a_spectrum_aloud(table):
    rising = np.linspace(0.1, 0.5, 20)
    ends = hsi.load_endmembers(table("Soil,Grass", rising, 0.3 + 0.1 * np.sin(40 * rising)))
    assert (ends.names, ends.wavelengths) == (["Soil", "Grass"], None)
    assert "only rises or falls" in ends.notes[0]


@pytest.mark.parametrize(
    ("heading", "names", "units"),
    [
        ("X-Axis,A,B\nrel. 1/cm,CCD cts,CCD cts", "AB", "Raman shift"),
        ("Position,A,B\n[nm],[counts],[%]", "AB", "nm"),
        ("Wavenumber,A,B\n1/m,W/sr,mW/sr", "AB", "m-1"),
        ("Energy,A,B\neV,photons,photons", "AB", "eV"),
        ("Energy / eV,A,B", "AB", "eV"),
        ("Raman Shift (cm-1),A,B", "AB", "Raman shift"),
        ("Wellenzahl [1/cm],A,B", "AB", "wavenumber"),
        ("Lab 3,,\ncm^-1,A,B", "AB", "wavenumber"),
        ("Verschiebung,A,B", "AB", None),
        ("Wavelength,A,B\nnm,a.u.,a.u.\n,dry,wet", "AB", "nm"),
        ("m/z,A,B", "AB", None),
        ("Wavelength / m,A,B", "AB", "m"),
        ("Wave,A,B\nair,[counts],[counts]", "AB", None),
        ("wavelength,Gold (20 nm),Core (m)", ["Gold (20 nm)", "Core (m)"], None),
        ("Raman shift,300,400", ["300", "400"], "Raman shift"),
    ],
)
def test_headings_give_the_names_and_the_unit(table, heading, names, units):
    ends = hsi.load_endmembers(table(heading, INFRARED, spectra(INFRARED)))
    assert (ends.names, ends.wavelength_units) == (list(names), units)
    assert_allclose(ends.wavelengths, INFRARED)


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        (
            "Wave,Sample,Dark,Reference,Reflectance\n[nm],[counts],[counts],[counts],[%]",
            "Reflectance",
        ),
        ("nm,Dark counts,White reference,Quartz,Calcite", "Quartz Calcite"),
        ("nm,Background (cts),Intensity (cts),Quartz,Calcite", "Intensity (cts) Quartz Calcite"),
        ("nm,Target,Background,Soil,Grass", "Target Background Soil Grass"),
        ("nm,Soil,Dark,Dark soil,Grass", "Soil Dark Dark soil Grass"),
    ],
)
def test_an_instrument_s_dark_and_reference_are_no_endmembers(table, heading, names):
    ends = hsi.load_endmembers(table(heading, INFRARED, spectra(INFRARED), spectra(2 * INFRARED)))
    assert " ".join(ends.names) == names
    assert len(ends.notes) == 1


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("fwhm,wavelength\n10.1,450\n10.2,550\n10.3,650\n", None),
        ("Width (nm);Centre (nm)\n10,1;450\n10,2;550\n10,3;650\n", "nm"),
        ("gain,Wavenumber\n1.5,450\n1.6,550\n1.7,650\n", "wavenumber"),
        ("fwhm,10.1,10.2,10.3\nwavelength,450,550,650\n", None),
        ("Raman shift\n450\n550\n650\n", "Raman shift"),
        ("1 450 10.1\n2 550 10.2\n3 650 10.3\n", None),
    ],
)
def test_a_list_of_wavelengths_is_found_by_its_heading(tmp_path, text, units):
    (tmp_path / "w.csv").write_text(text)
    cube = hsi.load_cube(write_envi(tmp_path, ramp((4, 5, 3))), wavelengths=tmp_path / "w.csv")
    assert (cube.wavelengths.tolist(), cube.wavelength_units) == ([450, 550, 650], units)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("band,wavelength,fwhm\n1,450,10.1\n2,,10.2\n3,650,10.3\n", "line 3 is empty"),
        ("1,450,10.1\n2,,10.2\n3,650,10.3\n", "line 2 is empty"),
        ("band,fwhm\n1,10.1\n2,10.2\n3,10.3\n", "no list of wavelengths"),
    ],
)
def test_widths_never_stand_in_for_wavelengths(tmp_path, text, message):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        hsi.load_cube(write_envi(tmp_path, ramp((4, 5, 3))), wavelengths=tmp_path / "w.csv")


def test_cubes_state_wavenumbers_in_many_ways(tmp_path):
    k, cubes = np.linspace(1000, 2000, 6), []
    fields = {"wavelength": k, "z plot titles": "{Wavenumbers (cm-1), Absorbance}"}
    cubes.append(hsi.load_cube(write_envi(tmp_path, ramp(), fields)))
    savemat(tmp_path / "a.mat", {"Y": ramp(), "wavenumbers": k})
    cubes.append(hsi.load_cube(tmp_path / "a.mat"))
    for name, units, factor in [
        ("wavenumber", "", 1),
        ("wavenumber", "m-1", 100),
        ("wl", "1/cm", 1),
    ]:
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["radiance"], file[name] = ramp(), factor * k
            file[name].attrs["units"] = units
        cubes.append(hsi.load_cube(tmp_path / "a.h5"))
    for cube in cubes:
        assert_allclose(in_nanometres(cube.wavelengths, None, cube.wavelength_units)[0], 1e7 / k)


def test_dropping_bands_by_an_assumed_unit_is_noted(tmp_path):
    header = write_envi(tmp_path, ramp(), {"wavelength": np.linspace(1000, 2000, 6)})
    assert "taken as nm" in hsi.load_cube(header, drop_bands="900-1100nm").notes[-1]
    assert len(hsi.load_cube(header, drop_bands="1").notes) == 1
