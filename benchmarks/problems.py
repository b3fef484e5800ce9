"""Seeded inverse problems, posed as their users pose them.

Each entry of `PROBLEMS` makes a `Problem` when called without arguments, and `fredholm` makes the
integral equations. Only `usgs_unmixing` needs data: the photographs come with scikit-image.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pylops
from pylops.signalprocessing import DWT2D, FFT2D, Convolve1D, Convolve2D, Radon2D
from pylops.utils.wavelets import ricker
from scipy import ndimage, sparse
from scipy.io import loadmat

import pdlops

Array = np.ndarray
SAMPLING = 0.004
"""Seconds between the samples of a seismic trace."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `pdlops.solve`, and the truth that the data came from."""

    Op: Any
    y: Array
    reg: Any
    truth: Array
    delta: float | None = None
    """The norm of the noise in y, or None where `fidelity` takes its place."""
    std: float | None = None
    """The standard deviation that the noise was drawn with."""
    fidelity: Any = None
    view: Callable[[Array], Array] = np.ravel
    """Turns the flat unknown into what `truth` describes."""
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def options(self) -> dict[str, Any]:
        return {"fidelity": self.fidelity} if self.delta is None else {"delta": self.delta}

    def solve(self, **options: Any) -> pdlops.Result:
        """Solve with the true noise norm, unless the options say something else about the noise."""
        noise = {} if options.keys() & {"delta", "noise_std", "fidelity"} else self.options
        return pdlops.solve(self.Op, self.y, self.reg, **noise, **options)

    def error(self, x: Array) -> float:
        """Return the distance to the truth, relative to the truth."""
        miss = np.ravel(self.view(np.ravel(x))) - self.truth.ravel()
        return float(np.linalg.norm(miss) / np.linalg.norm(self.truth))


PROBLEMS: dict[str, Callable[..., Problem]] = {}


def listed(make: Callable[..., Problem]) -> Callable[..., Problem]:
    PROBLEMS[make.__name__] = make
    return make


def observed(Op: Any, clean: Array, reg: Any, truth: Array, std: float, **rest: Any) -> Problem:
    """Add white noise, real or complex like the data."""
    draws = np.random.default_rng(1000).standard_normal((2, *clean.shape))
    noise = std * ((draws[0] + 1j * draws[1]) / 2**0.5 if np.iscomplexobj(clean) else draws[0])
    return Problem(Op, clean + noise, reg, truth, float(np.linalg.norm(noise)), std, **rest)


def opaque(A: Array) -> pdlops.MatrixFree:
    """Hide a matrix behind two functions."""
    adjoint = A.conj().T
    return pdlops.MatrixFree(lambda x: A @ x, lambda r: adjoint @ r, A.shape[1], dtype=A.dtype)


# Photographs


def picture(name: str, side: int | tuple[int, int]) -> Array:
    from skimage import data, transform, util

    image = util.img_as_float(getattr(data, name)())
    return transform.resize(image, np.broadcast_to(side, 2), anti_aliasing=True)


def phantom(side: int) -> Array:
    return picture("shepp_logan_phantom", side)


def gaussian_taps(width: float) -> Array:
    reach = int(np.ceil(3 * width))
    taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    return taps / taps.sum()


