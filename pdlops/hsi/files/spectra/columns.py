"""Which columns of a table are spectra, and which describe the bands.

Here a table has one row a band. Each column gets a *role* from its heading, if its values bear
that out; a column without a role is a spectrum. If no heading names the wavelengths, the first
column without a role may hold them.
"""

from collections.abc import Sequence

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.axis import SpectralAxis
from pdlops.hsi.bands import FEWEST_NANOMETRES, are_band_numbers
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.spectra.headings import raw_readings, reading, role
from pdlops.hsi.files.wavelength_clues import (
    hides_wavelengths,
    is_axis,
    runs_one_way,
    without_placeholders,
)
from pdlops.hsi.units import spectral_unit, unit_in

# Under a vague heading such as "Centre", wavelengths must step one way this much more often than
# the other, as a share of all steps.
_NET_SHARE_OF_FORWARD_STEPS = 0.7
# Two whole numbers in a row, such as 0 and 1, may well be a spectrum.
_FEWEST_BAND_NUMBERS = 3

Roles = list[str | None]


def from_columns(
    table: np.ndarray, names: Sequence[str] | None, notes: Sequence[str] = ()
) -> Endmembers:
    """Split a (bands, columns) table into wavelengths, widths and spectra."""
    notes = list(notes)
    names = list(names or [""] * table.shape[1])
    roles = _roles_by_heading(table, names, notes)
    if "wavelength" not in roles and None in roles:
        at = _unheaded_wavelengths(table, names, roles, notes)
        if at is not None:
            roles[at] = "wavelength"
    spectra = [i for i, found in enumerate(roles) if found is None]
    if not spectra:
        raise ValueError(f"it holds no spectrum, only {', '.join(names)}")

    units = None
    if "wavelength" in roles:
        at = roles.index("wavelength")
        table = only_bands(table, table[:, at], notes)
        _skip_other_units(at, names, roles, notes)
        _check_wavelengths(table[:, [found == "wavelength" for found in roles]])
        units = unit_in(names[at])
    described = {found: table[:, roles.index(found)] for found in roles if found}
    if "fwhm" in described:
        described["fwhm"] = _widths(described["fwhm"], names[roles.index("fwhm")], units)
    matrix = table[:, spectra]
    if "good" in described:
        matrix = np.where(described["good"][:, None] == 0, np.nan, matrix)
    return Endmembers(
        matrix,
        names=[names[i] or f"Endmember {n + 1}" for n, i in enumerate(spectra)],
        wavelengths=described.get("wavelength"),
        fwhm=described.get("fwhm"),
        wavelength_units=units,
        notes=notes,
    )


def could_count_bands(numbers: np.ndarray) -> bool:
    """Whether numbers that are headed as bands count them, however many are left out."""
    return bool(0 <= numbers.min() < FEWEST_NANOMETRES and not (numbers % 1).any())


def only_bands(table: np.ndarray, centres: np.ndarray, notes: list[str]) -> np.ndarray:
    """The table without the rows at its ends that have a placeholder for a wavelength."""
    bands = without_placeholders(centres)
    before, after = bands.start, len(table) - bands.stop
    for count, end in ((before, "first"), (after, "last")):
        if count:
            notes.append(
                f"Skipped the {end} {count} value(s) of each endmember, which have no wavelength."
            )
    return table[bands]


def _roles_by_heading(table: np.ndarray, names: list[str], notes: list[str]) -> Roles:
    roles: Roles = []
    for i, name in enumerate(names):
        values = table[~nodata.missing(table[:, i]), i]
        found = role(name)
        if found and not _bears_out(values, found, name, is_first=i == 0):
            found = None
        if found and i > 0 and _could_be_a_spectrum(values, found, name):
            notes.append(f"Took the column {name!r} as describing the bands, not as a spectrum.")
        roles.append(found)
    raw = raw_readings(names)
    if raw:
        notes.append(f"Skipped the instrument's readings {', '.join(repr(names[i]) for i in raw)}.")
    for i, name in enumerate(names):
        if i in raw:
            roles[i] = "reading"
        elif reading(name) in ("dark", "reference"):
            notes.append(f"Took the column {name!r} as a spectrum; --select can leave it out.")
    # Band numbers need no heading. Those that start later are kept, as they may be an axis.
    can_be_numbered = len(names) > 1 and len(table) >= _FEWEST_BAND_NUMBERS
    if roles[0] is None and can_be_numbered and are_band_numbers(table[:, 0]) and table[0, 0] <= 1:
        roles[0] = "index"
    return roles


def _bears_out(values: np.ndarray, role: str, name: str, *, is_first: bool) -> bool:
    """Whether the values fit the heading's role: "Channel" or "Centre" may name a spectrum."""
    if role == "index":
        are_whole = not (values % 1).any()
        return are_whole or (is_first and runs_one_way(values))
    if role == "good":
        return bool(np.isin(values, (0, 1)).all())
    if role == "wavelength" and not is_first and "wave" not in name.casefold():
        directions = np.sign(np.diff(values))
        return bool(abs(directions.sum()) >= _NET_SHARE_OF_FORWARD_STEPS * directions.size)
    return True


