"""What the heading of a column says that it holds."""

import re
from collections.abc import Sequence

from pdlops.hsi.units import spectral_unit

_UNIT = r"(nm|[uμ]m|microns?|nanomet\w+|micromet\w+|cm-1)"
_AXIS = (
    r"wave ?(len|num)\w*|wl|wvl|wn|lambda|λ|raman ?shifts?|x.?axis|wellen(l|zahl)\w*|"
    r"longueur d.onde|nombre d.onde|longitud de onda"
)
# The headings of each role, in lower case and with spaces for underscores.
_HEADINGS = {
    "wavelength": (
        rf"(band |cent(er|re|ral) )?({_AXIS})\b.*",
        rf"(band )?cent(er|re)s?( \W?{_UNIT}\W?)?",
        r"wave|freq(uency|\.)?|energy",
    ),
    "fwhm": (r"(fwhm|resolution|band ?width)\b.*",),
    "spread": ("sd", "std", r"st(d|andard)?\.? ?dev(iation|\.)?", "uncertainty"),
    "good": ("bbl", "good bands?"),
    "index": (
        r"(bands?|channels?)( ?(number|no\.?|index|id|name|#))?",
        "index",
        "unnamed: 0",  # pandas
        "data value.*channel.*",  # the USGS library
    ),
}
_UNIT_AT_THE_END = re.compile(r"(?P<quantity>.*?) ?(?P<unit>[(\[].*[)\]]|/ .*)")
# A spectrometer exports these beside what it works out from them.
_READINGS = {
    "dark": r"dark|background",
    "reference": r"(white )?ref(erence|\.)?|white",
    "sample": r"sample|target|raw|scope|signal|intensity|counts",
    "result": r"(reflect|transmi|absor[bp]|irradiance|radiance)\w*",
}
_ALSO_MATERIALS = ("background", "white", "target")
_AFTER_A_READING = r"( (counts|spectrum|current|signal|data))?( ?[(\[%].*)?"
_VALUE_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|={3,}|%[rt]?|a\.? ?u\.?|arb\.?( ?u(nits?|\.)?)?|(ccd )?(counts?|cts)(/s)?|"
    r"cps|dn|abs|od|reflectance"
)


def _plain(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


def role(name: str) -> str | None:
    """What a column of this name says about the bands; None for a spectrum."""
    plain = _plain(name)
    for found, patterns in _HEADINGS.items():
        if any(re.fullmatch(pattern, plain) for pattern in patterns):
            return found
    parts = _UNIT_AT_THE_END.fullmatch(plain)
    if parts and "width" in parts["quantity"]:
        return "fwhm" if _is_axis_unit(parts["unit"]) else None
    return "wavelength" if _is_axis_unit(parts["unit"] if parts else plain) else None


def _is_axis_unit(text: str) -> bool:
    unit = spectral_unit(text.removeprefix("/ "))
    # Large lengths are more often a depth, a grain's size or a sample's initials.
    return unit is not None and not unit.is_large_length


def is_unit(cell: str) -> bool:
    """Whether a cell is empty or only a unit, of the axis or of the values."""
    return bool(_VALUE_UNIT.fullmatch(_plain(cell))) or _is_axis_unit(cell)


def reading(name: str) -> str | None:
    """Which of a spectrometer's readings a heading names, if any."""
    patterns = ((kind, f"({words}){_AFTER_A_READING}") for kind, words in _READINGS.items())
    return next((kind for kind, pattern in patterns if re.fullmatch(pattern, _plain(name))), None)


def raw_readings(names: Sequence[str]) -> list[int]:
    """The columns that a spectrometer's result is worked out from.

    One such name alone tells nothing, since a library may have a spectrum called "Dark".
    """
    kinds = [reading(name) for name in names]
    present = {reading(name) for name in names if _plain(name) not in _ALSO_MATERIALS} - {None}
    if len(present) < 2 or not present & {"dark", "reference"}:
        return []
    raw = ("dark", "reference", "sample") if "result" in present else ("dark", "reference")
    return [i for i, kind in enumerate(kinds) if kind in raw]
