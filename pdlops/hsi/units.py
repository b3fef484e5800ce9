"""The units of a spectral axis, however a file spells them."""

import re
import unicodedata
from typing import NamedTuple


class SpectralUnit(NamedTuple):
    """A unit as a number of nanometres, or of reciprocal centimetres."""

    name: str
    size: float
    is_length: bool
    is_shift: bool = False
    """Whether it counts from a laser's line, and so tells no wavelength."""

    @property
    def is_large_length(self) -> bool:
        """Whether it is a millimetre or more, in which few spectral axes are given."""
        return self.is_length and self.size >= 1e6

    def has_size_of(self, other: "SpectralUnit") -> bool:
        """Whether numbers stay as they are in going from one to the other."""
        return (self.size, self.is_length) == (other.size, other.is_length)


NANOMETRE = SpectralUnit("nm", 1.0, True)
MICROMETRE = SpectralUnit("um", 1e3, True)
WAVENUMBER = SpectralUnit("wavenumber", 1.0, False)
RAMAN_SHIFT = SpectralUnit("Raman shift", 1.0, False, is_shift=True)
_ELECTRONVOLT, _HERTZ = 8065.543937, 1 / 2.99792458e10


def _per(length: str) -> str:
    power, fraction = rf"{length} ?(\^|\*\*)?[({{]?-1[)}}]?", rf"(1 ?|^|(?<=[(\[]))/ ?{length}"
    return f"{power}|{fraction}|(per|inverse|reciprocal) {length}"


_METRE = "met(er|re)s?"
_SPELLINGS = {
    RAMAN_SHIFT: rf"raman ?shifts?|rel(\.|ative)? ?({_per('cm')}|wave ?numbers?)",
    SpectralUnit("m-1", 0.01, False): _per(f"(m|{_METRE})"),
    WAVENUMBER: rf"{_per(f'(cm|centi{_METRE})')}|wave ?num(ber)?s?|wn",
    NANOMETRE: f"nm|nano{_METRE}",
    MICROMETRE: f"[uμ]m|microns?|micro{_METRE}",
    SpectralUnit("angstrom", 0.1, True): "å|[aå]ngstr[oö]ms?",
    SpectralUnit("mm", 1e6, True): f"mm|milli{_METRE}",
    SpectralUnit("cm", 1e7, True): f"cm|centi{_METRE}",
    SpectralUnit("m", 1e9, True): f"m|{_METRE}",
    SpectralUnit("meV", 1e-3 * _ELECTRONVOLT, False): "mev",
    SpectralUnit("eV", _ELECTRONVOLT, False): "ev",
    SpectralUnit("keV", 1e3 * _ELECTRONVOLT, False): "kev",
    SpectralUnit("MHz", 1e6 * _HERTZ, False): "mhz",
    SpectralUnit("GHz", 1e9 * _HERTZ, False): "ghz",
    SpectralUnit("THz", 1e12 * _HERTZ, False): "thz",
}


def _plain(text: str | None) -> str:
    text = unicodedata.normalize("NFKC", text or "").casefold()
    return " ".join(re.sub("[\u2212\u2013]", "-", text).replace("_", " ").split())


def spectral_unit(text: str | None) -> SpectralUnit | None:
    """The unit that all of a text names, such as ``Nanometers`` or ``[1/cm]``; else None."""
    plain = re.sub(r"^[(\[](.*)[)\]]$", r"\1", _plain(text)).strip()
    return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, plain)), None)


def unit_in(title: str | None) -> str | None:
    """The name of the unit that an axis's title states, as in ``Wavelength (nm)``."""
    plain = _plain(title)
    for unit, words in _SPELLINGS.items():
        # A large length after a number, or over something, is a pixel's size or a mass to charge.
        before, after = (r"(?<!\d)(?<!\d )", "(?!/)") if unit.is_large_length else ("", "")
        if re.search(rf"{before}(?<![^\W\d])({words})(?![^\W\d]){after}", plain):
            return unit.name
    return None
