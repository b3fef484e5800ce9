"""The attribute conventions against netCDF4's own decoding, and the layouts of PACE and PRISMA."""

import itertools

import h5py
import numpy as np
import pytest
from file_twins import ramp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from pdlops import hsi

netCDF4 = pytest.importorskip("netCDF4")

NM = np.array([450.0, 850, 1400, 1650, 1900, 2200])
CUBE = ramp((6, 6, 6))


def add(group, name, values, dimensions, **attributes):
    """Write stored values as they are."""
    values = np.asarray(values)
    fill = attributes.pop("_FillValue", None)
    variable = group.createVariable(name, values.dtype, dimensions, fill_value=fill)
    variable.setncatts(attributes)
    variable.set_auto_maskandscale(False)
    variable[:] = values


def created(path, **lengths):
    file = netCDF4.Dataset(path, "w")
    for name, length in lengths.items():
        file.createDimension(name, length)
    return file


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "i4", "f4", "f8"])
def test_values_are_those_of_netcdf4(tmp_path, dtype):
    rng, dtype, path = np.random.default_rng(0), np.dtype(dtype), tmp_path / "a.nc"
    is_float = dtype.kind == "f"
    limits = np.iinfo("i1" if is_float else dtype)
    stored = rng.integers(limits.min, limits.max, (4, 5, 6), endpoint=True).astype(dtype)
    stored[2, 2, 2] = netCDF4.default_fillvals[dtype.str[1:]] if dtype.itemsize > 1 else 0
    a, b, c = stored[0, 0, :3]
    variants = []
    for unsigned, packing in itertools.product(
        [{}, {"_Unsigned": "true"}] if dtype.kind == "i" else [{}],
        [{"scale_factor": 0.25}, {"add_offset": -3.0}, {"scale_factor": 2.0, "add_offset": 1.0}],
    ):
        meant = stored.view(f"u{dtype.itemsize}") if unsigned else stored
        low, high = np.sort(meant, axis=None)[[10, -10]].view(dtype)
        for missing in (
            {},
            {"_FillValue": a},
            {"missing_value": np.array([b, c])},
            {"_FillValue": a, "missing_value": b},
            {"valid_range": np.array([low, high]), "_FillValue": a},
            {"valid_min": low, "_FillValue": a},
            {"valid_max": high, "_FillValue": a},
        ):
            if dtype.itemsize > 1 or "_FillValue" in missing:  # bytes have no default fill
                variants.append(unsigned | packing | missing)
    if dtype.kind == "i" and dtype.itemsize > 1:
        stored[1, 1, 1] = -9999  # packed, this is a value like any other
    with created(path, y=4, x=5, band=6) as file:
        for i, attributes in enumerate(variants):
            add(file, f"v{i}", stored, ("y", "x", "band"), **attributes)
    with netCDF4.Dataset(path) as file:
        expected = [np.ma.filled(v[:].astype(float), np.nan) for v in file.variables.values()]
    for i, attributes in enumerate(variants):
        values = np.asarray(hsi.load_cube(path, key=f"v{i}").data)
        # Beyond -2e9 a cube takes any value for a sentinel.
        known = ~(expected[i] <= -2e9)
        if "_Unsigned" in attributes and "_FillValue" not in attributes:
            expected[i][2, 2, 2] = np.nan  # netCDF4 sees this default fill only from 1.7.6 on
        assert_allclose(values[known], expected[i][known], err_msg=str(attributes))


def test_coordinates_and_labels_are_decoded_too(tmp_path):
    with created(tmp_path / "a.nc", y=6, x=6, k=6) as file:
        add(file, "reflectance", CUBE.transpose(2, 0, 1), ("k", "y", "x"))
        packed = np.r_[(NM[:5] - 400) * 30, 65535].astype("u2").view("i2")
        packing = {"scale_factor": 1 / 30, "add_offset": 400.0, "_Unsigned": "true"}
        add(file, "wavelength", packed, ("k",), units="nm", _FillValue=-1, **packing)
        add(file, "fwhm", np.full(6, 10, "i2"), ("k",), units="um", scale_factor=1e-3)
        classes = np.tile([1, 200, 255], (6, 2)).astype("u1").view("i1")
        add(file, "classes", classes, ("y", "x"), _Unsigned="true", _FillValue=-1)
    cube = hsi.load_cube(tmp_path / "a.nc")
    assert_allclose([cube.wavelengths, cube.fwhm], [NM[:5], [10] * 5])
    assert_array_equal(cube.data, CUBE[:, :, :5])
    assert "1 band(s) that have no wavelength" in cube.notes[0]
    assert_array_equal(hsi.load_cube(tmp_path / "a.nc", wavelengths=NM).data, CUBE)
    assert hsi.load_labels(tmp_path / "a.nc", key="classes").values[0, :3].tolist() == [1, 200, 0]


@pytest.mark.parametrize("limits", [[0.0, 1.0], "0, 1"])
def test_a_valid_range_of_the_wrong_type_is_ignored_aloud(tmp_path, limits):
    with created(tmp_path / "a.nc", y=6, x=6, band=6) as file:
        attributes = {"scale_factor": 1e-4, "valid_range": limits}
        add(file, "reflectance", CUBE.astype("i2"), ("y", "x", "band"), **attributes)
    cube = hsi.load_cube(tmp_path / "a.nc")
    assert_allclose(cube.data, CUBE * 1e-4)
    assert "Ignored the valid_range" in cube.notes[1]


