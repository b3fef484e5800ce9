"""A selection in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from pdlops.hsi.pruning.selection import Selection
from pdlops.hsi.pruning.subsets import MOST_SPECTRA

# In simulations, materials that fill a good part of the scene were lost only above this limit.
_HIGH_DETECTION_LIMIT = 0.02
# Another sample of the same material leaves a few per cent.
_POOR_FIT = 0.05
_LISTED = 8


@dataclass(frozen=True)
class PruningFindings:
    """What pruning found, with the ``names`` of the whole library."""

    selection: Selection
    names: Sequence[str]

    def label(self, position: int) -> str:
        """A spectrum's name, and its position as ``select`` takes it if the name is shared."""
        name = self.names[position]
        return repr(name) if self.names.count(name) == 1 else f"{name!r} (#{position + 1})"

    def notes(self) -> list[str]:
        """What is said of every selection."""
        kept, offered = len(self.selection.kept), len(self.names)
        if kept == offered:
            return [f"Kept all of the library's {offered} spectra."]
        return [
            f"Kept {kept} of the library's {offered} spectra. A typical other one could be missed "
            f"at {self._limit} (root mean square over the pixels)."
        ]

    def warnings(self) -> list[str]:
        """Why the selection may be wrong."""
        selection, found = self.selection, []
        if selection.rivals:
            calls = [
                f"{self.label(kept)} is barely needed"
                if rival is None
                else f"{self.label(rival)} fits nearly as well as {self.label(kept)}"
                for kept, rival in selection.rivals
            ]
            found.append(f"Close calls in pruning: {listed(calls)}.")
        if selection.detection_limit > _HIGH_DETECTION_LIMIT:
            found.append(
                "Noise, too few bands or errors in the library's spectra hide the choice: a "
                f"material could be missed at {self._limit}. Use more pixels, or a library of "
                "only the plausible materials."
            )
        if selection.relative_residual > _POOR_FIT:
            found.append(
                f"The spectra kept leave {100 * selection.relative_residual:.0f} % of the averaged "
                "pixels unexplained. Unless that is noise, the library lacks a material of the "
                "scene, and some of those kept only imitate it."
            )
        if len(selection.kept) == MOST_SPECTRA:
            found.append(
                f"Pruning keeps at most {MOST_SPECTRA} spectra, and the scene may hold more; "
                "prune parts of it apart."
            )
        return found

    @property
    def _limit(self) -> str:
        limit = self.selection.detection_limit
        return (
            f"an abundance of {100 * max(limit, 1e-4):.2g} %" if limit < 0.99 else "any abundance"
        )


def listed(items: Sequence[str]) -> str:
    """The first few items, and a count of the others."""
    others = [f"and {len(items) - _LISTED} more"] if len(items) > _LISTED else []
    return "; ".join([*items[:_LISTED], *others])
