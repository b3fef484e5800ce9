"""Text in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

LARGEST_TEXT = 270 * 10**6
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Instruments fill a text field to its fixed length with NULs.
_PADDING = re.compile(r'\0+(?=[\r\n\t ,;"]|\Z)')
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\x1a]|\x1b\[[\d;]*m")


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], list[str]]:
    """Return a file's lines, and a note if it is not Unicode and no ``encoding`` is given."""
    if (size := path.stat().st_size) > LARGEST_TEXT:
        raise ValueError(
            f"it has {size / 1e6:.0f} MB, and text is read up to {LARGEST_TEXT / 1e6:.0f} MB; "
            "keep fewer spectra, or save them as .npy or as an ENVI library"
        )
    raw, notes = path.read_bytes(), []
    try:
        text = raw.decode(_marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        text = _legacy_text(raw.removeprefix(codecs.BOM_UTF8), encoding)
        if not encoding:
            notes.append(
                f"{path.name} is not valid UTF-8, so its letters were guessed; if names look "
                "wrong, name its code page with --encoding."
            )
    plain = _without_padding(text)
    if plain is None:
        raise ValueError(
            "it is a binary file of no known format; see docs/files.md for the formats"
        )
    if len(plain) < len(text.rstrip("\0")):
        notes.append(f"Skipped the NUL characters inside {path.name}, as padding.")
    return _lines(plain), notes


def first_lines(start: bytes) -> list[str]:
    """Decode a file's first bytes well enough to recognise it; no lines if it is binary."""
    text = start.decode(_marked_encoding(start) or "utf-8", errors="replace")
    plain = _without_padding(text)
    return [] if plain is None else _lines(plain)


def _without_padding(text: str) -> str | None:
    """None for binary data, and for text with a run of NULs in place of lost characters."""
    text = text.rstrip("\0")
    if "\0" not in text:
        return text
    plain = _PADDING.sub("", text)
    return None if _CONTROL.search(plain) else plain


def _lines(text: str) -> list[str]:
    if not text.isascii() or "\x1a" in text or "\x1b" in text:
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _legacy_text(raw: bytes, encoding: str | None) -> str:
    """Decode as told, else as UTF-8 with stray bytes if most of it fits, else as Windows-1252."""
    if encoding:
        try:
            return raw.decode(encoding)
        except LookupError:
            raise ValueError(f"there is no encoding {encoding!r}; name one like cp1252") from None
    text = raw.decode("utf-8", errors="replace")
    mostly_utf8 = sum(not letter.isascii() for letter in text) >= 2 * text.count("\ufffd")
    return text if mostly_utf8 else raw.decode("cp1252", errors="replace")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 without a mark leave every second byte zero.
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(raw[:400]) / 3:
        return "utf-16-be" if even else "utf-16-le"
    return None
