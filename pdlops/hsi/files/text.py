"""Text in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], list[str]]:
    """Return a file's lines, and a note if its encoding had to be guessed."""
    raw, notes = path.read_bytes(), []
    declared = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; name one such as cp1252") from None
    except UnicodeDecodeError as error:
        if declared:
            raise ValueError(f"it is not valid {declared} text ({error.reason})") from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252; if names look wrong, "
            "name its code page with --encoding."
        )
    text = text.rstrip("\0")
    if "\0" in text:
        raise ValueError(
            "it is a binary file of no known format; see docs/files.md for the formats"
        )
    text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return re.split(r"\r*\n|\r", text), notes


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 without a mark leave every second byte zero.
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(raw[:400]) / 3:
        return "utf-16-be" if even else "utf-16-le"
    return None
