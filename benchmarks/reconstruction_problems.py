"""Seeded problems for `reconstruct`, on photographs that its constants were not chosen on."""

import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.sparse
from scipy import ndimage
from skimage import color, data, util

import pdlops

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from sweep.quality import truths

PHOTOGRAPHS = ("coffee", "rocket", "stereo_motorcycle", "immunohistochemistry", "gravel", "page")
PHOTOGRAPHS += ("cell", "retina")
OPERATORS = ("denoising", "deblurring", "CT", "MRI", "60 % of the pixels missing")
SEED = 2026


class Job(NamedTuple):
    Op: Any
    y: np.ndarray
    truth: np.ndarray
    noise_std: float

    def psnr(self, x: np.ndarray) -> float:
        return float(-10 * np.log10(np.mean(abs(x.reshape(self.truth.shape) - self.truth) ** 2)))


@cache
def gray(name: str) -> np.ndarray:
    image = getattr(data, name)()
    image = util.img_as_float(image[0] if isinstance(image, tuple) else image)
    return color.rgb2gray(image) if image.ndim == 3 else image


def photograph(rng: np.random.Generator, index: int, side: int) -> np.ndarray:
    """Return a crop that is not blank, at half the resolution, which hides the camera's noise."""
    image = gray(PHOTOGRAPHS[index % len(PHOTOGRAPHS)])
    image = truths.coarse(image) if min(image.shape) > 2 * side else image
    while True:
        top, left = (rng.integers(length - side + 1) for length in image.shape)
        if (crop := image[top : top + side, left : left + side]).std() > 0.5 * image.std():
            return crop


def section(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return traces with straight and hyperbolic events of a Ricker wavelet."""
    offset, time = np.indices((side, side))
    traces = np.zeros((side, side))
    for _ in range(8):
        start, apex, slope = rng.uniform(0, side), rng.uniform(0, side), rng.uniform(-0.6, 0.6)
        moveout = slope * (offset - apex)
        arrival = np.hypot(start, moveout) if rng.random() < 0.5 else start + moveout
        phase = (0.09 * np.pi * (time - arrival)) ** 2
        traces += rng.uniform(0.4, 1) * rng.choice([-1, 1]) * (1 - 2 * phase) * np.exp(-phase)
    return traces


def projector(side: int, degrees: np.ndarray) -> pylops.LinearOperator:
    """Return parallel projections by Joseph's method, on as many detectors as columns."""
    centre = (side - 1) / 2
    down, across = np.indices((side, side)).reshape(2, -1) - centre
    views = []
    for angle in np.radians(degrees):
        position = centre + across * np.cos(angle) - down * np.sin(angle)
        detector = np.floor(position).astype(int) + np.array([[0], [1]])
        reach = max(abs(np.cos(angle)), abs(np.sin(angle)))
        share = (1 - abs(detector - position) / reach) / reach
        hit = (share > 0) & (detector >= 0) & (detector < side)
        entries = share[hit], (detector[hit], hit.nonzero()[1])
        views.append(scipy.sparse.csr_array(entries, shape=(side, side**2)))
    A = scipy.sparse.vstack(views, format="csr")
    return pdlops.MatrixFree(
        lambda x: (A @ x.ravel()).reshape(-1, side),
        lambda v: (A.T @ v.ravel()).reshape(side, side),
        (side, side),
    )


def blur(shape: tuple[int, ...], width: float) -> pylops.LinearOperator:
    def product(x: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(x, width)

    return pdlops.MatrixFree(product, product, shape)


def measured(rng: np.random.Generator, operator: str, x: np.ndarray) -> Job:
    """Return the problem of this operator, with white noise of a random level."""
    side, level = len(x), 0.005 * 4 ** rng.random()
    if operator == "denoising":
        Op, level = pylops.Identity(x.shape), rng.uniform(15, 40) / 255
    elif operator == "deblurring":
        Op = blur(x.shape, rng.uniform(1, 1.8))
    elif operator == "CT":
        views = np.linspace(0, 180, int(side * rng.uniform(0.35, 0.6)), endpoint=False)
        Op, x = projector(side, views), truths.in_air(x)
        level *= 1.5 * (Op @ x).std()
    elif operator == "MRI":
        frequency = np.fft.fftfreq(side)
        radius = np.hypot(frequency[:, None], frequency)
        kept = np.flatnonzero(rng.random(x.shape) < 1.5 * np.exp(-4.5 * radius))
        Op = pylops.Restriction(x.size, kept, dtype=complex)
        Op = Op @ pylops.signalprocessing.FFT2D(x.shape)
    elif operator == "half the traces missing":
        Op = pylops.Restriction(x.shape, np.sort(rng.permutation(side)[: side // 2]), axis=0)
        level *= 2.5
    else:
        Op = pylops.Restriction(x.size, np.flatnonzero(rng.random(x.size) < 0.4))
        Op = Op @ pylops.Identity(x.shape)
    clean = (Op @ x.ravel()).reshape(Op.dimsd)
    real, imaginary = rng.standard_normal((2, *clean.shape))
    noise = (real + 1j * imaginary) / 2**0.5 if operator == "MRI" else real
    return Job(Op, clean + level * noise, x, level)


def job(operator: str, subject: str, index: int, side: int) -> Job:
    rng = np.random.default_rng([index, len(operator), len(subject), SEED])
    if subject == "photographs":
        x = photograph(rng, index, side)
    elif subject == "sections":
        x = section(rng, side)
    elif subject == "spikes":
        x = truths.coarse(truths.spikes(rng, 2 * side))
    else:
        x = truths.coarse(truths.phantom(rng, 2 * side))
    return measured(rng, operator, x)
