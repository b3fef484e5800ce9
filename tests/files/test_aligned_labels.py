"""A cube and a label map that both know their place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdlops import hsi

netCDF4, rasterio = pytest.importorskip("netCDF4"), pytest.importorskip("rasterio")

# North up; each pixel's value is its class.
CLASSES = 1 + np.arange(20, dtype="u1").reshape(4, 5)
EAST, NORTH = 500015 + 30.0 * np.arange(5), 4000070 - 20.0 * np.arange(4)
PLACE = rasterio.Affine(30, 0, 500000, 0, -20, 4000080)


def write_netcdf(path, *, x=1, y=1, order="yx"):
    """The scene with its coordinates rising or falling, and its axes in this order."""
    values = CLASSES[::y, ::x] if order == "yx" else CLASSES[::y, ::x].T
    with netCDF4.Dataset(path, "w") as file:
        for name, centres in {"wavelength": [450, 550], "y": NORTH[::y], "x": EAST[::x]}.items():
            file.createDimension(name, len(centres))
            file.createVariable(name, "f8", (name,))[:] = centres
        for name in "xy":
            file[name].standard_name = f"projection_{name}_coordinate"
        file.createVariable("crs", "i4").crs_wkt = rasterio.CRS.from_epsg(32633).to_wkt()
        file.createVariable("reflectance", "f4", ("wavelength", *order))[:] = [values, 2 * values]
        file["reflectance"].grid_mapping = "crs"
        file.createVariable("classes", "u1", tuple(order))[:] = values
    return path


def geotiff_labels(folder, values=CLASSES, place=PLACE, crs="EPSG:32633"):
    size = values.shape[::-1]
    with rasterio.open(folder / "l.tif", "w", "GTiff", *size, 1, crs, place, "uint8") as image:
        image.write(values, 1)
    return hsi.load_labels(folder / "l.tif")


def assert_means_are_classes(ends):
    assert_allclose(ends.matrix[0], [int(name.split()[1]) for name in ends.names])


@pytest.mark.parametrize("order", ["yx", "xy"])
@pytest.mark.parametrize(("x", "y"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_any_order_of_storage_meets_the_labels_and_reaches_the_output(tmp_path, x, y, order):
    cube = hsi.load_cube(write_netcdf(tmp_path / "a.nc", x=x, y=y, order=order))
    assert_means_are_classes(hsi.class_means(cube, geotiff_labels(tmp_path)))
    south_up = hsi.load_labels(write_netcdf(tmp_path / "b.nc", y=-1), key="classes")
    assert_means_are_classes(hsi.class_means(cube, south_up))

    hsi.save_abundances(tmp_path / "out.hdr", cube.data[:, :, :1], ["a"], like=cube)
    with rasterio.open(tmp_path / "out.img") as image:
        ((row, col),) = np.argwhere(image.read(1) == CLASSES[1, 3])
        assert_allclose(image.xy(row, col), (EAST[3], NORTH[1]), rtol=0, atol=1e-3)
        assert image.crs.to_epsg() == 32633


@pytest.mark.parametrize(
    ("values", "place", "classes"),
    [
        (CLASSES[::-1], rasterio.Affine(30, 0, 500000, 0, 20, 4000000), 20),
        (
            np.pad(CLASSES, (2, 1), constant_values=3),
            rasterio.Affine(30, 0, 499940, 0, -20, 4000120),
            20,
        ),
        (CLASSES[1:3, 2:], rasterio.Affine(30, 0, 500060, 0, -20, 4000060), 6),
    ],
    ids=["south up", "larger", "smaller"],
)
def test_labels_on_the_cube_s_pixels_are_aligned(tmp_path, values, place, classes):
    cube = hsi.load_cube(write_netcdf(tmp_path / "a.nc"))
    ends = hsi.class_means(cube, geotiff_labels(tmp_path, values, place))
    assert_means_are_classes(ends)
    assert (len(ends.names), len(ends.notes)) == (classes, 1)


def test_labels_elsewhere_are_refused_and_those_without_a_place_noted(tmp_path):
    cube = hsi.load_cube(write_netcdf(tmp_path / "a.nc", y=-1))
    for options in (
        {"place": rasterio.Affine(60, 0, 500000, 0, -40, 4000080)},
        {"crs": "EPSG:32632"},
    ):
        with pytest.raises(ValueError, match="grids differ"):
            hsi.class_means(cube, geotiff_labels(tmp_path, **options))
    ends = hsi.class_means(cube, CLASSES[::-1])
    assert_means_are_classes(ends)
    assert "south up" in ends.notes[0]
