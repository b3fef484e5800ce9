"""A file to be read, with what the user has said about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pdlops.hsi.files.text import first_lines, read_lines

_START_BYTES = 2**15


@dataclass
class InputFile:
    """What every recogniser and reader is given."""

    path: Path
    key: str | None = None
    """The variable to read."""
    encoding: str | None = None
    shape: tuple[int, int] | None = None
    """The image's rows and columns."""
    bands: int | None = None
    """The number of the cube's bands, if the user gave its wavelengths or it is already read."""
    band_axis: int | str | None = None
    """The axis of an array that holds the bands, or its name."""
    names_column: str | None = None
    """The column of a table that names its spectra."""
    others: Sequence["InputFile"] = ()
    """All files that were given together with this one."""
    notes: list[str] = field(default_factory=list)
    """What had to be assumed in decoding ``lines``."""
    objection: str = ""
    """Why the spectra that were read cannot be used; an error only if one of them is selected."""

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return self.path.suffix.lower()

    @cached_property
    def start(self) -> bytes:
        """The first bytes."""
        with self.path.open("rb") as file:
            return file.read(_START_BYTES)

    @cached_property
    def head(self) -> str:
        """The first lines, roughly decoded; empty for a binary file."""
        return "\n".join(first_lines(self.start))

    @cached_property
    def lines(self) -> list[str]:
        """All lines of a text file."""
        lines, notes = read_lines(self.path, self.encoding)
        self.notes += notes
        return lines
