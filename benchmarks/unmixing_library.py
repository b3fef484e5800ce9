"""Unmixing against a whole library: ``hsi.prune`` and ``hsi.unmix`` beside a tuned S2WSU."""

import warnings
from functools import cache, partial
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np
from harness import cached, distance, section
from scipy.ndimage import uniform_filter
from unmixing_scenes import altered, patch_maps, square_maps, usgs_library

from pdlops import hsi

MAPS = {"squares": square_maps, "patches": patch_maps}
SEEDS = range(1000, 1010)
SCORED_SEEDS = SEEDS[:3]
SMOOTH_ERROR, GAINS = 0.02, (0.8, 1.2)


class Case(NamedTuple):
    maps: str
    is_exact: bool
    decibels: int


def draw(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A cube, and how much of each of the library's spectra its pixels hold."""
    rng, library = np.random.default_rng(seed), usgs_library()
    maps = MAPS[case.maps](rng)
    present = rng.choice(library.shape[1], maps.shape[2], replace=False)
    spectra = library[:, present]
    if not case.is_exact:
        spectra = altered(spectra, rng, SMOOTH_ERROR)
        maps = maps * rng.uniform(*GAINS, len(present))
    clean, truth = maps @ spectra.T, np.zeros((*maps.shape[:2], library.shape[1]))
    truth[:, :, present] = maps
    noise = np.sqrt(np.mean(clean**2)) * 10 ** (-case.decibels / 20)
    return clean + noise * rng.standard_normal(clean.shape), truth


def sre(found: np.ndarray, truth: np.ndarray) -> float:
    """The signal-to-reconstruction error in dB."""
    return float(-20 * np.log10(distance(found, truth)))


def s2wsu(cube: np.ndarray, library: np.ndarray, weight: float, coupling: float) -> np.ndarray:
    """Spectral-spatial weighted sparse unmixing, after Zhang, Li, Li, Deng and Plaza (2018).

    ADMM on ||A x - y||^2 / 2 + weight <w, x> over x >= 0. Every few steps, w becomes one over the
    norm of each spectrum's map, times one over its mean around each pixel. A spectrum whose map
    is zero has an infinite weight, and is left out from then on.
    """
    rounds, steps, least = 30, 20, 0.01
    pixels, alive = cube.reshape(-1, len(library)), np.arange(library.shape[1])
    z, dual = np.zeros((2, len(pixels), len(alive)), "f4")
    threshold = np.float32(0)
    for _ in range(rounds):
        spectra = library[:, alive]
        inverse = np.linalg.inv(spectra.T @ spectra + coupling * np.eye(len(alive)))
        start, step = (pixels @ (spectra @ inverse)).astype("f4"), (coupling * inverse).astype("f4")
        for _ in range(steps):
            dual += start + (z - dual) @ step
            z = np.maximum(dual - threshold, 0)
            dual -= z
        is_used = z.any(axis=0)
        alive, z, dual = alive[is_used], z[:, is_used], dual[:, is_used]
        local = uniform_filter(z.reshape(*cube.shape[:2], -1), (3, 3, 1)).reshape(z.shape)
        threshold = weight / coupling / (np.linalg.norm(z, axis=0) * (local + least))
    found = np.zeros((len(pixels), library.shape[1]))
    found[:, alive] = z
    return found.reshape(*cube.shape[:2], -1)


@cached
def peer_sre(case: Case, seed: int, exponent: int, coupling: float) -> float:
    cube, truth = draw(case, seed)
    return sre(s2wsu(cube, usgs_library(), 3.0**exponent, coupling), truth)


def best_peer_sre(case: Case, seed: int, coupling: float) -> float:
    """The SRE at the best weight on a grid with a ratio of 3, which takes the truth to find."""
    exponent = -1 - case.decibels // 8
    at = partial(peer_sre, case, seed, coupling=coupling)
    for way in (1, -1):
        while at(exponent + way) > at(exponent):
            exponent += way
    return at(exponent)


def tuned_peer(case: Case) -> float:
    coupling = max((0.05, 0.5), key=partial(best_peer_sre, case, SEEDS[0]))
    return median(best_peer_sre(case, seed, coupling) for seed in SCORED_SEEDS)


@cache
def pruning(case: Case, seed: int) -> tuple[list[int], bool, bool]:
    """The spectra kept; whether they are the true ones and at most three more; any warning."""
    (cube, truth), library = draw(case, seed), usgs_library()
    named = hsi.Endmembers(library, names=[str(i) for i in range(library.shape[1])])
    with warnings.catch_warnings(record=True, action="always") as caught:
        kept = [int(name) for name in hsi.prune(cube, named).names]
    present = set(np.flatnonzero(truth.any(axis=(0, 1))))
    return kept, present <= set(kept) and len(kept) <= len(present) + 3, bool(caught)


def own_sre(case: Case, seed: int) -> float:
    (cube, truth), kept = draw(case, seed), pruning(case, seed)[0]
    found, ends = np.zeros_like(truth), usgs_library()[:, kept]
    result = hsi.unmix(cube, ends, prior="tv", sum_to_one=case.is_exact, tol=1e-3)
    found[:, :, kept] = result.abundances
    return sre(found, truth)


def row(case: Case) -> str:
    runs = [pruning(case, seed) for seed in SEEDS]
    found = sum(is_right for _, is_right, _ in runs)
    silent = sum(not (is_right or warned) for _, is_right, warned in runs)
    ours = median(own_sre(case, seed) for seed in SCORED_SEEDS)
    return (
        f"{case.maps} | {'exact' if case.is_exact else 'altered'} | {case.decibels} | {found} | "
        f"{silent} | {ours:.1f} | {tuned_peer(case):.1f}"
    )


def cases() -> list[Case]:
    return [Case(maps, *rest) for maps in MAPS for rest in product((True, False), (20, 30, 40))]


def prepare() -> None:
    for case in cases():
        tuned_peer(case)


def sections() -> list[str]:
    return [
        section(
            "Unmixing: a whole library",
            "Scenes of 5 (squares, 75 x 75) or 9 (patches, 100 x 100) out of 240 USGS spectra. "
            f"Altered spectra differ from the library's by a factor of {GAINS[0]} to {GAINS[1]}, "
            f"which counts as abundance, and a smooth error of {100 * SMOOTH_ERROR:.0f} %. Of "
            f"{len(SEEDS)} draws, those are found in which `prune` keeps all true spectra and at "
            "most three more. The signal-to-reconstruction error (SRE, in dB; higher is better) is "
            f'the median of {len(SCORED_SEEDS)} draws. pdlops unmixes with `prior="tv"`, and '
            "without sum-to-one if the spectra are altered. S2WSU is our own code for that method, "
            "with 600 steps and its weight tuned on the truth of each draw.",
            "maps | spectra | SNR, dB | found | missed with no warning | SRE: pdlops | SRE: S2WSU",
            [row(case) for case in cases()],
        )
    ]
