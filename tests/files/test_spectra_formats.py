"""Field spectrometers' files, ROI exports, USGS records, and formats that are only named."""

import numpy as np
import pytest
from file_twins import ramp, write_envi
from numpy.testing import assert_allclose

from pdlops import hsi

NM, GRASS, SOIL = [450, 550, 850], np.array([0.05, 0.12, 0.48]), np.array([0.1, 0.15, 0.28])
WHITE = np.array([500.0, 550, 300])


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


def rows(*columns, separator="\t"):
    return "".join(
        separator.join(f"{x:g}" for x in row) + "\n" for row in zip(*columns, strict=True)
    )


def sed(columns):
    heading = "\t".join(columns)
    return f"Comment: 12\nChannels: 3\nData:\n{heading}\n{rows(*columns.values())}"


SIGNALS = {"Wvl": NM, "Rad. (Ref.)": WHITE, "Rad. (Target)": WHITE * GRASS}
SIG = "/*** Spectra Vista SIG Data ***/\nintegration= 70, 40, 10\ndata= \n" + rows(
    NM, WHITE, WHITE * GRASS, 100 * GRASS, separator="  "
)
FIELD_FILES = [
    sed(SIGNALS | {"Reflect. %": 100 * GRASS}),
    sed(SIGNALS | {"Reflect. %": 100 * GRASS}).replace("\t", " "),
    sed(SIGNALS | {"Tgt./Ref. %": 100 * GRASS}).replace("\t", ","),
    sed({"Chan.#": [1, 2, 3], "Wvl": NM, "Norm. DN (Ref.)": WHITE, "Reflect. [1.0]": GRASS}),
    sed(SIGNALS),
    SIG,
    SIG.replace(" ", "\xa0"),
    SIG.replace(".", ","),
]


@pytest.mark.parametrize("text", FIELD_FILES)
def test_a_field_spectrum_is_its_reflectance(write, tmp_path, text):
    write_envi(tmp_path, ramp(), name="grass")  # a header of the same name must not claim it
    ends = hsi.load_endmembers(write("grass.sed", text))
    assert ends.names == ["grass"]
    assert_allclose(np.c_[ends.wavelengths, ends.matrix], np.c_[NM, GRASS])


def region(name, count):
    return f"; ROI name: {name}\n; ROI rgb value: {{0, 255, 0}}\n; ROI npts: {count}\n"


ROI_TOP = "; ENVI Output of ROIs (5.5)\n; Number of ROIs: 3\n; File Dimension: 6 x 4\n;\n"
ROI_COLUMNS = ";  ID  X  Y  Map X  Map Y  Lat  Lon  B1  B2  B3\n"
PIXELS = [
    "1 6 1 4e5 5e6 45.1 9.2 .04 .11 .47\n2 6 2 4e5 5e6 45.1 9.2 .06 .13 .49\n"
    "3 6 3 4e5 5e6 45.1 9.2 -9999 -9999 -9999\n",
    "1 1 1 4e5 5e6 45.1 9.2 .1 .15 .28\n",
]
REGIONS = [region("Dry grass", 3), region("None", 0) + region("Site B2", 1)]
ROI = ROI_TOP + "".join(REGIONS) + ROI_COLUMNS + "\n".join(PIXELS)


@pytest.mark.parametrize(
    "text",
    [
        ROI,
        ROI_TOP + "".join(a + ROI_COLUMNS + b for a, b in zip(REGIONS, PIXELS, strict=True)),
        ROI_TOP
        + "".join(REGIONS)
        + "; ID, File X, File Y, Map X, Map Y, Lat, Lon, B1, B2, B3\n"
        + "".join(PIXELS).replace(" ", ", "),
    ],
)
def test_an_roi_export_gives_the_mean_of_each_region(write, text):
    ends = hsi.load_endmembers(write("roi.txt", text))
    assert ends.names == ["Dry grass", "Site B2"]
    assert_allclose(ends.matrix, np.c_[GRASS, SOIL])
    assert "None" in ends.notes[-1]


def record(title, values):
    return f" splib07a Record=12: {title}\n" + "".join(f" {x:.7e}\n" for x in values)


def test_usgs_records_find_their_wavelengths(write):
    grass = write("ChapterV/grass.txt", record("Grass GDS91    ASDFRa AREF", GRASS))
    soil = write("ChapterV/soil.txt", record("Low resolution soil RREF", [-1.23e34, *SOIL[1:]]))
    with pytest.raises(ValueError, match="file of 3 wavelengths"):
        hsi.load_endmembers(grass, bands=100)
    write("splib07a_Wavelengths_BECK.txt", record("Wavelengths BECK", [0.2, 3]))
    own = write("splib07a_Wavelengths_ASD.txt", record("Wavelengths ASD", np.divide(NM, 1000)))
    other = write("elsewhere/w.txt", record("Wavelengths", [0.5, 1, 2]))
    for paths, centres in ([grass, soil], np.divide(NM, 1000)), ([other, grass, soil], [0.5, 1, 2]):
        ends = hsi.load_endmembers(paths)
        assert ends.names == ["Grass GDS91 ASDFRa AREF", "Low resolution soil RREF"]
        assert_allclose(ends.matrix, np.c_[GRASS, [np.nan, *SOIL[1:]]])
        assert_allclose(ends.wavelengths / 1000, centres)
    with pytest.raises(ValueError, match="give its spectra"):
        hsi.load_endmembers(own)


