import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdlops import hsi
from pdlops.hsi.files.spectra import cells
from pdlops.hsi.files.spectra import values as conversion
from pdlops.hsi.files.spectra.table import write_endmembers

NAMES = ["Forêt", "Soil"]
NM = [450.5, 550, 650, 1250]
VALUES = np.array([[0.05, 0.1], [0.12, 0.15], [0.04, 0.21], [0.48, 0.28]])
BODY = "450.5,0.05,0.1\n550,0.12,0.15\n650,0.04,0.21\n1250,0.48,0.28\n"
COLUMNS = "wavelength,Forêt,Soil\n" + BODY
ROWS = "Class,450.5,550,650,1250\nForêt,0.05,0.12,0.04,0.48\nSoil,0.1,0.15,0.21,0.28\n"


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "ends.csv").write_bytes(text.encode(saved_as))
        return hsi.load_endmembers(tmp_path / "ends.csv", **options)

    return read


def assert_is_the_sample(ends, names=NAMES):
    assert ends.names == names
    assert_allclose(ends.wavelengths, NM)
    assert_allclose(ends.matrix, VALUES)


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


SPELLINGS = {
    "plain": lambda t: t,
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", "   "),
    "bars": lambda t: t.replace(",", " | "),
    "comma and space": lambda t: t.replace(",", ", "),
    "decimal comma": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal comma": lambda t: each_line(
        t, lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'
    ),
    "thousands points": lambda t: t.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands commas": lambda t: t.replace("1250", '"1,250"'),
    "thousands spaces": lambda t: t.replace("1250", "1\xa0250"),
    "exponents": lambda t: t.replace("450.5", "4.505E+02").replace("0.48", "4.8D-1"),
    "per cent": lambda t: t.replace("0.48", "48%"),
    "full-width digits": lambda t: t.replace("550", "\uff15\uff15\uff10"),
    "title": lambda t: "Field spectra, 2024\n\n" + t,
    "padded title": lambda t: "Field spectra,,\n,,\n" + t,
    "comments": lambda t: "# made in 2024\n" + t + "# end\n",
    "footer": lambda t: t + "\nExported by the spectrometer\n",
    "total": lambda t: t + "Total" + ",9" * t.split("\n")[0].count(",") + "\n",
    "separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "empty margins": lambda t: each_line(t, lambda line: f",{line},,"),
    "windows lines": lambda t: t.replace("\n", "\r\n"),
    "mac lines": lambda t: t.replace("\n", "\r"),
}