def gaussian_blur(dims: tuple[int, ...], width: float) -> pylops.LinearOperator:
    """Blur the first two axes, with zeros beyond the edges."""
    taps = gaussian_taps(width)
    return Convolve2D(dims, np.outer(taps, taps), offset=(taps.size // 2,) * 2, axes=(0, 1))


@listed
def readme() -> Problem:
    i, j = np.ogrid[:128, :128]
    truth = 0.4 * (abs(i - 50) + abs(j - 45) < 35) + 0.6 * (np.hypot(i - 80, j - 80) < 28)
    Op = pylops.Smoothing2D((7, 7), truth.shape)
    noise = 0.03 * np.random.default_rng(0).standard_normal(truth.shape)
    reg = pdlops.TV(truth.shape) + pdlops.Box(0, 1)
    return Problem(Op, Op @ truth + noise, reg, truth, float(np.linalg.norm(noise)), 0.03)


@listed
def denoising(side: int = 128) -> Problem:
    image = picture("camera", side)
    return observed(pylops.Identity(image.shape), image, pdlops.TV(image.shape), image, 0.1)


@listed
def deblurring(side: int = 128, width: float = 2.0) -> Problem:
    image = picture("camera", side)
    Op = gaussian_blur(image.shape, width)
    return observed(Op, Op @ image, pdlops.TV(image.shape) + pdlops.Box(0, 1), image, 0.01)


def mirrored_blur(truth: Array, width: float | tuple[float, ...], std: float, reg: Any) -> Problem:
    """A blur that mirrors its input at the edges, and so is its own adjoint; none for width 0."""
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="reflect")
    Op = pdlops.MatrixFree(blur, blur, truth.shape) if width else pylops.Identity(truth.shape)
    return observed(Op, blur(truth), reg, truth, std)


def blobs(dims: tuple[int, ...]) -> Array:
    """Smooth bodies with sharp outlines and shaded insides, with values from 0 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(dims), 4)
    return (field > 0) * (0.6 + 0.4 * field / field.max())


def blurred_checks(dims: tuple[int, ...]) -> Problem:
    """A chessboard in any number of dimensions."""
    truth = 1.0 * (sum(axis // 16 for axis in np.indices(dims, sparse=True)) % 2)
    blur = partial(ndimage.gaussian_filter, sigma=1.5, mode="constant")
    reg = pdlops.TV(dims) + pdlops.Box(0, 1)
    return observed(pdlops.MatrixFree(blur, blur, dims), blur(truth), reg, truth, 0.02)


@listed
def motion_blur(side: int = 96) -> Problem:
    image = picture("camera", side)
    Op = Convolve2D(image.shape, np.eye(9) / 9, offset=(4, 4))
    return observed(Op, Op @ image, pdlops.TV(image.shape), image, 0.01)


@listed
def wavelet_deblurring(side: int = 128) -> Problem:
    haar = DWT2D((side, side), wavelet="haar", level=3)
    return replace(deblurring(side), reg=pdlops.L1() @ haar)


@listed
def colour_deblurring(side: int = 64) -> Problem:
    """The three channels of a pixel share one norm of the gradient."""
    image = picture("astronaut", side)
    Op = gaussian_blur(image.shape, 1.2)
    pixel = np.tile(np.repeat(np.arange(side**2), 3), 2)
    coupled = pdlops.GroupL1(groups=pixel) @ pdlops.Gradient(image.shape, axes=(0, 1))
    return observed(Op, Op @ image, coupled + pdlops.Box(0, 1), image, 0.02)


def sampled(image: Array, share: float, reg: Any, std: float) -> Problem:
    kept = np.random.default_rng(6).choice(image.size, int(share * image.size), replace=False)
    Op = pylops.Restriction(image.size, np.sort(kept))
    return observed(Op, Op @ image.ravel(), reg, image, std)


@listed
def inpainting(side: int = 96) -> Problem:
    return sampled(picture("camera", side), 0.4, pdlops.TV((side, side)), 0.01)


@listed
def masked_inpainting(side: int = 96) -> Problem:
    """Dead pixels stay in the data as zeros, and in the operator as zero rows."""
    image = picture("camera", side)
    rng = np.random.default_rng(13)
    alive = 1.0 * (rng.random(image.shape) < 0.5)
    noise = 0.03 * alive * rng.standard_normal(image.shape)
    Op, reg, delta = pylops.Diagonal(alive), pdlops.TV(image.shape), float(np.linalg.norm(noise))
    return Problem(Op, alive * image + noise, reg, image, delta, 0.03, extras={"mask": alive > 0})


@listed
def matrix_completion(side: int = 96) -> Problem:
    return sampled(picture("camera", side), 0.4, pdlops.Nuclear((side, side)), 0.02)


def photon_counts(image: Array) -> Problem:
    Op = gaussian_blur(image.shape, 1.5)
    counts = np.random.default_rng(7).poisson((Op @ image).clip(0)).astype(float)
    reg = pdlops.TV(image.shape) + pdlops.Box(0)
    return Problem(Op, counts, reg, image, fidelity=pdlops.KLBall())


@listed
def poisson_bright(side: int = 64) -> Problem:
    return photon_counts(5 + 100 * picture("camera", side))


@listed
def poisson_dark(side: int = 64) -> Problem:
    return photon_counts(100 * phantom(side))


# Tomography and MRI


@listed
def tomography(side: int = 96, views: int = 30) -> Problem:
    """Parallel beams. Each pixel is shared between the two detector cells nearest its shadow."""
    image, cells = phantom(side), 3 * side // 2
    i, j = (np.indices(image.shape).reshape(2, 1, -1) - (side - 1) / 2).astype(float)
    angles = np.pi / views * np.arange(views)[:, None]
    share, cell = np.modf(i * np.cos(angles) + j * np.sin(angles) + (cells - 1) / 2)
    rows = (cell.astype(int) + cells * np.arange(views)[:, None]).ravel()
    columns, shape = np.tile(np.arange(image.size), views), (views * cells, image.size)
    near = sparse.csr_array((1 - share.ravel(), (rows, columns)), shape)
    Op = pylops.MatrixMult(near + sparse.csr_array((share.ravel(), (rows + 1, columns)), shape))
    Op.dims, Op.dimsd = image.shape, (views, cells)
    sinogram = Op @ image
    reg = pdlops.TV(image.shape) + pdlops.Box(0)
    return observed(Op, sinogram, reg, image, 0.01 * sinogram.max())


@listed
def fourier_sampling(side: int = 64) -> Problem:
    """Single-coil MRI: random frequencies, more of them low than high."""
    image = phantom(side)
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    kept = np.flatnonzero(np.random.default_rng(0).random(image.shape) < np.exp(-3 * radius))
    Op = pylops.Restriction(image.size, kept, dtype=complex) @ FFT2D(image.shape)
    return observed(Op, Op @ image.ravel(), pdlops.TV(image.shape), image, 0.002, view=np.real)


@listed
def multicoil_mri(side: int = 64, coils: int = 6) -> Problem:
    """A complex image from a third of the phase-encoding lines, with wavelets and TV."""
    axis = np.linspace(-1, 1, side)
    place = axis[:, None] + 1j * axis
    image = phantom(side) * np.exp(0.8j * (place.real + place.imag**2))
    centres = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = centres * np.exp(-(abs(place - centres) ** 2) / 1.5 + 1j * place.real * centres.imag)
    maps /= np.linalg.norm(maps, axis=0)
    frequency = abs(np.fft.fftfreq(side))
    chance = np.where(frequency < 0.07, 1, 0.45 - 0.72 * frequency)
    lines = np.flatnonzero(np.random.default_rng(5).random(side) < chance)
    sense = pylops.VStack([pylops.Diagonal(coil.ravel(), dtype=complex) for coil in maps])
    Op = pylops.Restriction(maps.shape, lines, axis=1, dtype=complex) @ FFT2D(maps.shape) @ sense
    wavelets = DWT2D(image.shape, wavelet="db4", level=3, dtype=complex)
    reg = pdlops.L1() @ wavelets + pdlops.TV(image.shape)
    data = (Op @ image.ravel()).reshape(coils, -1, side)
    return observed(Op, data, reg, image, 0.005, extras={"maps": maps, "lines": lines})


# Seismic


def wavelet() -> Array:
    """A Ricker wavelet of 20 Hz, with its peak at sample 20."""
    return ricker(SAMPLING * np.arange(21), 20)[0]


def strata(depth: int, width: int, seed: int = 2) -> Array:
    """The logarithm of an impedance in ten folded layers, cut by a fault."""
    rng = np.random.default_rng(seed)
    tops, jumps = rng.uniform(8, depth, 9), rng.uniform(-200, 450, 9)
    across = np.arange(width)
    level = np.arange(depth)[:, None] + 4 * np.sin(across / 11) + 6 * (across > 0.6 * width)
    return np.log(2000 + (level[..., None] > tops) @ jumps)


def poststack_operator(shape: tuple[int, ...]) -> pylops.LinearOperator:
    return pylops.avo.poststack.PoststackLinearModelling(wavelet() / 2, shape[0], shape[1])


@listed
def poststack(depth: int = 128, width: int = 64) -> Problem:
    """The unknown is the update to a smooth background."""
    model = strata(depth, width)
    background = ndimage.gaussian_filter(model, 14, mode="nearest")
    Op, update = poststack_operator(model.shape), model - background
    extras = {"background": background}
    return observed(Op, Op @ update, pdlops.TV(model.shape), update, 0.02, extras=extras)


@listed
def poststack_noisy(depth: int = 128, width: int = 32) -> Problem:
    """The noise is several times the signal."""
    model = strata(depth, width)
    Op = poststack_operator(model.shape)
    return observed(Op, Op @ model, pdlops.TV(model.shape), model - model.mean(), 0.15)


@listed
def prestack(depth: int = 96, width: int = 24) -> Problem:
    """Updates to both velocities and the density, from gathers of 0 to 40 degrees."""
    layers = [strata(depth, width), strata(depth, width, seed=3)]
    model = np.stack([layers[0], 1.2 * layers[0] - 0.3 * layers[1], 0.3 * layers[0]], axis=1)
    update = model - ndimage.gaussian_filter(model, (14, 0, 14), mode="nearest")
    angles = np.linspace(0, 40, 9)
    Op = pylops.avo.prestack.PrestackLinearModelling(wavelet(), angles, nt0=depth, spatdims=width)
    gathers = (Op @ update.ravel()).reshape(Op.dimsd)
    return observed(Op, gathers, pdlops.TV(update.shape, axes=(0, 2)), update, 0.2 * gathers.std())


@listed
def spike_deconvolution(size: int = 500) -> Problem:
    rng, spikes = np.random.default_rng(4), np.zeros(size)
    places = rng.choice(np.arange(20, size - 20, 9), size // 35, replace=False)
    spikes[places] = rng.choice([-1, 1], places.size) * rng.uniform(0.4, 1, places.size)
    Op = Convolve1D(size, wavelet(), offset=20)
    return observed(Op, Op @ spikes, pdlops.L1(), spikes, 0.05)


@listed
def trace_interpolation() -> Problem:
    """Three straight events with 40 % of the traces missing; sparse in a padded f-k spectrum."""
    offset, time = 2.0 * np.arange(70)[:, None], SAMPLING * np.arange(80)
    gather = np.zeros((offset.size, time.size))
    for height, start, slowness in (1, 0.1, 0), (-2, 0.2, 3.3e-4), (0.5, 0.28, -6.5e-4):
        phase = (20 * np.pi * (time - start - slowness * offset)) ** 2
        gather += height * (1 - 2 * phase) * np.exp(-phase)
    live = np.sort(np.random.default_rng(1).choice(70, 42, replace=False))
    synthesis = FFT2D(gather.shape, nffts=(128, 128)).H
    Op = pylops.Restriction(gather.shape, live, axis=0, dtype=complex) @ synthesis
    return observed(
        Op, gather[live], pdlops.L1(), gather, 0.02, view=lambda x: (synthesis @ x).real
    )


@listed
def kirchhoff_migration() -> Problem:
    """Two flat reflectors under six sources and nine receivers."""
    reflectivity = np.zeros((50, 40))
    reflectivity[:, [20, 33]] = -1, 0.5
    sources, receivers = (
        np.array([np.linspace(30, 170, count), np.full(count, depth)])
        for count, depth in ((6, 10.0), (9, 20.0))
    )
    axes = 4.0 * np.arange(40), 4.0 * np.arange(50), SAMPLING * np.arange(160)
    Op = pylops.waveeqprocessing.Kirchhoff(
        *axes, sources, receivers, 1000.0, wavelet(), 20, mode="analytic", engine="numba"
    )
    traces = Op @ reflectivity
    return observed(Op, traces, pdlops.L1(), reflectivity, 0.05 * traces.std())


@listed
def sparse_radon() -> Problem:
    """Six band-limited straight events, each a point in the slowness-intercept plane."""
    time, offset = SAMPLING * np.arange(120), 10.0 * np.arange(40)
    slowness = np.linspace(-4e-4, 4e-4, 41)
    stack = Radon2D(time, offset, slowness, kind="linear", engine="numba")
    Op = Convolve1D(stack.dimsd, wavelet(), offset=20) @ stack
    events = np.zeros(stack.dims)
    events[[20, 8, 30, 24, 14, 35], [25, 45, 50, 70, 88, 92]] = 1, -0.7, 0.5, 0.8, -0.4, 0.6
    gather = Op @ events
    return observed(Op, gather, pdlops.L1(), events, 0.2 * gather.std())


# Wide smoothing kernels


@listed
def gravity(cells: tuple[int, int, int] = (24, 24, 12), stations: int = 18) -> Problem:
    """Two compact bodies of opposite contrast below a grid of stations, each with its own error."""
    east, north, depth = (np.indices(cells).reshape(3, -1) + 0.5)[:, None]
    grid = np.linspace(1, cells[0] - 1, stations)
    at_east, at_north = (each.reshape(-1, 1) for each in np.meshgrid(grid, grid))
    G = (depth + 1) / ((east - at_east) ** 2 + (north - at_north) ** 2 + (depth + 1) ** 2) ** 1.5
    apart = (north - cells[1] / 2) ** 2 + (depth - 4) ** 2
    bodies = [(east - share * cells[0]) ** 2 + apart < 8 for share in (0.3, 0.7)]
    truth = (0.2 * bodies[0] - 0.2 * bodies[1]).ravel()
    clean = G @ truth
    std = 0.02 * abs(clean) + 0.01 * abs(clean).max()
    draw = np.random.default_rng(0).standard_normal(std.size)
    sensitivity = np.linalg.norm(G / std[:, None], axis=0)
    reg = pdlops.L1(weights=sensitivity / sensitivity.max()) + pdlops.Box(-0.2, 0.2)
    ball = pdlops.L2Ball(float(np.linalg.norm(draw)), weights=1 / std)
    return Problem(G, clean + std * draw, reg, truth, fidelity=ball)


@listed
def relaxometry(side: int = 64) -> Problem:
    """A map of the NMR times T1 and T2, from 24 recoveries with 500 echoes each."""
    decades = np.linspace(-3, 1, side)
    recovery = 1 - 2 * np.exp(-np.logspace(-3, 1, 24)[:, None] / 10**decades)
    decay = np.exp(-np.linspace(1e-3, 3, 500)[:, None] / 10**decades)
    Op = pdlops.MatrixFree(
        lambda x: recovery @ x @ decay.T, lambda r: recovery.T @ r @ decay, (side, side)
    )
    truth = sum(
        height * np.exp(-((decades[:, None] - t1) ** 2 + (decades - t2) ** 2) / 0.04)
        for height, t1, t2 in [(1, -0.2, -0.5), (0.6, -1.0, -1.6)]
    )
    truth /= truth.sum()
    return observed(Op, Op @ truth, pdlops.SquaredL2() + pdlops.Box(0), truth, 2e-3)


# Bad scaling


def scaled_regression(rows: float, columns: float) -> Problem:
    """Non-negative TV regression, with rows and columns spread over plus or minus these decades."""
    rng, truth = np.random.default_rng(9), np.repeat([1.0, 0, 3, 2, 0], 20)
    A = rng.standard_normal((300, 100))
    A *= rng.permutation(np.logspace(-columns, columns, 100))
    A *= rng.permutation(np.logspace(-rows, rows, 300))[:, None]
    return observed(pylops.MatrixMult(A), A @ truth, pdlops.TV(100) + pdlops.Box(0), truth, 0.1)


@listed
def scaled_columns(decades: float = 3.0) -> Problem:
    return scaled_regression(0, decades)


@listed
def scaled_rows(decades: float = 3.0) -> Problem:
    return scaled_regression(decades, 0)


@listed
def polynomial_fit() -> Problem:
    """A quartic on [0, 100], whose columns are eight decades apart."""
    powers = np.linspace(0, 100, 200)[:, None] ** np.arange(5)
    truth = np.array([1, 0.1, 1e-3, -2e-5, 1e-7])
    return observed(pylops.MatrixMult(powers), powers @ truth, pdlops.SquaredL2(), truth, 0.01)


@listed
def step_dictionary(size: int = 1024) -> Problem:
    """Basis pursuit for the twelve jumps of a blocky signal, from exact data."""
    rng, jumps = np.random.default_rng(11), np.zeros(size)
    jumps[rng.choice(size, 12, replace=False)] = rng.uniform(-5, 5, 12)
    return Problem(pylops.CausalIntegration(size), jumps.cumsum(), pdlops.L1(), jumps, 0.0, 0.0)


# Several unknowns


@listed
def joint_sparsity() -> Problem:
    """Eight right-hand sides whose solutions share 15 rows."""
    rng, truth = np.random.default_rng(14), np.zeros((400, 8))
    truth[rng.choice(400, 15, replace=False)] = rng.standard_normal((15, 8))
    A = rng.standard_normal((80, 400))
    Op = pylops.MatrixMult(A, otherdims=(8,))
    return observed(Op, A @ truth, pdlops.GroupL1(axis=1), truth, 0.1)


def slices(count: int, shape: tuple[int, int]) -> list[pylops.LinearOperator]:
    """The operators that each take one array of this shape out of a flat stack of them."""
    indices = np.arange(count * shape[0] * shape[1]).reshape(count, -1)
    return [pylops.Identity(shape) @ pylops.Restriction(indices.size, each) for each in indices]


@listed
def robust_pca(side: int = 60) -> Problem:
    rng, shape = np.random.default_rng(12), (side, side)
    low_rank = rng.standard_normal((side, 3)) @ rng.standard_normal((3, side))
    outliers = np.where(rng.random(shape) < 0.05, rng.normal(0, 10, shape), 0)
    first, second = slices(2, shape)
    reg = pdlops.Nuclear(shape) @ first + side**-0.5 * (pdlops.L1() @ second)
    Op, data = pylops.HStack([pylops.Identity(side**2)] * 2), (low_rank + outliers).ravel()
    return observed(Op, data, reg, low_rank, 0.01, view=first.matvec)


@listed
def tgv_denoising(side: int = 64) -> Problem:
    """Second-order TGV from PyLops' derivatives, on the image stacked with two slopes."""
    down, across = np.indices((side, side)) / side
    image = np.where(np.maximum(abs(down - 0.5), abs(across - 0.5)) < 0.25, 1 - across, across)
    u, *slopes = slices(3, image.shape)
    D = [pylops.FirstDerivative(image.shape, axis=axis, kind="forward") for axis in (0, 1)]
    jumps = pylops.VStack([d @ u - w for d, w in zip(D, slopes, strict=True)])
    shear = 0.5**0.5 * (D[1].H @ slopes[0] + D[0].H @ slopes[1])
    kinks = pylops.VStack([D[0].H @ slopes[0], D[1].H @ slopes[1], shear])
    jumps.dimsd, kinks.dimsd = (2, side, side), (3, side, side)
    reg = pdlops.GroupL1() @ jumps + 2 * (pdlops.GroupL1() @ kinks)
    return observed(u, image, reg, image, 0.05, view=u.matvec)


def usgs_library(count: int) -> Array:
    """Mineral spectra as columns, thinned by repeatedly dropping one of the most alike pair."""
    path = Path(os.environ.get("PDLOPS_DATA", ""), "usgs", "USGS_1995_Library.mat")
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; set PDLOPS_DATA as datasets/README.md says.")
    spectra = loadmat(path)["datalib"][:, 3:]
    directions = spectra / np.linalg.norm(spectra, axis=0)
    likeness, kept = np.triu(directions.T @ directions, 1), np.ones(spectra.shape[1], bool)
    while kept.sum() > count:
        twin = likeness.max(axis=0).argmax()
        kept[twin], likeness[twin], likeness[:, twin] = False, 0, 0
    return spectra[:, kept]


@listed
def usgs_unmixing(side: int = 20, count: int = 240) -> Problem:
    """Five minerals in patches, sought in a whole library at a signal-to-noise ratio of 30 dB."""
    rng, E = np.random.default_rng(3), usgs_library(count)
    patch = 4 * np.arange(side) // side
    truth = np.zeros((count, side, side))
    mixtures = rng.dirichlet(np.full(5, 0.5), (4, 4))[patch[:, None], patch]
    truth[rng.choice(count, 5, replace=False)] = np.moveaxis(mixtures, 2, 0)
    Op = pdlops.Endmember(E, (side, side))
    cube = Op @ truth
    reg = pdlops.L1() + pdlops.Box(0) + pdlops.TV(truth.shape, axes=(1, 2))
    return observed(Op, cube, reg, truth, 10**-1.5 * np.sqrt(np.mean(cube**2)))


# Fredholm equations of the first kind, each rescaled to s and t in [0, 1]


def shaw(s: Array, t: Array) -> Array:
    a, b = np.pi * (s - 0.5), np.pi * (t - 0.5)
    return np.pi * ((np.cos(a) + np.cos(b)) * np.sinc(np.sin(a) + np.sin(b))) ** 2


def bump(t: Array) -> Array:
    """Phillips' raised cosine, of half-width 1/4."""
    return (1 + np.cos(4 * np.pi * t)) * (abs(t) < 0.25)


def heat(s: Array, t: Array) -> Array:
    elapsed = np.maximum(s - t, 1e-4)
    return np.exp(-0.25 / elapsed) / (2 * np.sqrt(np.pi) * elapsed**1.5)


def peaks(t: Array) -> Array:
    return 2 * np.exp(-6 * (np.pi * t - 2.37) ** 2) + np.exp(-2 * (np.pi * t - 1.07) ** 2)


KERNELS: dict[str, tuple[Callable[[Array, Array], Array], Callable[[Array], Array]]] = {
    "shaw": (shaw, peaks),
    "deriv2": (lambda s, t: np.minimum(s, t) * (np.maximum(s, t) - 1), lambda t: t),
    "integration": (lambda s, t: 1.0 * (t <= s), lambda t: (t > 0.3) - 0.7 * (t > 0.7)),
    "phillips": (lambda s, t: 12 * bump(s - t), lambda t: bump(t - 0.5)),
    "gravity": (
        lambda s, t: 0.25 / (0.0625 + (s - t) ** 2) ** 1.5,
        lambda t: np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2,
    ),
    "baart": (
        lambda s, t: np.pi * np.exp(np.pi / 2 * s * np.cos(np.pi * t)),
        lambda t: np.sin(np.pi * t),
    ),
    "heat": (heat, lambda t: np.exp(-(((t - 0.2) / 0.07) ** 2))),
    "foxgood": (np.hypot, lambda t: t),
    "laplace": (lambda s, t: 10 * np.exp(-100 * s * t), lambda t: np.exp(-5 * t)),
}
"""The kernel k(s, t) and the solution x(t), which is never negative."""

REGULARIZERS: dict[str, Callable[[int], Any]] = {
    "l2": lambda size: pdlops.SquaredL2(),
    "l2, positive": lambda size: pdlops.SquaredL2() + pdlops.Box(0),
    "H1": pdlops.SquaredGradient,
    "TV": pdlops.TV,
    "l1": lambda size: pdlops.L1(),
}
LARGEST_KEPT = 4096


def fredholm(
    kernel: str, size: int = 200, noise: float = 1e-2, reg: str = "l2", *, stored: bool = True
) -> Problem:
    """Discretize by the midpoint rule, and add noise of this norm relative to the data's.

    Unless it is ``stored``, the operator is a pair of functions. Past `LARGEST_KEPT` unknowns they
    evaluate the kernel anew in every product.
    """
    k, solution = KERNELS[kernel]
    t = (np.arange(size) + 0.5) / size
    if stored or size <= LARGEST_KEPT:
        K = k(t[:, None], t) / size
        Op = K if stored else opaque(K)
    else:
        blocks = np.array_split(t[:, None], -(-size // 128))
        Op = pdlops.MatrixFree(
            lambda x: np.concatenate([k(block, t) @ x for block in blocks]) / size,
            lambda r: np.concatenate([k(t, block) @ r for block in blocks]) / size,
            size,
        )
    truth = solution(t)
    clean, direction = Op @ truth, np.random.default_rng(0).standard_normal(size)
    delta = noise * float(np.linalg.norm(clean))
    y = clean + delta / np.linalg.norm(direction) * direction
    return Problem(Op, y, REGULARIZERS[reg](size), truth, delta, delta / size**0.5)
