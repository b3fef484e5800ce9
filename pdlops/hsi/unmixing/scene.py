"""A cube reduced, in one streamed pass, from bands x pixels to classes x pixels."""

from dataclasses import dataclass

import numpy as np

from pdlops._arrays.ranks import ALONE, Ranks
from pdlops._runtime.progress import progress_bar
from pdlops._runtime.threads import one_blas_thread
from pdlops.hsi.cube import Cube


@dataclass
class BandMoments:
    """Sums over valid pixels, from which the noise is estimated. They add over blocks of rows."""

    count: int
    sums: np.ndarray
    products: np.ndarray


@dataclass
class ReducedScene:
    """All that unmixing needs of a cube.

    With E = Q R and b = Q^T y, each pixel has ``||E u - y||^2 = ||R u - b||^2 + ||y - Q b||^2``.
    Q and R depend on the endmembers alone, so blocks of rows can be reduced apart and stacked.
    """

    basis: np.ndarray
    """Q, (bands, n), with zero columns past the number of bands."""
    factor: np.ndarray
    """R, (n, n) and upper triangular."""
    coords: np.ndarray
    """b, (rows, cols, n), zero at invalid pixels."""
    outside: np.ndarray
    """``||y - Q b||^2``, (rows, cols): what no mixture of the endmembers reaches."""
    valid: np.ndarray
    peak: float = 0.0
    """The largest magnitude in the cube, if it was asked for."""
    moments: BandMoments | None = None
    ranks: Ranks = ALONE
    """Those that hold the other rows. ``peak`` and ``moments`` cover them too."""
    first_row: int = 0

    def total(self, values: np.ndarray) -> float:
        """The sum over the whole scene of values given for these rows."""
        return float(self.ranks.sum(values.sum()))

    def spread_pixels(self, count: int) -> tuple[np.ndarray, ...]:
        """Index this rank's share of up to ``count`` valid pixels, spread over the whole scene."""
        own = np.flatnonzero(self.valid)
        sizes = self.ranks.each(len(own))
        count = min(count, sum(sizes))
        # Golden-ratio offsets keep the picks from lining up in one column.
        marks = (np.arange(count) + np.arange(count) * 0.618034 % 1) * (sum(sizes) / count)
        picks = marks.astype(np.intp) - sum(sizes[: self.ranks.rank])
        return np.unravel_index(own[picks[(picks >= 0) & (picks < len(own))]], self.valid.shape)

    @one_blas_thread()
    def squared_residuals(self, abundances: np.ndarray) -> np.ndarray:
        """``||E u - y||^2`` at each pixel, zero at invalid ones."""
        squares = self.outside.copy()
        step = max(1, 8192 // squares.shape[1])
        for start in range(0, len(squares), step):
            rows = slice(start, start + step)
            misfit = abundances[rows] @ self.factor.T - self.coords[rows]
            squares[rows] += np.einsum("ijk,ijk->ij", misfit, misfit)
        squares[~self.valid] = 0.0
        return squares


@one_blas_thread()
def reduce_cube(
    cube: Cube,
    matrix: np.ndarray,
    *,
    band_weights: np.ndarray | None = None,
    moments: bool = False,
    peak: bool = False,
    show: bool = False,
) -> ReducedScene:
    """Read the cube once. ``band_weights`` multiply the bands of both cube and endmembers."""
    rows, cols, _ = cube.shape
    bands, n = matrix.shape
    basis, factor = factorized(matrix if band_weights is None else band_weights[:, None] * matrix)
    coords, outside = np.empty((rows, cols, n)), np.empty((rows, cols))
    sums, products, largest = np.zeros(bands), np.zeros((bands, bands) if moments else 0), 0.0
    with progress_bar(rows, "Reading", enabled=show, unit="row") as bar:
        for block, values in cube.blocks():
            spectra = values.reshape(-1, bands)
            if peak:
                largest = max(largest, spectra.max(), -spectra.min())
            if moments:
                sums += np.ones(len(spectra)) @ spectra
                products += spectra.T @ spectra
            if band_weights is not None:
                spectra *= band_weights
            _project(spectra, basis, coords[block].reshape(-1, n), outside[block].reshape(-1))
            bar.update(len(values))
    ranks = cube._ranks
    scene = ReducedScene(basis, factor, coords, outside, cube.valid, ranks.max(float(largest)))
    scene.ranks, scene.first_row = ranks, cube._first_row
    if moments:
        scene.moments = BandMoments(
            int(scene.total(scene.valid)), ranks.sum(sums), ranks.sum(products)
        )
    return scene


def factorized(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``basis`` and ``factor`` of a `ReducedScene` with these endmembers."""
    bands, n = matrix.shape
    basis, factor = np.zeros((bands, n)), np.zeros((n, n))
    basis[:, :bands], factor[:bands] = np.linalg.qr(matrix)
    return basis, factor


def _project(spectra: np.ndarray, basis: np.ndarray, coords: np.ndarray, rest: np.ndarray) -> None:
    np.matmul(spectra, basis, out=coords)
    energy = np.vecdot(spectra, spectra)
    np.subtract(energy, np.vecdot(coords, coords), out=rest)
    # Pythagoras saves a product, but loses the digits of a remainder that is nearly zero.
    cancelled = np.flatnonzero(rest < 1e-5 * energy)
    remainder = spectra[cancelled] - coords[cancelled] @ basis.T
    rest[cancelled] = np.vecdot(remainder, remainder)
