"""Seeded operators, each with a truth and the data that it would measure without noise.

A flaw of the model is made here: the data then come from another operator than the one that the
solver gets. `cases.py` adds the flaws of the recording. ``scale`` multiplies the size that is
drawn.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pylops
from pylops.avo.poststack import PoststackLinearModelling
from pylops.avo.prestack import PrestackLinearModelling
from pylops.utils.wavelets import ricker
from scipy import ndimage, sparse
from sweep.quality import truths

import pdlops

SIDES = (48, 56, 64, 64, 80, 96)
MARGIN = 12
"""The pixels of the scene beyond each edge of the picture."""


class Measurement(NamedTuple):
    Op: Any
    clean: np.ndarray
    truth: np.ndarray
    reg: Any
    subject: str


def _drawn(rng, sizes, scale):
    return round(scale * rng.choice(sizes))


def _scene(rng, side, subjects=("photograph", "photograph", "phantom")):
    """Return a scene on a grid twice as fine, and what it shows."""
    subject = str(rng.choice(subjects))
    scene = getattr(truths, subject)(rng, 2 * side)
    if subject != "spikes" and rng.random() < 0.2:
        return rng.uniform(0.05, 0.4) + rng.uniform(0.1, 0.25) * scene, f"faint {subject}"
    return scene, subject


def _regularizer(rng, subject, shape):
    if subject == "spikes":
        return pdlops.L1() + pdlops.Box(0) if rng.random() < 0.6 else pdlops.L1()
    is_smooth = "photograph" in subject and rng.random() < 0.15
    reg = pdlops.SquaredGradient(shape) if is_smooth else pdlops.TV(shape)
    return [reg, reg, reg + pdlops.Box(0), reg + pdlops.Box(0, 1)][rng.integers(4)]


def _picture(rng, Op, clean, truth, subject):
    return Measurement(Op, clean, truth, _regularizer(rng, subject, truth.shape), subject)


def _wrong(rng, flaw):
    """Return the factor between the true width and the assumed one."""
    return rng.uniform(1.1, 1.25) ** rng.choice([-1, 1]) if flaw == "width" else 1.0


def identity(rng, flaw, scale=1):
    scene, subject = _scene(rng, _drawn(rng, SIDES, scale))
    truth = truths.coarse(scene)
    return _picture(rng, pylops.Identity(truth.shape), truth, truth, subject)


def gaps(rng, flaw, scale=1):
    scene, subject = _scene(rng, _drawn(rng, SIDES, scale))
    truth = truths.coarse(scene)
    kept = np.flatnonzero(rng.random(truth.size) < rng.uniform(0.3, 0.8))
    return _picture(rng, pylops.Restriction(truth.size, kept), truth.flat[kept], truth, subject)


# Convolutions. A kernel is a function of the offsets in pixels over its width.


def _taps(kernel, width, fineness=1):
    """Sample a kernel finely, and average it over each pixel."""
    reach, parts = fineness * (MARGIN - 1), 5
    line = (np.arange((2 * reach + 1) * parts) - (parts * (2 * reach + 1) - 1) / 2) / parts
    values = kernel(*np.meshgrid(*[line / (fineness * width)] * 2))
    taps = values.reshape(2 * reach + 1, parts, -1, parts).sum(axis=(1, 3))
    cut = min(np.flatnonzero((taps + taps.T).max(axis=0) > 1e-3 * taps.max()))
    taps = taps[cut : len(taps) - cut, cut : len(taps) - cut]
    return taps / taps.sum()


def _convolution(
    rng, flaw, scale, kernel, width, modes, step=1, subjects=("photograph", "phantom")
):
    side, mode = _drawn(rng, SIDES, scale), rng.choice(modes)
    scene, subject = _scene(rng, side + 2 * MARGIN, ("photograph", *subjects))
    fine = scene[2 * MARGIN : -2 * MARGIN, 2 * MARGIN : -2 * MARGIN]
    truth, taps = truths.coarse(fine), _taps(kernel, width)
    if flaw == "edges":
        clean = ndimage.convolve(truths.coarse(scene), taps)[MARGIN:-MARGIN, MARGIN:-MARGIN]
    elif flaw == "finer grid":
        clean = truths.coarse(ndimage.convolve(fine, _taps(kernel, width, 2), mode=mode))
    else:
        clean = ndimage.convolve(truth, _taps(kernel, width * _wrong(rng, flaw)), mode=mode)

    def forward(x):
        return ndimage.convolve(x, taps, mode=mode)[::step, ::step]

    def adjoint(v):
        spread = np.zeros(truth.shape)
        spread[::step, ::step] = v
        return ndimage.correlate(spread, taps, mode=mode)

    Op = pdlops.MatrixFree(forward, adjoint, truth.shape)
    return _picture(rng, Op, clean[::step, ::step], truth, subject)


def _bell(i, j):
    return np.exp(-(i**2 + j**2) / 2)


def _disc(i, j):
    return 1.0 * (np.hypot(i, j) < 1.5)


def blur(rng, flaw, scale=1):
    kernel, width = (_bell, _bell, _disc)[rng.integers(3)], rng.uniform(0.8, 2.2)
    modes, subjects = ("reflect", "wrap", "constant"), ("photograph", "phantom", "spikes")
    return _convolution(rng, flaw, scale, kernel, width, modes, subjects=subjects)


def motion(rng, flaw, scale=1):
    angle, half = rng.uniform(0, np.pi), rng.uniform(2.5, 5.5)

    def streak(i, j):
        along, across = i * np.cos(angle) + j * np.sin(angle), j * np.cos(angle) - i * np.sin(angle)
        return 1.0 * ((abs(along) < 1) & (abs(across) < 0.5 / half))

    # With mirrored edges, a slanted kernel's adjoint is no convolution.
    return _convolution(rng, flaw, scale, streak, half, ("wrap", "constant"))


def zoom(rng, flaw, scale=1):
    return _convolution(rng, flaw, scale, _bell, rng.uniform(0.8, 1.3), ("reflect", "wrap"), step=2)


# Scanners


@cache
def _projector(side, views, fineness=1):
    """Return parallel projections, in which a pixel is shared between two detectors."""
    detectors, count = side + 4, fineness * side
    i, j = (np.indices((count, count)).reshape(2, -1) - (count - 1) / 2) / fineness
    angles = np.linspace(0, np.pi, views, endpoint=False)[:, None] + 0.02
    place = np.clip(i * np.cos(angles) + j * np.sin(angles) + (detectors - 1) / 2, 0, detectors - 2)
    rows, share = place.astype(int) + detectors * np.arange(views)[:, None], place % 1
    columns = np.broadcast_to(np.arange(count**2), (2, *rows.shape)).ravel()
    entries = np.ravel([1 - share, share]) / fineness**2, (np.ravel([rows, rows + 1]), columns)
    return sparse.csr_array(entries, (views * detectors, count**2))


def ct(rng, flaw, scale=1):
    side, views = _drawn(rng, SIDES[:5], scale), rng.choice([20, 30, 45, 60])
    scene, subject = _scene(rng, side, ("photograph", "phantom"))
    fine = truths.in_air(scene)
    truth, A = truths.coarse(fine), _projector(side, views)
    clean = _projector(side, views, 2) @ fine.ravel() if flaw == "finer grid" else A @ truth.ravel()
    if flaw == "beam hardening":
        clean = clean * (1 - rng.uniform(0.05, 0.2) * clean / clean.max())
    back = A.T.tocsr()
    Op = pdlops.MatrixFree(
        lambda x: (A @ x.ravel()).reshape(views, -1),
        lambda v: (back @ v.ravel()).reshape(truth.shape),
        truth.shape,
    )
    return _picture(rng, Op, clean.reshape(views, -1), truth, subject)


def mri(rng, flaw, scale=1):
    side = _drawn(rng, SIDES, scale)
    scene, subject = _scene(rng, side, ("photograph", "phantom"))
    fine, frequency = truths.in_air(scene), np.fft.fftfreq(side)
    truth, radius = truths.coarse(fine), np.hypot(*np.meshgrid(frequency, frequency))
    if rng.random() < 0.5:
        radius = np.broadcast_to(abs(frequency)[:, None], radius.shape)
    draws = np.broadcast_to(rng.random((side, 1 if radius[0, 1] == 0 else side)), radius.shape)
    kept = np.flatnonzero(draws < 1.3 * np.exp(-rng.uniform(3, 6) * radius))
    spectrum = np.fft.fft2(truth, norm="ortho")
    if flaw == "finer grid":
        index, shift = np.rint(frequency * side).astype(int), np.exp(0.5j * np.pi * frequency)
        spectrum = np.fft.fft2(fine, norm="ortho")[np.ix_(index, index)] / 2
        spectrum *= np.outer(shift, shift)
    if flaw == "phase":
        spectrum *= np.exp(1j * rng.uniform(0.03, 0.2) * rng.standard_normal((side, 1)))
    Op = pylops.Restriction(truth.size, kept, dtype=complex) @ pylops.signalprocessing.FFT2D(
        truth.shape
    )
    return _picture(rng, Op, spectrum.flat[kept], truth, subject)


# Seismic inversion. The unknown is the departure from a known trend.


def _wavelet(hertz, sampling=0.004):
    return ricker(np.arange(0, 0.0801, sampling), hertz)[0]


def _layered(rng, shape, **axes):
    """The data are blind to a constant, and so is TV; the squares make the solution unique."""
    reg = pdlops.TV(shape, **axes) + pdlops.SquaredL2()
    return reg if rng.random() < 0.7 else reg + pdlops.Box(-0.5, 0.5)


def _poststack(wavelet, shape):
    return PoststackLinearModelling(wavelet, nt0=shape[0], spatdims=shape[1])


def poststack(rng, flaw, scale=1):
    shape = _drawn(rng, [80, 100, 128], scale), int(rng.choice([24, 40, 56]))
    hertz = rng.uniform(15, 30)
    fine = truths.section(rng, (2 * shape[0], 2 * shape[1]))
    truth = truths.coarse(fine)
    Op = _poststack(_wavelet(hertz), shape)
    clean = _poststack(_wavelet(hertz * _wrong(rng, flaw)), shape) @ truth
    if flaw == "finer grid":
        clean = truths.coarse(_poststack(_wavelet(hertz, 0.002), fine.shape) @ fine)
    return Measurement(Op, clean, truth, _layered(rng, shape), "section")


def prestack(rng, flaw, scale=1):
    layers, hertz = round(scale * rng.integers(8, 16)), rng.uniform(12, 25)
    truth = np.repeat(0.05 * rng.standard_normal((layers, 3)), 10, axis=0)
    truth -= truth.mean(axis=0)
    angles = np.linspace(0, rng.uniform(30, 45), rng.integers(8, 22))
    model = partial(PrestackLinearModelling, theta=angles, vsvp=0.5, nt0=len(truth))
    clean = model(_wavelet(hertz * _wrong(rng, flaw))) @ truth
    reg = _layered(rng, truth.shape, channel_axis=1)
    return Measurement(model(_wavelet(hertz)), clean, truth, reg, "section")


# Integral equations of the first kind, on the unit interval


def _kernel(name, size, width):
    t = (np.arange(size) + 0.5) / size
    lag = (t[:, None] - t) / width
    after = np.maximum(lag, 1e-9)
    kernels = {
        "Gauss": np.exp(-(lag**2) / 2),
        "gravity": (1 + (lag / 2) ** 2) ** -1.5,
        "heat": after**-1.5 * np.exp(-1 / after),
    }
    return kernels[name] / (size * width)


def fredholm(rng, flaw, scale=1):
    name, size = rng.choice(["Gauss", "gravity", "heat"]), _drawn(rng, [80, 120, 200], scale)
    width, subject = rng.uniform(0.03, 0.08), str(rng.choice(["bumps", "bumps", "steps"]))
    truth = truths.signal(rng, subject, size)
    regs = [pdlops.SquaredL2(), pdlops.SquaredL2() + pdlops.Box(0), pdlops.SquaredGradient(size)]
    reg = pdlops.TV(size) if subject == "steps" else regs[rng.integers(3)]
    clean = _kernel(name, size, width * _wrong(rng, flaw)) @ truth
    return Measurement(_kernel(name, size, width), clean, truth, reg, subject)
