"""The scenes of the unmixing benchmarks, read from the folder ``PDLOPS_DATA``."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

from pdlops import hsi

PAVIA_SIZE = (610, 340)
PAVIA_PEAK = 8000


def stored(name: str) -> dict[str, np.ndarray]:
    folder = os.environ.get("PDLOPS_DATA")
    if not folder or not Path(folder, name).is_file():
        sys.exit(
            f"the unmixing benchmarks need {name}: set PDLOPS_DATA (now {folder or 'unset'}) to "
            "the folder that holds it; see datasets/README.md"
        )
    return loadmat(Path(folder, name))


def pavia_labels() -> np.ndarray:
    return stored("pavia/UPavia_Subset.mat")["paviaU_gt"]


@cache
def pavia() -> tuple[np.ndarray, np.ndarray]:
    """The 140 x 80 crop scaled to a peak of one, and its class means."""
    cube = np.ascontiguousarray(stored("pavia/UPavia_Subset.mat")["paviaU"] / PAVIA_PEAK)
    labels = pavia_labels()
    return cube, np.stack([cube[labels == k].mean(axis=0) for k in np.unique(labels)[1:]], axis=1)


def jasper() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cube, its reference endmembers and its reference abundances."""
    file = stored("jasper/Jasper.mat")
    return file["Y"].T.reshape(100, 100, -1, order="F") / 5000, file["GT"].T, file["S_GT"]


def usgs_spectra(n: int) -> np.ndarray:
    library = stored("usgs/USGS_1995_Library.mat")["datalib"][:, 3:]
    return library[:, np.random.default_rng(0).choice(library.shape[1], n, replace=False)]


def per_pixel_fit(cube: np.ndarray, ends: np.ndarray) -> hsi.Unmixing:
    return hsi.unmix(cube, ends, delta="floor")


def offset(maps: np.ndarray) -> np.ndarray:
    """Add 0.05 to every abundance and renormalise, as the paper does with its ground truth."""
    return (maps + 0.05) / (maps + 0.05).sum(axis=2, keepdims=True)


def with_noise(clean: np.ndarray, decibels: int) -> np.ndarray:
    """Add white noise whose norm is exactly this far below the cube's; 40 dB is 1 %."""
    noise = np.random.default_rng(decibels).standard_normal(clean.shape)
    return clean + noise * 10 ** (-decibels / 20) * np.linalg.norm(clean) / np.linalg.norm(noise)


def mirrored(size: int, length: int) -> np.ndarray:
    """Indices that extend an axis to ``size`` by reflection."""
    return np.pad(np.arange(length), (0, size - length), mode="symmetric")


@cache
def usgs_library() -> np.ndarray:
    """The usual 240 spectra: each is over 4.44 degrees from all that were taken before it."""
    table = stored("usgs/USGS_1995_Library.mat")["datalib"]
    spectra = table[np.argsort(table[:, 0]), 3:]
    directions, taken = spectra / np.linalg.norm(spectra, axis=0), [0]
    for i in range(1, spectra.shape[1]):
        if (directions[:, i] @ directions[:, taken]).max() < np.cos(np.radians(4.44)):
            taken.append(i)
    return spectra[:, taken]


def square_maps(rng: np.random.Generator) -> np.ndarray:
    """75 x 75 x 5: squares that mix one to five materials, on a background that mixes all."""
    maps = np.tile(rng.dirichlet(np.full(5, 8.0)), (75, 75, 1))
    for row, col in np.ndindex(5, 5):
        shares = np.roll(np.arange(5) <= row, col) / (row + 1)
        maps[5 + 15 * row : 10 + 15 * row, 5 + 15 * col : 10 + 15 * col] = shares
    return maps


def patch_maps(rng: np.random.Generator) -> np.ndarray:
    """100 x 100 x 9: ragged patches, nearly pure inside and mixed at their borders."""
    white = rng.standard_normal((100, 100, 9))
    fields = sum(width * gaussian_filter(white, (width, width, 0)) for width in (2, 4, 8))
    return softmax(3 * (fields - fields.mean(axis=(0, 1))) / fields.std(axis=(0, 1)), axis=2)


def speckled_maps(rng: np.random.Generator) -> np.ndarray:
    """100 x 100 x 6: every pixel is drawn on its own, so that neighbours tell nothing."""
    return rng.dirichlet(np.ones(6), (100, 100))


def altered(spectra: np.ndarray, rng: np.random.Generator, error: float) -> np.ndarray:
    """Other samples of these materials: a relative error of this size, smooth over 10 bands."""
    smooth = gaussian_filter(rng.standard_normal(spectra.shape), (10, 0))
    return spectra * (1 + error * smooth / np.sqrt(np.mean(smooth**2, axis=0)))
