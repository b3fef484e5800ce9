"""Choosing spectra for the groups of a scene, whose materials need not match the library exactly.

Another sample of a material differs from the library's by an error that is smooth along the bands.
Once the noise is averaged away that error is most of the residual, and further spectra would be
chosen to imitate it. So the bands are turned into cosines, each weighted by the residual at its
frequency: generalized least squares, with a covariance that is estimated in turn with the subset.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct
from scipy.special import chdtri

from pdlops.hsi.pruning.groups import PixelGroups
from pdlops.hsi.pruning.subsets import Subset, SubsetSearch

_ROUNDS = 4
_FALSE_ALARM = 0.05  # the chance that the residual alone pays for some spectrum of the library
# The first round distrusts the slowest cosines. Were it to trust them, it would fit the smooth
# error with further spectra, and leave no residual to learn from.
_SMOOTH_SHARE = 0.1
# The residual's variance is pooled over ranges of frequencies: at least 4, then each half as wide
# as all before it.
_NARROWEST_RANGE, _RANGE_GROWTH = 4, 1.5


@dataclass(frozen=True)
class Selection:
    """The chosen spectra, by their columns in the library, and how clear the choice was."""

    kept: list[int]
    rivals: list[tuple[int, int | None]]
    """Kept spectra, each with one that fits nearly as well, or None if it is barely needed."""
    detection_limit: float
    """The root mean square abundance below which the median other spectrum would be missed."""
    relative_residual: float
    """Of the groups, without weights."""

    def renumbered(self, columns: list[int]) -> "Selection":
        """The same in a larger library, of which these ``columns`` were offered."""
        rivals = [(columns[i], None if j is None else columns[j]) for i, j in self.rivals]
        return replace(self, kept=[columns[i] for i in self.kept], rivals=rivals)


def select(library: np.ndarray, groups: PixelGroups) -> Selection:
    """Choose among the columns of ``library`` (bands, n), none of which is zero."""
    spectra, data = (
        dct(values / groups.noise[:, None], axis=0, norm="ortho")
        for values in (library, groups.spectra)
    )
    frequencies = np.arange(1, len(data) + 1)[:, None] / len(data)
    weights = np.minimum(frequencies / _SMOOTH_SHARE, 1)
    search = SubsetSearch(weights * spectra, weights * data)
    subset = search.sparse_start()
    for done in range(_ROUNDS):
        if done:
            weights = _weights(search, subset, weights)
            search = SubsetSearch(weights * spectra, weights * data)
        # Full weights hide the smooth error, and spectra are kept to imitate it; without any, it
        # raises the penalty so far that faint materials are lost.
        half_weighted = search.residual(subset) / np.sqrt(weights)
        penalty = _penalty(half_weighted, len(subset), library.shape[1])
        subset = search.improved(subset, penalty)

    kept = sorted(subset)
    fitted = library[:, kept] @ (search.coefficients(subset) / search.norms[kept, None])
    left = float(np.linalg.norm(fitted - groups.spectra) / np.linalg.norm(groups.spectra))
    if left >= 1:
        raise ValueError(
            "no spectra of the library fit the cube better than zero does; check that both hold "
            "the same quantity, with the same sign"
        )
    limit = _detection_limit(search, subset, penalty, groups.pixels)
    return Selection(kept, _rivals(search, subset, penalty), limit, left)


def _weights(search: SubsetSearch, subset: Subset, weights: np.ndarray) -> np.ndarray:
    """One over the residual's size at each frequency, given the ``weights`` of the last fit."""
    bands = len(weights)
    starts = [0]
    while (end := max(starts[-1] + _NARROWEST_RANGE, int(_RANGE_GROWTH * starts[-1]))) < bands:
        starts.append(end)
    if len(starts) > 1:
        starts.pop()  # the last range may be a stub
    squares = np.mean((search.residual(subset) / weights) ** 2, axis=1)
    # The fit absorbs a share of the error at each frequency: its leverage.
    leverage = np.sum(np.linalg.qr(search.columns(subset))[0] ** 2, axis=1)
    freedom = 1 - leverage * np.mean(search.coefficients(subset) > 0)
    variances = np.add.reduceat(squares, starts) / np.maximum(np.add.reduceat(freedom, starts), 1)
    if not variances.all():
        return np.ones_like(weights)
    falling = np.maximum.accumulate(variances[::-1])[::-1]
    return np.repeat(falling**-0.5, np.diff([*starts, bands]))[:, None]


def _penalty(residual: np.ndarray, members: int, candidates: int) -> float:
    """The share of the squared residual that the luckiest of the absent spectra would remove.

    Each removes about one band's worth. That varies as chi-square, with as many degrees of freedom
    as the residual has independent columns: all for noise, but few for an error in the spectra.
    """
    bands, columns = residual.shape
    gram = residual.T @ residual
    concentration = np.sum(gram**2) / np.trace(gram) ** 2 if gram.any() else 0.0
    # Independent columns of this length have 1 / columns + 1 / bands.
    freedom = max(1 / max(concentration - 1 / bands, 1 / columns), 1)
    return float(chdtri(freedom, _FALSE_ALARM / candidates) / freedom / max(bands - members, 1))


def _rivals(search: SubsetSearch, subset: Subset, penalty: float) -> list[tuple[int, int | None]]:
    """The changes that raise the cost by less than one more spectrum would."""
    limit, found = search.misfit(subset) + penalty, list[tuple[int, int | None]]()
    for member in sorted(subset):
        rest = subset - {member}
        misfits = {new: search.misfit(rest | {new}) for new in search.substitutes(subset, member)}
        if search.misfit(rest) - penalty < limit:
            found.append((member, None))
        else:
            close = [new for new in misfits if misfits[new] < limit]
            found += [(member, new) for new in sorted(close, key=misfits.__getitem__)]
    return found


def _detection_limit(search: SubsetSearch, subset: Subset, penalty: float, pixels: int) -> float:
    """A missed spectrum leaves its part outside the subset's span, which must pay the penalty."""
    lengths = search.norms * np.linalg.norm(search.outside(subset), axis=0)
    others = np.delete(lengths, sorted(subset))
    if not others.size:
        return 0.0
    needed, typical = (
        math.sqrt(penalty * math.exp(search.misfit(subset)) / pixels),
        np.median(others),
    )
    return float(needed / typical) if needed < typical else 1.0
