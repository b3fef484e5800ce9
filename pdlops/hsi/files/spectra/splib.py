"""Text records of the USGS Spectral Library, version 7: a title and one value a line.

A spectrum's title ends in the kind of measurement. The other records describe an instrument, and
all of its spectra share them: wavelengths, band widths, response functions and so on.
"""

import re
from pathlib import Path

import numpy as np

from pdlops.hsi.bands import FEWEST_NANOMETRES
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra.values import numbers_below

_TITLE = re.compile(r"\W*(?:splib0\d|s0\d)\w*[ \t]+record ?= ?\d+ ?:(?P<title>.*)", re.IGNORECASE)
# Absolute or relative reflectance, that of a ground-calibrated image, or transmission.
_MEASUREMENT = re.compile(r"(AREF|RREF|RTGC|TRAN)\b", re.IGNORECASE)
# The first of these words in another record's title says what it lists.
_QUANTITY = re.compile(
    r"(?P<widths>band ?pass|resolution|fwhm)|(?P<wavenumbers>wave ?number)|"
    r"(?P<wavelengths>wave ?length|waves\b|cent(?:er|re)s?\b)",
    re.IGNORECASE,
)
_IN_NANOMETRES = re.compile(r"(?<![a-z])(nm|nanomet)", re.IGNORECASE)

Records = dict[Path, np.ndarray]


def recognises(source: InputFile) -> bool:
    """Whether the text starts with a record's title."""
    return _TITLE.match(source.head) is not None


def read_endmembers(source: InputFile) -> Endmembers | None:
    """Read a spectrum; None for any other record."""
    title, values = _read_record(source)
    kind = _kind(source)
    if kind is None:
        source.notes.append(
            f"Skipped {source.path.name}: a USGS record is a spectrum only if its title ends in "
            "AREF, RREF, RTGC or TRAN, and it holds no error bars."
        )
    if kind != "spectrum":
        return None

    count, notes = len(values), list(source.notes)
    centres = _wavelengths(source, count)
    if not _agree(centres):
        source.objection = (
            f"its wavelengths could be those of {' or '.join(path.name for path in centres)}; "
            "give the right one among the endmember files"
        )
    elif centres:
        notes.append(f"Took the USGS spectra's wavelengths from {next(iter(centres)).name}.")
    elif source.bands in (None, count):
        notes.append(f"Found no USGS file of {count} wavelengths for {source.path.name}.")
    else:
        source.objection = (
            f"it has {count} values and no wavelengths; give the library's file of "
            f"{count} wavelengths among the endmember files, or put it beside this one"
        )
    widths = _records(list(source.others), "widths", count)
    if not _agree(widths):
        notes.append(f"Used none of the {len(widths)} USGS files of band widths, which differ.")
        widths = {}
    return Endmembers(
        values[:, None],
        names=[title],
        wavelengths=next(iter(centres.values()), None),
        fwhm=next(iter(widths.values()), None),
        wavelength_units="um" if centres else None,
        notes=notes,
    )


def _read_record(source: InputFile) -> tuple[str, np.ndarray]:
    at, hit = next((i, hit) for i, line in enumerate(source.lines) if (hit := _TITLE.match(line)))
    title = " ".join(hit["title"].strip('",; ').split())
    return title, numbers_below(source.lines, at + 1, 1)[:, 0]


def _kind(source: InputFile) -> str | None:
    """What a record is: "spectrum", a group of ``_QUANTITY``, or None if it is of no use here."""
    hit = _TITLE.match(source.head)
    if hit is None or source.path.name.lower().startswith("errorbars"):
        return None
    if _MEASUREMENT.search(hit["title"]):
        return "spectrum"
    quantity = _QUANTITY.search(hit["title"].replace("_", " "))
    return quantity.lastgroup if quantity else None


def _wavelengths(source: InputFile, count: int) -> Records:
    """The records of as many wavelengths: among the files given, else in the nearest folder."""
    if given := _records(list(source.others), "wavelengths", count):
        return given
    folder = source.path.resolve().parent
    # The library keeps its wavelengths one folder above the chapters of spectra. Its files are
    # named after their titles, which saves opening thousands.
    for place in (folder, folder.parent):
        beside = [InputFile(path) for path in sorted(place.glob("*[Ww][Aa][Vv][Ee]*.txt"))]
        if found := _records(beside, "wavelengths", count):
            return found
    return {}


def _records(sources: list[InputFile], kind: str, count: int) -> Records:
    """The values of the records of one kind and length, in micrometres."""
    found = {}
    for source in sources:
        if _kind(source) != kind:
            continue
        title, values = _read_record(source)
        if kind == "wavelengths":
            in_nanometres = bool(values.min() > FEWEST_NANOMETRES)
        else:
            in_nanometres = bool(_IN_NANOMETRES.search(title)) and "micro" not in title.lower()
        if len(values) == count:
            found[source.path] = values / 1000 if in_nanometres else values
    return found


def _agree(records: Records) -> bool:
    lists = list(records.values())
    return all(np.allclose(values, lists[0], atol=0) for values in lists)
