"""Spectral Evolution .sed and Spectra Vista (SVC) .sig files, one spectrum each.

Both hold the white reference, the target and their ratio; the ratio is the reflectance.
"""

import re

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra.values import check_count, numbers_below

_PER_CENT = "holds reflectance in per cent, which was converted to a fraction"
_SED_HEADING = re.compile(r"[ \t\"]*(chan\.? ?#[\s,;|\"]+)?wvl\b", re.IGNORECASE)
# Headings hold spaces, and a file saved again may have lost its tabs.
_SED_COLUMN = re.compile(
    r"chan\.? ?#|wvl|(?:norm\. )?\w+\.? ?\((?:ref\.?|target)\)|(?:ref|tgt)\. dn|"
    r"[^\s,;|\"]+(?: ?%| \[1\.0\])?"
)


def recognises_sed(source: InputFile) -> bool:
    """Whether a line ``Data:`` stands above a column of wavelengths."""
    below = re.split(r"(?im)^\W*data:\W*\n", source.head, maxsplit=1)[1:]
    return bool(below and _SED_HEADING.match(below[0]))


def read_sed(source: InputFile) -> Endmembers:
    """Read the reflectance column, or else work it out from the target and the reference."""
    at = next(i for i, line in enumerate(source.lines) if _SED_HEADING.match(line))
    line = source.lines[at].lower().strip()
    headings = (
        re.split(r'[ "]*\t\s*"?', line.strip('"')) if "\t" in line else _SED_COLUMN.findall(line)
    )
    table = numbers_below(source.lines, at + 1, len(headings))
    if announced := re.search(r"(?im)^\W*channels:\W*(\d+)", source.head):
        check_count(len(table), int(announced[1]), "channels")

    def column(pattern: str) -> np.ndarray | None:
        found = [i for i, heading in enumerate(headings) if re.fullmatch(pattern, heading)]
        return _known(table[:, found[0]]) if found else None

    nm = table[:, headings.index("wvl")]
    if (per_cent := column(r"(reflect|tgt\./ref).*%.*")) is not None:
        return _spectrum(source, nm, per_cent / 100, _PER_CENT)
    if (fraction := column(r"reflect.*|tgt\./ref.*")) is not None:
        return _spectrum(source, nm, fraction)
    target, white = column(r".*\(target\)|tgt\. dn"), column(r".*\(ref\.?\)|ref\. dn")
    if target is None:
        raise ValueError(f"it has no column of reflectance or of the target: {', '.join(headings)}")
    if white is None:
        return _spectrum(source, nm, target, "holds no reflectance; took the target's signal")
    ratio = target / np.where(white > 0, white, np.nan)
    return _spectrum(source, nm, ratio, "holds no reflectance; took the target over the reference")


def recognises_sig(source: InputFile) -> bool:
    """Whether the text has the maker's banner, or the extension and a line ``data=``."""
    if "spectra vista sig data" in source.head[:400].lower():
        return True
    has_data = re.search(r"(?im)^\W*data\s*=", source.head)
    return source.suffix == ".sig" and bool(has_data) and "GER " not in source.head[:20]


def read_sig(source: InputFile) -> Endmembers:
    """Read the fourth column: after wavelength, reference and target, reflectance in per cent."""
    marks = (i for i, line in enumerate(source.lines) if re.match(r"(?i)\W*data\s*=", line))
    at = next(marks, None)
    if at is None:
        raise ValueError("it ends before the line 'data='; it is truncated")
    table = numbers_below(source.lines, at + 1, 4)
    return _spectrum(source, table[:, 0], _known(table[:, 3]) / 100, _PER_CENT)


def _known(values: np.ndarray) -> np.ndarray:
    return np.where(nodata.missing(values), np.nan, values)


def _spectrum(source: InputFile, nm: np.ndarray, values: np.ndarray, note: str = "") -> Endmembers:
    notes = source.notes + ([f"{source.path.name} {note}."] if note else [])
    return Endmembers(
        values[:, None],
        names=[source.path.stem],
        wavelengths=nm,
        wavelength_units="nm",
        notes=notes,
    )