@pytest.mark.parametrize(
    ("name", "dimension", "attributes", "is_taken"),
    [
        ("band", "band", {"units": "nm"}, True),
        ("band", "band", {"units": "1"}, False),
        ("centre", "band", {"standard_name": "radiation_wavelength"}, True),
        ("wavelength_nm", "band", {}, True),
        ("wavelength_vnir", "band", {}, True),
        ("wavelength", "band", {"standard_name": "radiation_wavelength standard_error"}, False),
        ("wavelength_uncertainty", "band", {"units": "nm"}, False),
        ("solar_wavelength", "band", {}, False),
        ("wavelength", "aerosol_band", {}, False),
        ("x", "x", {"units": "m"}, False),
    ],
)
def test_no_other_variable_is_taken_for_the_wavelengths(
    tmp_path, name, dimension, attributes, is_taken
):
    with created(tmp_path / "a.nc", y=6, x=6, band=6, aerosol_band=6) as file:
        add(file, "reflectance", CUBE.transpose(0, 2, 1), ("y", "band", "x"))
        add(file, name, NM, (dimension,), **attributes)
    cube = hsi.load_cube(tmp_path / "a.nc")
    assert_array_equal(cube.data, CUBE)
    assert_array_equal(cube.wavelengths, NM if is_taken else None)
    assert any("Found no wavelengths" in note for note in cube.notes) != is_taken


def test_wavelengths_of_another_cube_or_of_two_kinds(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["vnir/rho"], file["swir/rho"], file["vnir/wavelength"] = CUBE, CUBE, NM
        file["both/rho"], file["both/wl"], file["both/wavelength"] = CUBE, NM, NM + 5
    assert hsi.load_cube(tmp_path / "a.h5", key="swir/rho").wavelengths is None
    with pytest.raises(ValueError, match=r"could be .*wavelength or .*wl.*--wavelengths"):
        hsi.load_cube(tmp_path / "a.h5", key="both/rho")
    assert hsi.load_cube(tmp_path / "a.h5", key="both/rho", wavelengths=NM).wavelengths[0] == 450


def test_pace(tmp_path):
    lengths = dict.fromkeys(
        ["lines", "pixels", "wavelength_3d", "all", "red_bands", "blue_bands"], 6
    )
    with created(tmp_path / "a.nc", **lengths) as file:
        data, bands = map(file.createGroup, ["geophysical_data", "sensor_band_parameters"])
        add(data, "Rrs", CUBE, ("lines", "pixels", "wavelength_3d"))
        add(data, "rhot_red", CUBE.transpose(2, 0, 1), ("red_bands", "lines", "pixels"))
        add(bands, "wavelength", NM - 100, ("all",))
        add(bands, "wavelength_3d", NM.astype("i4"), ("wavelength_3d",))
        add(bands, "blue_wavelength", NM - 50, ("blue_bands",))
        add(bands, "red_wavelength", NM + 50, ("red_bands",))
    for key, centres in (("Rrs", NM), ("rhot_red", NM + 50)):
        cube = hsi.load_cube(tmp_path / "a.nc", key=key)
        assert_array_equal(cube.data, CUBE)
        assert_array_equal(cube.wavelengths, centres)
    by_name = hsi.load_cube(tmp_path / "a.nc", key="Rrs", band_axis="lines")
    assert_array_equal(by_name.data, CUBE.transpose(1, 2, 0))
    with pytest.raises(ValueError, match="one of 0, 1, 2, 'lines'"):
        hsi.load_cube(tmp_path / "a.nc", key="Rrs", band_axis="depth")


@pytest.mark.parametrize("level", ["L1", "L2D"])
def test_prisma(tmp_path, level):
    counts, path = ramp((4, 5, 6), "u2"), tmp_path / "a.he5"
    stored = np.pad(counts[:, :, ::-1], [(0, 0), (0, 0), (2, 1)]).transpose(0, 2, 1)
    centres = np.pad(NM[::-1], (2, 1))
    with h5py.File(path, "w") as file:
        file[f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields/SWIR_Cube"] = stored
        file.attrs.update(List_Cw_Swir=centres, List_Fwhm_Swir=centres / 100)
    with pytest.raises(ValueError, match=r"PRISMA product.*Scale"):
        hsi.load_cube(path, key="SWIR_Cube")
    with h5py.File(path, "a") as file:
        file.attrs.update(ScaleFactor_Swir=100, Offset_Swir=0)
        file.attrs.update(L2ScaleSwirMin=0.1, L2ScaleSwirMax=0.9)
    cube = hsi.load_cube(path, key="SWIR_Cube")
    assert_allclose(cube.data, counts / 100 if level == "L1" else 0.1 + counts / 65535 * 0.8)
    assert_allclose([cube.wavelengths, cube.fwhm], [NM, NM / 100])
    listed = hsi.load_cube(path, key="SWIR_Cube", wavelengths=np.linspace(2600, 400, 9))
    assert_allclose(listed.data[:, :, listed.good_bands], cube.data[:, :, ::-1])


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".mat"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_band_axis_is_named_or_follows_from_the_wavelengths(tmp_path, suffix, axis):
    def saved(values):
        path = tmp_path / f"{values.size}{suffix}"
        if suffix == ".h5":
            with h5py.File(path, "w") as file:
                file["reflectance"] = values
        elif suffix == ".npy":
            np.save(path, values)
        else:
            savemat(path, {"cube": values})
        return path

    path = saved(np.moveaxis(ramp((4, 5, 6)), 2, axis))
    for options in ({"band_axis": axis}, {"band_axis": axis - 3}, {"wavelengths": NM}):
        assert_array_equal(hsi.load_cube(path, **options).data, ramp((4, 5, 6)))
    with pytest.raises(ValueError, match="one of 0, 1, 2, not 3"):
        hsi.load_cube(path, band_axis=3)
    with pytest.raises(ValueError, match=r"fit both.*--band-axis"):
        hsi.load_cube(saved(ramp((6, 6, 5))), wavelengths=NM)
