"""The scenes of the unmixing benchmarks, read from the folder ``PDLOPS_DATA``."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import loadmat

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