def _could_be_a_spectrum(values: np.ndarray, role: str, name: str) -> bool:
    """Whether the user may have meant the column as a spectrum, and so needs a note."""
    if role == "index":
        return not are_band_numbers(values)
    if role == "fwhm":
        return "fwhm" not in name.casefold()
    return role == "spread"


def _unheaded_wavelengths(
    table: np.ndarray, names: list[str], roles: Roles, notes: list[str]
) -> int | None:
    """The column whose values show it to hold the wavelengths, if there is one."""
    first = table[:, 0]
    if roles[0] == "index" and runs_one_way(first) and not could_count_bands(first):
        return 0  # headed "Band", but listing their centres
    at = roles.index(None)
    values, is_named = table[:, at], bool(names[at])
    is_counted = at == 0 and len(names) > 1 and runs_one_way(values) and are_band_numbers(values)
    if is_counted or _starts_with_axis(table[:, at:], is_named=is_named):
        low, high = values[without_placeholders(values)][[0, -1]]
        notes.append(
            f"Took the endmember file's first series ({low:g} to {high:g}) as its wavelengths."
        )
        return at
    if hides_wavelengths(values, table[:, at + 1 :]):
        raise ValueError(
            "its first series is wavelengths but for its ends, which may be parameters; delete "
            "what is no band, or head the series 'wavelength' if all are"
        )
    if runs_one_way(values):
        notes.append(
            "Took the endmember file's first series as a spectrum, though it only rises or falls; "
            "if it holds the wavelengths, head it 'wavelength'."
        )
    return None


def _starts_with_axis(table: np.ndarray, *, is_named: bool = False) -> bool:
    bands = table[without_placeholders(table[:, 0])]
    # A spectrum can start with zeros too, so after them as strong a sign is needed as under a name.
    return is_axis(bands[:, 0], bands[:, 1:], named=is_named or len(bands) < len(table))


def _skip_other_units(at: int, names: list[str], roles: Roles, notes: list[str]) -> None:
    """Columns right after the axis may repeat it in other units, as wavenumbers do wavelengths."""
    for i in range(at + 1, len(names)):
        if roles[i] != "wavelength" or unit_in(names[i]) == unit_in(names[at]):
            return
        roles[i] = "other unit"
        notes.append(f"Took the axis from the column {names[at]!r}, and not from {names[i]!r}.")


def _check_wavelengths(lists: np.ndarray) -> None:
    """Refuse columns of wavelengths that are not one list of bands for all spectra."""
    centres = lists[:, 0]
    if not all(np.array_equal(other, centres, equal_nan=True) for other in lists.T):
        raise ValueError("its wavelength columns differ; give each spectrum its own file")
    if len(np.unique(centres)) <= len(centres) / 2:
        raise ValueError(
            "its wavelengths repeat, as in spectra listed one below the other; give each "
            "spectrum a column of its own"
        )


def _widths(values: np.ndarray, heading: str, units: str | None) -> np.ndarray:
    """The widths in the unit of the centres."""
    own, wanted = spectral_unit(unit_in(heading)), spectral_unit(units)
    if own is None or wanted is None:
        return values
    if own.is_length != wanted.is_length:
        raise ValueError(f"its widths are in {own.name} but its centres in {units}; use one unit")
    return values * own.size / wanted.size


def from_array(
    array: np.ndarray,
    *,
    bands: int | None,
    names: Sequence[str] | None = None,
    axis: SpectralAxis | None = None,
    notes: Sequence[str] = (),
) -> Endmembers:
    """Read a bare matrix whose spectra may be its rows or its columns."""
    notes = list(notes)
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(f"endmembers are a matrix, but this array has shape {array.shape}")

    def clues(table: np.ndarray) -> tuple[bool, ...]:
        """The signs that a table has one spectrum a column, the strongest first."""
        height, width = table.shape
        return (
            axis is not None and axis.centres.size == height,
            names is not None and len(names) == width,
            bands == height,
            _starts_with_axis(table),
        )

    # Tuples compare by their first difference, so the strongest clue that tells decides.
    for_columns, for_rows = clues(array), clues(array.T)
    if for_columns != for_rows:
        by_rows = for_rows > for_columns
    else:
        height, width = array.shape
        by_rows = width > height
        layout = "row" if by_rows else "column"
        notes.append(f"Read the {height} x {width} endmember matrix as one spectrum a {layout}.")
    table = array.T if by_rows else array
    if names is not None and len(names) != table.shape[1]:
        names = None
    if axis is not None:
        return Endmembers(
            table, names=names, wavelengths=axis.centres, wavelength_units=axis.units, notes=notes
        )
    return from_columns(table, names, notes)
