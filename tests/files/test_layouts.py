"""Ordinary ways to store a cube: links, axes of length one, and a page for each band."""

import h5py
import numpy as np
import pytest
from file_twins import cut_short, ramp
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import savemat

from pdlops import hsi

NM = np.linspace(450, 950, 6)


@pytest.mark.parametrize("chunks", [None, (2, 5, 6)])
@pytest.mark.parametrize("kind", ["soft", "hard", "external", "group"])
def test_a_key_may_be_any_link(tmp_path, kind, chunks):
    with h5py.File(tmp_path / ("raw.h5" if kind == "external" else "a.nxs"), "a") as file:
        file.create_dataset("detector/counts", data=ramp(), chunks=chunks)
        file["detector/wavelength"] = NM
    with h5py.File(tmp_path / "a.nxs", "a") as file:
        if kind == "group":
            file["entry/plot"] = h5py.SoftLink("/detector")
        elif kind == "external":
            file["entry/plot/counts"] = h5py.ExternalLink("raw.h5", "/detector/counts")
        else:
            target = "/detector/counts"
            file["entry/plot/counts"] = h5py.SoftLink(target) if kind == "soft" else file[target]
        file["entry/lost"] = h5py.ExternalLink("gone.h5", "/counts")
    for key in ("/entry/plot/counts", "counts"):
        cube = hsi.load_cube(tmp_path / "a.nxs", key=key)
        assert_array_equal(cube.data, ramp())
        assert_array_equal(cube.wavelengths, NM)
    with pytest.raises(ValueError, match=r"gone\.h5, which is missing"):
        hsi.load_cube(tmp_path / "a.nxs", key="entry/lost")


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.h5", "chunked.h5"])
@pytest.mark.parametrize(("shape", "axis"), [((1, 6, 4, 5), 1), ((6, 1, 1, 4, 5), 0)])
def test_axes_of_length_one_are_dropped(tmp_path, name, shape, axis):
    stored, path = ramp().transpose(2, 0, 1).reshape(shape), tmp_path / name
    np.save(tmp_path / "a.npy", stored)
    savemat(tmp_path / "a.mat", {"radiance": stored})
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("radiance", data=stored, chunks=name == "chunked.h5" or None)
    for options in ({"band_axis": axis}, {"band_axis": axis - len(shape)}, {"wavelengths": NM}):
        assert_array_equal(hsi.load_cube(path, **options).data, ramp())
    with pytest.raises(ValueError, match="band axis is one of"):
        hsi.load_cube(path, band_axis=shape.index(1))


def test_labels_with_an_axis_of_length_one(tmp_path):
    classes = ramp((1, 4, 5), "u1") % 3
    np.save(tmp_path / "a.npy", classes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["classes"] = classes
    assert_array_equal(hsi.load_labels(tmp_path / "a.npy").values, classes[0])
    assert_array_equal(hsi.load_labels(tmp_path / "a.h5", key="classes").values, classes[0])


def write_stack(folder, pages, **options):
    pytest.importorskip("rasterio")
    first, *others = (Image.fromarray(np.ascontiguousarray(page)) for page in pages)
    first.save(folder / "a.tif", save_all=True, append_images=others, **options)
    return folder / "a.tif"


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_the_pages_of_a_tiff_are_its_bands(tmp_path, dtype):
    values = ramp(dtype=dtype)
    path = write_stack(tmp_path, [*values.transpose(2, 0, 1), values[:2, :2, 0]])
    cube = hsi.load_cube(path)
    assert_array_equal(cube.data, values)
    assert "Left out 1 further page" in cube.notes[0]


def test_pages_that_are_no_bands(tmp_path):
    cube = hsi.load_cube(write_stack(tmp_path, ramp((3, 4, 5, 3), "u1")))
    assert cube.shape == (4, 5, 3)
    assert "Left out 2 further page" in cube.notes[0]
    pages = ramp((6, 40, 50), "u2")
    hyperstack = "ImageJ=1.54\nimages=6\nchannels=3\nslices=2\n"
    with pytest.raises(ValueError, match="channels=3, slices=2"):
        hsi.load_cube(write_stack(tmp_path, pages, description=hyperstack))
    for share in (0.6, 0.95):
        with pytest.raises(ValueError, match="truncated"):
            hsi.load_cube(cut_short(write_stack(tmp_path, pages), share))
