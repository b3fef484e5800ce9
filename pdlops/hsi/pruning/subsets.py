"""The subset of a library that best fits some spectra, with a penalty for each member.

For a library A and data Y, a subset S costs ``log min ||A_S X - Y||^2 + penalty |S|`` over X >= 0.
The logarithm makes the penalty a share of the residual, so the level of noise need not be known.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.optimize import nnls

Subset = frozenset[int]

MOST_SPECTRA = 30
"""Bounds the time. Unmixing cannot tell more apart in any case."""
_REWEIGHTINGS = 6
_NEGLIGIBLE = 0.3  # of the noise: a spectrum that contributes less is no candidate
_TRIED = 3  # moves of each kind that are fitted exactly, after a linear estimate has ranked all
_ROUNDING = 1e-6  # of the data: a smaller residual is no better


def nonnegative_fit(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Minimize ``||matrix X - data||`` over X >= 0."""
    basis, factor = np.linalg.qr(matrix)
    steps = 50 * matrix.shape[1]  # SciPy's default is too few for spectra so alike
    return np.column_stack([nnls(factor, y, maxiter=steps)[0] for y in data.T @ basis])


class SubsetSearch:
    """Fits of ``data`` (bands, groups) by subsets of the columns of ``library`` (bands, n)."""

    def __init__(self, library: np.ndarray, data: np.ndarray) -> None:
        self.norms = np.linalg.norm(library, axis=0)
        self.library, self.data = library / self.norms, data
        self._most = min(MOST_SPECTRA, len(data))
        self._rounding = _ROUNDING**2 * np.vdot(data, data)
        self._fits: dict[Subset, np.ndarray] = {frozenset(): np.empty((0, data.shape[1]))}

    def columns(self, subset: Subset) -> np.ndarray:
        """The subset's spectra, of norm one and in the library's order."""
        return self.library[:, sorted(subset)]

    def coefficients(self, subset: Subset) -> np.ndarray:
        """The best X for those columns."""
        if subset not in self._fits:
            self._fits[subset] = nonnegative_fit(self.columns(subset), self.data)
        return self._fits[subset]

    def residual(self, subset: Subset) -> np.ndarray:
        """What the best fit leaves of the data."""
        return self.data - self.columns(subset) @ self.coefficients(subset)

    def misfit(self, subset: Subset) -> float:
        """The logarithm of the squared residual."""
        return math.log(np.sum(self.residual(subset) ** 2) + self._rounding)

    def outside(self, subset: Subset) -> np.ndarray:
        """The part of each spectrum of the library that the subset does not span."""
        basis = np.linalg.qr(self.columns(subset))[0]
        return self.library - basis @ (basis.T @ self.library)

    def sparse_start(self) -> Subset:
        """The spectra that survive a fit by all, when each is penalized by its own last size.

        This is M-FOCUSS (Cotter, Rao, Engan and Kreutz-Delgado, 2005) with X >= 0.
        """
        alive = np.arange(self.library.shape[1])
        x = nonnegative_fit(self.library, self.data)
        squares = np.sum((self.data - self.library @ x) ** 2) + self._rounding
        noise = math.sqrt(squares / self.data.size)
        for _ in range(_REWEIGHTINGS):
            sizes = np.sqrt(np.mean(x**2, axis=1))
            matters = sizes >= min(_NEGLIGIBLE * noise, sizes.max())
            alive, sizes = alive[matters], np.maximum(sizes[matters], _NEGLIGIBLE * noise)
            x = nonnegative_fit(
                np.vstack([self.library[:, alive], np.diag(noise / sizes)]),
                np.pad(self.data, ((0, len(alive)), (0, 0))),
            )
        largest_first = np.argsort(-np.linalg.norm(x, axis=1), kind="stable")
        return frozenset(alive[largest_first[: self._most]].tolist())

    def improved(self, subset: Subset, penalty: float) -> Subset:
        """Drop, exchange and add spectra until no such move lowers the cost."""

        def cost(trial: Subset) -> float:
            return self.misfit(trial) + penalty * len(trial)

        def thinned(trial: Subset, spared: int | None = None) -> Subset:
            while len(trial) > 1:
                fewer = min((trial - {i} for i in self._weakest(trial, spared)), key=cost)
                if cost(fewer) >= cost(trial):
                    break
                trial = fewer
            return trial

        def moves(start: Subset) -> Iterator[Subset]:
            # A new spectrum may pay only once the two or three that imitated it are gone.
            for new in self._most_helpful(start):
                yield thinned(start | {new}, spared=new)
            for old in sorted(start):
                yield from (start - {old} | {new} for new in self.substitutes(start, old))

        while True:
            subset = thinned(subset)
            to_beat = cost(subset) - _ROUNDING * penalty
            allowed = (trial for trial in moves(subset) if len(trial) <= self._most)
            better = next((trial for trial in allowed if cost(trial) < to_beat), None)
            if better is None:
                return subset
            subset = better

    def substitutes(self, subset: Subset, member: int) -> list[int]:
        """The spectra outside the subset that are likeliest to take a member's place."""
        return self._most_helpful(subset - {member}, barred=[member])

    def _most_helpful(self, subset: Subset, barred: Iterable[int] = ()) -> list[int]:
        outside, residual = self.outside(subset), self.residual(subset)
        squares = np.sum(outside**2, axis=0) + _ROUNDING**2
        others = np.setdiff1d(np.arange(len(squares)), [*subset, *barred])
        found = []
        # The first estimate lets the members go negative to make room, and the second does not.
        for spectra in (outside, self.library):
            gains = np.sum(np.maximum(spectra.T @ residual, 0) ** 2, axis=1) / squares
            found += others[np.argsort(-gains[others], kind="stable")[:_TRIED]].tolist()
        return list(dict.fromkeys(found))

    def _weakest(self, subset: Subset, spared: int | None) -> list[int]:
        """The members whose loss would raise an unconstrained fit's residual least."""
        columns = self.columns(subset)
        gram = columns.T @ columns + _ROUNDING**2 * np.eye(len(subset))
        losses = np.sum(self.coefficients(subset) ** 2, axis=1) / np.linalg.inv(gram).diagonal()
        ranked = np.array(sorted(subset))[np.argsort(losses, kind="stable")].tolist()
        return [member for member in ranked if member != spared][:_TRIED]