@pytest.mark.parametrize("table", [COLUMNS, ROWS], ids=["columns", "rows"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(read, table, spelling):
    assert_is_the_sample(read(SPELLINGS[spelling](table)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, encoding):
    ends = read(COLUMNS, encoding)
    assert_is_the_sample(ends)
    assert not ends.notes


def test_a_guessed_code_page_is_noted_and_can_be_named(read):
    assert_is_the_sample(read(COLUMNS, "cp1252"))
    russian = COLUMNS.replace("Forêt", "Лес")
    assert "--encoding" in read(russian, "cp1251").notes[0]
    assert_is_the_sample(read(russian, "cp1251", encoding="cp1251"), ["Лес", "Soil"])


@pytest.mark.parametrize(
    "text",
    [
        "# wavelength Forêt Soil\n" + BODY.replace(",", " "),
        "Wavelength (nm) Forêt Soil\n" + BODY.replace(",", " "),
        "Wavelength,Forêt,Soil\nnm,-,-\n" + BODY,
        ",Forêt,Soil\n" + BODY,
        "Forêt,Soil\n" + BODY,
        "波長,Forêt,Soil\n" + BODY,
        "band,centre,Forêt,Soil\n" + each_line(BODY, lambda line: "B1," + line),
        ",wl,Forêt,Soil\n" + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.split())),
        "band,Forêt,Soil\n" + each_line(BODY, lambda line: line.replace(",", "nm,", 1)),
        ROWS.replace("Class", ""),
        ROWS.replace("Class", "Wavelength"),
        ROWS.replace("Class", "Matériau"),
        ROWS.replace("450.5,550,650,1250", "X450.5,X550,X650,X1250"),
        ROWS.replace("Class", "Class,lat").replace("êt", "êt,45.1").replace("Soil", "Soil,45.2"),
        ROWS.replace("Class", "Type,Name").replace("For", "a,For").replace("Soil", "b,Soil"),
    ],
)
def test_headings(read, text):
    assert_is_the_sample(read(text))


@pytest.mark.parametrize("unit", [1, 1e-3])
@pytest.mark.parametrize(
    "layout", ["bare", "turned", "labelled", "headed", "trailing", "blank", "numbered"]
)
def test_parameters_beside_the_bands_are_no_bands(read, layout, unit):
    centres = np.multiply(NM, unit)
    table = np.c_[[[0, 0], [32.3, 5.8], [40.4, 4.9]], np.vstack([centres, VALUES.T])]
    if layout == "trailing":
        table = np.roll(table, -2, axis=1)
    rows = [[f"{x:g}" for x in row] for row in (table.T if layout == "turned" else table)]
    if layout == "blank":
        rows[0][:2] = "NaN", "NaN"
    if layout == "numbered" and unit == 1:
        rows[0][:2] = "1", "2"
    if layout in ("labelled", "headed"):
        corner = "Class" if layout == "headed" else "Simulation"
        rows = [[label, *row] for label, row in zip([corner, *NAMES], rows, strict=True)]
    ends = read("".join(",".join(row) + "\n" for row in rows))
    assert_allclose(ends.wavelengths, centres)
    assert_allclose(ends.matrix, VALUES)
    assert any("2 value(s) of each endmember" in note for note in ends.notes)


def test_parameters_that_could_be_bands_are_refused(read):
    table = [[1, 2, *np.linspace(0.4, 2.4, 11)], [3, 5, *np.linspace(0.1, 0.2, 11)]]
    with pytest.raises(ValueError, match="may be parameters"):
        read("".join(",".join(map(str, row)) + "\n" for row in table))


SETTINGS = ["Gain,500,16", "Operator,Ann,Bob", "Channels,4,4", "Resolution,3,3", "Note,dry,"]


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("last", range(4))
def test_a_line_of_settings_gives_no_names(read, last, count):
    lines = [*SETTINGS[last + 1 :], *SETTINGS[: last + 1]][-count:]
    settings = "".join(f"{line}\n" for line in ["FOV,25,25", *lines])
    one = read(each_line(settings + BODY, lambda line: line.rpartition(",")[0]))
    assert one.names == ["Endmember 1"]
    assert_allclose(np.c_[one.wavelengths, one.matrix], np.c_[NM, VALUES[:, 0]])
    assert_is_the_sample(read("File Name,Forêt,Soil\n" + settings + BODY))
    assert_is_the_sample(read(settings + COLUMNS))
    assert_is_the_sample(read(COLUMNS.replace("\n", "\n" + settings, 1)))


def test_numbers_as_names(read):
    assert_is_the_sample(read("wavelength,1,2\n" + BODY), ["1", "2"])
    assert_is_the_sample(read(ROWS.replace("Forêt", "7").replace("Soil", "9")), ["7", "9"])
    assert_is_the_sample(read("wavelength,Soil,2024\n" + BODY), ["Soil", "2024"])


def test_no_heading(read):
    names = ["Endmember 1", "Endmember 2"]
    assert_is_the_sample(read(BODY), names)
    assert_is_the_sample(read(each_line(ROWS, lambda line: line.partition(",")[2])), names)


@pytest.mark.parametrize(
    "text",
    [
        "Forêt,Soil\n" + each_line(BODY, lambda line: line.partition(",")[2]),
        ROWS.partition("\n")[2],
        ROWS.replace("450.5,550,650,1250", "B1,B2,B3,B4"),
        ROWS.replace("450.5,550,650,1250", "1,2,3,4"),
        "band,Forêt,Soil\n" + "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(VALUES, 1)),
        "band,Forêt,Soil\n" + "".join(f"B{i},{a},{b}\n" for i, (a, b) in enumerate(VALUES, 1)),
    ],
)
def test_no_wavelengths(read, text):
    ends = read(text)
    assert (ends.names, ends.wavelengths) == (NAMES, None)
    assert_allclose(ends.matrix, VALUES)


def test_a_rising_spectrum_is_not_taken_for_wavelengths(read):
    ends = read("soil,grass\n400,300\n900,800\n1100,400\n2500,4500\n")
    assert (ends.names, ends.wavelengths) == (["soil", "grass"], None)


def test_one_column_with_a_decimal_comma(read):
    assert_allclose(read("0,25\n0,5\n0,125\n").matrix, [[0.25], [0.5], [0.125]])


def test_the_band_count_orients_a_bare_table(read):
    text = "0.1 0.2 0.1\n0.2 0.1 0.15\n"
    assert read(text, bands=2).matrix.shape == (2, 3)
    assert read(text, bands=3).matrix.shape == (3, 2)
    assert "one spectrum a row" in read(text).notes[0]


@pytest.mark.parametrize("blank", ["", "NaN", "n/a", "#DIV/0!", "-9999", "-1.23e34"])
@pytest.mark.parametrize("table", [COLUMNS, ROWS], ids=["columns", "rows"])
def test_missing_values(read, table, blank):
    ends = read(table.replace("0.05", blank))
    assert_allclose(ends.matrix, np.where(VALUES == 0.05, np.nan, VALUES))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COLUMNS[:-6], "line 5 has 2 cells"),
        (COLUMNS[:-11], "line 5 has 1 cells"),
        (ROWS[:-16], "line 3 has 2 cells"),
        (COLUMNS.replace("0.04", "about 0.04"), "line 4 has 'about 0.04'"),
        (COLUMNS.replace("0.05", "low"), "line 2 has 'low'"),
        (ROWS.replace("650", "red"), "'red' lies among the bands"),
        ("nm;a;b\n400;1,200;1,300\n500;1,250;2,100\n", "decimals or thousands"),
        ("wavelength Dry soil Forest\n" + BODY.replace(",", " "), "4 headings for 3 columns"),
        ("wavelength,a\n", "no table of numbers"),
        ("", "empty"),
        ("\x01\0\0\x02\0\0\0\x03", "binary"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=rf"ends\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("wavelengths", [NM, None])
def test_written_names_stay_text_and_read_back(tmp_path, wavelengths):
    names = ["=SUM(A1)", 'a, "b"; {c}']
    matrix = np.where(VALUES < 0.2, np.nan, VALUES / 3)
    ends = hsi.Endmembers(matrix, names=names, wavelengths=wavelengths)
    write_endmembers(tmp_path / "ends.csv", ends)
    assert ",'=SUM(A1)," in (tmp_path / "ends.csv").read_text("utf-8")
    back = hsi.load_endmembers(tmp_path / "ends.csv")
    assert back.names == names
    assert_array_equal(back.matrix, matrix)
    assert_array_equal(back.wavelengths, wavelengths)


PLOT = """ENVI ASCII Plot File [Mon Jan 01 10:00:00 2024]
Column 1: Wavelength
Column 2: Forêt~~2
Column 3: Soil~~22
""" + BODY.replace(",", "  ")
ECOSTRESS = """Name: made-up moss
Description: a text that runs on,
 2 lines
X Units: Wavelength (micrometer)
Y Units: Reflectance (percentage)
Number of X Values: 3
Additional Information: none

 2.5\t 30.0
 1.5\t 20.5
 0.5\t 4.0
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_envi_ascii_plot(read, encoding):
    assert_is_the_sample(read(PLOT.replace("\n", "\r\n"), encoding))


def test_envi_ascii_plot_over_band_numbers(read):
    text = "ENVI ASCII Plot File\nColumn 1: Band Number\nColumn 2: a\n1 0.5\n2 0.25\n"
    assert read(text).wavelengths is None
    assert_allclose(read(text).matrix, [[0.5], [0.25]])


def test_ecostress_is_read_as_a_fraction(read):
    ends = read(ECOSTRESS)
    assert ends.names == ["made-up moss"]
    assert_allclose(ends.wavelengths, [2.5, 1.5, 0.5])
    assert_allclose(ends.matrix[:, 0], [0.3, 0.205, 0.04])


@pytest.mark.parametrize("text", [PLOT[:-7], ECOSTRESS[:-10]])
def test_truncated_text(read, text):
    with pytest.raises(ValueError, match="truncated"):
        read(text)


def test_several_files_meet_on_the_finest_bands(tmp_path):
    paths = []
    for name, scale, step in (("coarse", 1e-3, 10), ("fine", 1, 2)):
        nm = np.arange(400, 701, step)
        paths.append(tmp_path / f"{name}.txt")
        np.savetxt(paths[-1], np.c_[nm * scale, nm / 1000], header=f"wavelength {name}")
    ends = hsi.load_endmembers(paths)
    assert ends.names == ["coarse", "fine"]
    assert_allclose(ends.matrix, np.c_[ends.wavelengths, ends.wavelengths] / 1000, atol=0.005)


@pytest.mark.parametrize("separator", ["\t", ";", ", ", ",", "    "])
@pytest.mark.parametrize("table", [COLUMNS, ROWS], ids=["columns", "rows"])
def test_names_that_end_in_a_number(read, table, separator):
    text = (
        table.replace("Forêt", "Soil 1").replace("Soil,", "Soil 2,").replace("Soil\n", "Soil 2\n")
    )
    assert_is_the_sample(read(text.replace(",", separator)), ["Soil 1", "Soil 2"])


@pytest.mark.parametrize("separator", ["\t", ",", " "])
@pytest.mark.parametrize(
    "title", ["Spectra 2024", "Field spectra 2024", "Survey 12 2024", "a 1 2 3"]
)
def test_titles_and_footers_with_numbers(read, title, separator):
    text = f"{title}\n{COLUMNS.replace(',', separator)}Exported 2024\n"
    assert_is_the_sample(read(text))


def test_a_name_over_two_lines(read):
    for table in (COLUMNS, ROWS):
        ends = read(table.replace("Forêt", '"Dry\ngrass"'))
        assert_is_the_sample(ends, ["Dry grass", "Soil"])


@pytest.mark.parametrize("name", ["Channel", "Band", "Index", "bbl"])
def test_a_spectrum_that_is_called_like_a_band_column(read, name):
    for table in (COLUMNS, ROWS):
        assert_is_the_sample(read(table.replace("Soil", name)), ["Forêt", name])
    assert "'Resolution'" in read(COLUMNS.replace("Soil", "Resolution")).notes[0]


def test_the_column_of_names_can_be_chosen(read):
    text = ROWS.replace("Class", "id,level 1,level 2").replace("For", "7,a,For")
    text = text.replace("Soil", "9,b,Soil")
    assert "--names-column" in read(text).notes[0]
    for column, names in (("Level 2", NAMES), ("#2", ["a", "b"]), ("id", ["7", "9"])):
        assert_is_the_sample(read(text, names_column=column), names)
    with pytest.raises(ValueError, match=r"no column 'kind'.*'level 1'"):
        read(text, names_column="kind")


@pytest.mark.parametrize("mark", ".,")
def test_plain_numbers_take_the_quick_way_to_the_same_values(monkeypatch, mark):
    values = np.random.default_rng(0).standard_normal((30, 20)) * np.logspace(-9, 9, 20)
    lines = [";".join(map(str, row)).replace(".", mark) for row in values] + ["n/a;" * 19 + "1"]
    rows = cells.split(lines)
    slow = conversion._spelled_numbers(rows)
    monkeypatch.delattr(conversion, "_spelled_numbers")
    assert_array_equal(conversion.to_numbers(rows), slow)
    assert_array_equal(slow[:-1], values)


def test_the_size_limit_is_stated(read, monkeypatch):
    monkeypatch.setattr("pdlops.hsi.files.text.LARGEST_TEXT", 10)
    with pytest.raises(ValueError, match="text is read up to"):
        read(COLUMNS)


def test_an_instrument_s_header_and_error_column_are_skipped_aloud(read):
    header = "Saved 05/11/2016 at 10:21\nGain was 16 offset 2048\nxmin = 350\nBy me\nAt noon\n"
    body = each_line(BODY, lambda line: f"{line},0.001")
    ends = read(header + f"wavelength,Forêt,Soil,SD\n{body}".replace(",", "\t"))
    assert_is_the_sample(ends)
    assert "skipped 5 lines" in ends.notes[0]
    assert "'SD'" in ends.notes[1]


def test_a_name_may_start_with_a_hash_and_a_row_in_a_comment_is_noted(read):
    assert_is_the_sample(read(ROWS.replace("Forêt", "#3").replace("Soil", "#4a")), ["#3", "#4a"])
    for text, line in ((ROWS + "# Sand,1,2,3,4\n", 4), (COLUMNS + "#1300,0.1,0.2\n", 6)):
        ends = read(text)
        assert_is_the_sample(ends)
        assert f"line {line}" in ends.notes[0]


def test_titles_and_columns_of_text_are_left_out_aloud(read):
    assert "skipped 1 line" in read("Field spectra\n" + COLUMNS).notes[0]
    ends = read(each_line(COLUMNS, lambda line: line + ",remark"))
    assert_is_the_sample(ends)
    assert "'remark'" in ends.notes[0]


def test_nuls_may_pad_text_but_not_replace_values(read):
    assert_is_the_sample(
        read("Spectrometer 01U\0\0\0\r\n" + COLUMNS.replace("êt", "êt\0\0") + "\0")
    )
    with pytest.raises(ValueError, match="binary"):
        read(COLUMNS.replace("0.12", "0\0\0" + "2"))


def test_a_fault_in_the_first_row_costs_only_that_row_and_is_noted(read):
    body = "".join(f"{x},{500 + x % 7},{600 - x % 11}\n" for x in range(80, 2000, 200))
    for corner, said in (("NaN", "first 1 value"), ("(120)", "line 1 of the endmember file")):
        ends = read(f"{corner},510,590\n{body}")
        assert_array_equal(ends.wavelengths, range(80, 2000, 200))
        assert said in " ".join(ends.notes)
