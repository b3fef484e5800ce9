import gzip
import tracemalloc

import numpy as np
import pytest
import spectral
from file_twins import ENVI_TYPES, cut_short, ramp, write_envi
from numpy.testing import assert_allclose, assert_array_equal

from pdlops import hsi


@pytest.mark.parametrize("interleave", ["bsq", "BIL", "Bip"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ENVI_TYPES)
def test_every_layout(tmp_path, interleave, order, dtype):
    values = ramp(dtype=order + dtype)
    cube = hsi.load_cube(write_envi(tmp_path, values, interleave=interleave, offset=13))
    assert isinstance(cube.data, np.memmap)
    assert_array_equal(cube.data, values)
    assert_array_equal(next(cube.blocks())[1], values)
    assert not cube.notes


@pytest.mark.parametrize(
    ("header", "data"),
    [
        ("a.hdr", "a"),
        ("a.hdr", "a.cube"),
        ("a.img.hdr", "a.img"),
        ("A.HDR", "a.Dat"),
        ("a.v1.2.hdr", "a.v1.2"),
        ("a [1].hdr", "a [1].raw"),
    ],
)
def test_either_file_of_a_pair_opens_it(tmp_path, header, data):
    write_envi(tmp_path, ramp()).rename(tmp_path / header)
    (tmp_path / "scene.img").rename(tmp_path / data)
    (tmp_path / header).with_suffix(".png").write_bytes(b"a quick look")
    for name in (header, data):
        assert_array_equal(hsi.load_cube(tmp_path / name).data, ramp())


def test_a_lost_or_doubtful_partner_is_named(tmp_path):
    header = write_envi(tmp_path, ramp())
    (tmp_path / "scene.dat").write_bytes(b"other")
    with pytest.raises(ValueError, match=r"scene\.dat and scene\.img"):
        hsi.load_cube(header)
    header = header.rename(tmp_path / "alone.hdr")
    with pytest.raises(FileNotFoundError, match="no data file"):
        hsi.load_cube(header)
    with pytest.raises(ValueError, match=r"no ENVI header scene\.hdr"):
        hsi.load_cube(tmp_path / "scene.img")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_untidy_header(tmp_path, encoding):
    header = write_envi(tmp_path, ramp(), interleave="bip")
    text = """
ENVI
; samples = 99
Description = {Forêt {north, see
  bands = 2}}
sensor type = {unclosed {brace}
SAMPLES=5
Lines   =  4 ; rows
bands = 6.0
header offset =
data ignore value =
Data Type = 4
interleave = BIP
byte  order = 0
fwhm = { }
wavelength units = µm
Wavelength =
{0.4, 0.5,
; second detector
 0.6, 0.7
 0.8, 0.9,
}
"""
    header.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    cube = hsi.load_cube(header)
    assert_array_equal(cube.data, ramp())
    assert_allclose(cube.wavelengths, [0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
    assert (cube.wavelength_units, cube.fwhm) == ("µm", None)


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<f4", ">f4"])
@pytest.mark.parametrize("digits", [0, 6])
def test_a_missing_byte_order_is_read_from_the_values(tmp_path, dtype, digits):
    values = np.random.default_rng(0).uniform(1, 90, (4, 5, 6)).round(digits).astype(dtype)
    values[2] = 0
    cube = hsi.load_cube(write_envi(tmp_path, values, {"byte order": None}))
    assert_array_equal(cube.data, values)
    assert "no byte order" in cube.notes[0]


def test_scale_ignore_value_and_bad_bands(tmp_path):
    values = ramp(dtype="u2")
    values[0, 1, 2] = values[2, 2, 0] = 777
    fields = {"reflectance scale factor": 1e4, "data ignore value": 777, "bbl": [0.0] + [1] * 5}
    cube = hsi.load_cube(write_envi(tmp_path, values, fields))
    assert_allclose(cube.data, np.where(values == 777, np.nan, values / 1e4))
    assert np.argwhere(~cube.valid).tolist() == [[0, 1]]
    assert_allclose(next(cube.blocks())[1], values[:, :, 1:] / 1e4 * cube.valid[:, :, None])


def test_an_ignore_value_is_compared_in_the_files_precision(tmp_path):
    values = ramp()
    values[1, 1, 3] = -0.01
    cube = hsi.load_cube(write_envi(tmp_path, values, {"data ignore value": -0.01}))
    assert np.argwhere(~cube.valid).tolist() == [[1, 1]]


def test_gains_and_offsets(tmp_path):
    fields = {"data gain values": np.arange(1, 7), "data offset values": [-0.5] * 6}
    cube = hsi.load_cube(write_envi(tmp_path, ramp(), fields))
    assert_allclose(cube.data, ramp() * np.arange(1, 7) - 0.5)


def test_wavelengths_in_band_names(tmp_path):
    names = [f"{nm}.5 Nanometers" for nm in range(400, 406)]
    cube = hsi.load_cube(write_envi(tmp_path, ramp(), {"band names": names}))
    assert_allclose(cube.wavelengths, np.arange(400.5, 406))


def test_gzip(tmp_path):
    header, data = write_envi(tmp_path, ramp(), {"file compression": 1}), tmp_path / "scene.img"
    data.write_bytes(gzip.compress(data.read_bytes()))
    assert_array_equal(hsi.load_cube(header).data, ramp())
    with pytest.raises(ValueError, match="truncated"):
        hsi.load_cube(cut_short(data))


def test_surplus_data_and_unusable_wavelengths_are_noted(tmp_path):
    fields = {"data type": 2, "wavelength": [1, 2]}
    notes = " ".join(hsi.load_cube(write_envi(tmp_path, ramp(), fields)).notes)
    assert "240 bytes more" in notes
    assert "2 values for 6 bands" in notes


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"lines": 5}, "600 bytes in all.*holds 480"),
        ({"lines": -4}, "'lines' must be a whole number"),
        ({"samples": None}, "no 'samples'"),
        ({"interleave": None}, "interleave is missing"),
        ({"data type": 6}, "data type 6"),
        ({"byte order": 2}, "0 or 1"),
        ({"bbl": [1, 0]}, "'bbl' lists 2 values for 6 bands"),
        ({"bbl": [0] * 6}, "all 6 bands are marked bad"),
        ({"reflectance scale factor": "10,000"}, "one plain number"),
        ({"wavelength": "{400, 410"}, "no closing brace"),
        ({"major frame offsets": [8, 0]}, "not supported"),
    ],
)
def test_faulty_headers(tmp_path, fields, message):
    with pytest.raises(ValueError, match=message):
        hsi.load_cube(write_envi(tmp_path, ramp(), fields))