@pytest.mark.parametrize(
    ("centres", "widths", "factor"),
    [
        ("Wavelengths (um) 3ch", "Bandpasses (um) 3ch", 1e-3),
        ("AVIRIS 2010 waves (microns) ch=3", "AVIRIS 2010 resolution (microns) ch=3", 1e-3),
        ("Wavelengths at high resolution, nm", "Bandpass (FWHM) in nm", 1),
    ],
)
def test_only_a_measured_usgs_record_is_a_spectrum(write, centres, widths, factor):
    grass = write("ChapterV/grass.txt", record("Wavellite bandpass test  BECKa AREF", GRASS))
    others = [
        write(f"s07_{centres}.txt", record(centres, factor * np.array(NM))),
        write("widths.txt", record(widths, factor * np.full(3, 10))),
        write("wavenumbers.txt", record("Wavenumber NIC4", 1e7 / np.array(NM))),
        write("srf.txt", record("SRF Band 1", SOIL)),
        write("errorbars_for_grass.txt", record("Grass  BECKa AREF", GRASS / 100)),
    ]
    assert_allclose(hsi.load_endmembers(grass).wavelengths, np.divide(NM, 1000))
    ends = hsi.load_endmembers([*others, grass])
    assert_allclose(ends.matrix, GRASS[:, None])
    assert_allclose([ends.wavelengths, ends.fwhm], [np.divide(NM, 1000), [0.01] * 3])
    assert [note.split(":")[0] for note in ends.notes[1:]] == [
        "Skipped srf.txt",
        "Skipped errorbars_for_grass.txt",
    ]
    with pytest.raises(ValueError, match="only if its title ends in AREF"):
        hsi.load_endmembers(others[3])


def test_a_spectrum_that_is_not_selected_has_no_effect(write):
    wanted = [
        write("a.csv", "nm,grass,sand\n" + rows(NM, GRASS, 2 * SOIL, separator=",")),
        write("b.csv", "nm,soil\n" + rows([450, 650, 850], SOIL, separator=",")),
    ]
    finer = write("c.csv", "nm,rock\n" + rows(range(800, 900), np.ones(100), separator=","))
    bare = write("d.txt", record("Ice  NIC4a RREF", np.ones(7)))
    alone = hsi.load_endmembers(wanted, select=["soil", "grass"], bands=3)
    among = hsi.load_endmembers([finer, *wanted, bare], select=["soil", "#2"], bands=3)
    assert among.names == ["soil", "grass"]
    assert_allclose(among.matrix[:, 1], GRASS)
    np.testing.assert_equal(vars(among), vars(alone))
    with pytest.raises(ValueError, match=r"d\.txt.*file of 7 wavelengths"):
        hsi.load_endmembers([*wanted, bare], select="ice*", bands=3)


@pytest.mark.parametrize(
    "text", [ROI[: ROI.rindex("1 1 1")], FIELD_FILES[0].rpartition("850")[0], SIG[:-9], SIG[:40]]
)
def test_a_file_that_is_cut_short(write, text):
    with pytest.raises(ValueError, match="truncated"):
        hsi.load_endmembers(write("a.txt", text))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{"type": "FeatureCollection", "features": [\n{"y": [ 0.05, 0.12, 0.4 ]}]}', "GeoJSON"),
        ("[[450, 0.05],\n [550, 0.12]]", "JSON"),
        ('<?xml version="1.0"?>\n<a> 1 2 3 </a>', "XML"),
        ("<!DOCTYPE html>\n<p>Error 403 </p>", "HTML"),
        ("##TITLE= grass\n##XYDATA=(X++(Y..Y))\n450 1 2 3\n480 4 5 6\n", "JCAMP"),
        ("version https://git-lfs.github.com/spec/v1\nsize 1200\n", "Git LFS"),
        ("ncols 2\nnrows 2\n1 2\n3 4\n", "ESRI"),
        (b"PK\x03\x04" + bytes(20), "spreadsheet"),
        (b"CDF\x01" + bytes(20), "NetCDF-3"),
        (b"as7" + bytes(400), "ASD"),
        (ROI_TOP + region("a", 1) + "; ID X Y\n1 2 3\n", "no band values"),
        ("a .1 .4 to .3 .2\nb .5 .1 to .7 .2\n", "no plain table"),
        (
            "optic= LENS 4\nsun azimuth= 147, 147\n" * 3 + SIG.partition("data= ")[2] * 2,
            "no known format",
        ),
        ("x = [400, 500, 600]\ny = [0.1, 0.2, 0.3]\n", "no plain table"),
        ("name,nm,value\na,400,.1\na,500,.2\nb,400,.3\nb,500,.1\n", "wavelengths repeat"),
        ("1 2 3\n4 5\n6 7 8\n9 1 2\n", "line 2 has 2 cells"),
    ],
)
def test_other_formats_are_named_and_not_called_truncated(write, content, name):
    with pytest.raises(ValueError, match=rf"a\.txt: .*{name}") as error:
        hsi.load_endmembers(write("a.txt", content))
    assert "truncated" not in str(error.value)
