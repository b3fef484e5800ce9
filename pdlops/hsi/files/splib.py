"""Text records of the USGS Spectral Library, version 7: a title and one value a line.

The wavelengths are a record of their own, which all spectra of one instrument share.
"""

import re
from pathlib import Path

import numpy as np

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.values import numbers_below

_TITLE = re.compile(r"\W*(?:splib0\d|s0\d)\w*[ \t]+record ?= ?\d+ ?:(.*)", re.IGNORECASE)
# A spectrum's title ends in the kind of measurement.
_DESCRIBES_BANDS = (
    r"(?i)\b(wavelengths?|wavenumber|bandpass|resolution)\b(?!.*(AREF|RREF|RTGC|TRAN)\b)"
)


def recognises(source: InputFile) -> bool:
    """Whether the text starts with a record's title."""
    return _TITLE.match(source.head) is not None


def read_endmembers(source: InputFile) -> Endmembers | None:
    """Read a spectrum; None for a record that describes the bands."""
    if _describes_bands(source):
        return None
    title, values = read_record(source)
    folder = source.path.resolve().parent
    # The library keeps its wavelengths one folder above the chapters of spectra.
    beside = [sorted(place.glob("*[Ww]avelength*.txt")) for place in (folder, folder.parent)]
    given = [other for other in source.others if _describes_bands(other)]
    places = [given, *([InputFile(path) for path in paths] for paths in beside)]
    found = (_records(sources, "wavelength", len(values)) for sources in places)
    centres = next(filter(None, found), {})
    notes = list(source.notes)
    if len({record.tobytes() for record in centres.values()}) > 1:
        raise ValueError(
            f"its wavelengths could be those of {' or '.join(path.name for path in centres)}; "
            "give the right one among the endmember files"
        )
    if centres:
        notes.append(f"Took the USGS spectra's wavelengths from {next(iter(centres)).name}.")
    elif source.bands in (None, len(values)):
        notes.append(f"Found no USGS file of {len(values)} wavelengths for {source.path.name}.")
    else:
        raise ValueError(
            f"it has {len(values)} values and no wavelengths; give the library's file of "
            f"{len(values)} wavelengths among the endmember files, or put it beside this one"
        )
    widths = list(_records(given, "bandpass|resolution", len(values)).values())
    return Endmembers(
        values[:, None],
        names=[title],
        wavelengths=next(iter(centres.values()), None),
        fwhm=widths[0] if len(widths) == 1 else None,
        notes=notes,
    )


def read_record(source: InputFile) -> tuple[str, np.ndarray]:
    """Return a record's title and values."""
    at, hit = next((i, hit) for i, line in enumerate(source.lines) if (hit := _TITLE.match(line)))
    return " ".join(hit[1].strip('",; ').split()), numbers_below(source.lines, at + 1, 1)[:, 0]


def _describes_bands(source: InputFile) -> str:
    """The word by which a record's title says that it is no spectrum; empty for a spectrum."""
    title = _TITLE.match(source.head)
    word = re.search(_DESCRIBES_BANDS, title[1]) if title else None
    return word[1].lower() if word else ""


def _records(sources: list[InputFile], kind: str, count: int) -> dict[Path, np.ndarray]:
    records = {s.path: read_record(s)[1] for s in sources if re.match(kind, _describes_bands(s))}
    return {path: values for path, values in records.items() if len(values) == count}