def test_a_vast_claim_allocates_nothing(tmp_path):
    header = write_envi(tmp_path, ramp(), {"lines": 10**9, "samples": 10**9, "bands": 10**8})
    tracemalloc.start()
    with pytest.raises(ValueError, match="truncated"):
        hsi.load_cube(header)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_library(tmp_path):
    spectra = ramp((3, 4, 1), ">f8")
    spectra[1, 2] = -1.23e34
    fields = {
        "file type": "ENVI Spectral Library",
        "spectra names": ["tile 1", "grass (dry)", "x=b   "],
        "wavelength": [0.4, 0.5, 0.6, 0.7],
        "reflectance scale factor": 100,
        "bbl": [0, 1, 1, 1],
    }
    header = write_envi(tmp_path, spectra, fields, suffix=".sli", offset=8)
    expected = spectra[:, :, 0].T / 100
    expected[0] = expected[2, 1] = np.nan
    ends = hsi.load_endmembers(tmp_path / "scene.sli")
    assert ends.names == ["tile 1", "grass (dry)", "x=b"]
    assert_allclose(ends.matrix, expected)
    with pytest.raises(ValueError, match="spectral library, not an image"):
        hsi.load_cube(header)


def test_classification(tmp_path):
    values = np.array([[0, 1], [2, 255]], "u1")[:, :, None]
    fields = {"class names": ["Unclassified", "Water", "Sand"], "data ignore value": 255}
    labels = hsi.load_labels(write_envi(tmp_path, values, fields))
    assert labels.values.tolist() == [[0, 1], [2, 0]]
    assert labels.names == {1: "Water", 2: "Sand"}


def test_written_maps_open_in_spectral(tmp_path):
    maps, names = ramp((4, 5, 3)), ["sand, wet", "{a}\nb = c", "$5"]
    hsi.save_abundances(tmp_path / "a.hdr", maps, names)
    image = spectral.open_image(str(tmp_path / "a.hdr"))
    assert image.metadata["band names"] == ["sand; wet", "(a) b = c", "$5"]
    assert_array_equal(image.open_memmap(), maps)
    with pytest.raises(FileExistsError, match="overwrite"):
        hsi.save_abundances(tmp_path / "a.hdr", 0 * maps, names)


def test_a_failed_write_leaves_the_old_image(tmp_path, monkeypatch):
    hsi.save_abundances(tmp_path / "a.hdr", ramp(), list("abcdef"))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    save = spectral.envi.save_image

    def fail_at_the_end(*arguments, **options):
        save(*arguments, **options)
        raise OSError("disk full")

    monkeypatch.setattr(spectral.envi, "save_image", fail_at_the_end)
    with pytest.raises(OSError, match="disk full"):
        hsi.save_abundances(tmp_path / "a.hdr", 2 * ramp(), list("uvwxyz"), overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
