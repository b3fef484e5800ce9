"""How close ``delta="auto"`` comes to the true abundances, and what it does on real scenes."""

from collections.abc import Iterator

import numpy as np
from harness import cached, distance, section
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar
from unmixing_scenes import (
    jasper,
    offset,
    pavia,
    pavia_labels,
    per_pixel_fit,
    usgs_spectra,
    with_noise,
)

from pdlops import hsi

DECIBELS = 30


def random_maps(n: int) -> np.ndarray:
    """100 x 100 mixtures: the softmax of Gaussian fields, blurred over 5 pixels, of spread 2."""
    fields = gaussian_filter(np.random.default_rng(0).standard_normal((100, 100, n)), (5, 5, 0))
    weights = np.exp(2 * fields / fields.std())
    return weights / weights.sum(axis=2, keepdims=True)


def truths() -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Yield the spectra's name, the maps' name, the endmembers and the true abundances."""
    (crop, pavia_ends), (_, jasper_ends, jasper_maps) = pavia(), jasper()
    spectra = {"Pavia": pavia_ends, "Jasper Ridge": jasper_ends, "USGS": usgs_spectra(9)}
    for name, ends in spectra.items():
        yield name, "random", ends, random_maps(ends.shape[1])
    yield "Pavia", "its own", pavia_ends, offset(per_pixel_fit(crop, pavia_ends).abundances)
    yield "Jasper Ridge", "its own", jasper_ends, offset(jasper_maps)


def error(result: hsi.Unmixing, truth: np.ndarray) -> float:
    return distance(result.abundances, truth)


def least_error(cube: np.ndarray, ends: np.ndarray, truth: np.ndarray, auto: hsi.Unmixing) -> float:
    """The error at the best delta, which takes the truth to find."""

    def at(decades: float) -> float:
        delta = auto.floor + (auto.delta - auto.floor) * 10**decades
        return error(hsi.unmix(cube, ends, delta=delta, tol=1e-2), truth)

    found = minimize_scalar(at, bounds=(-1.5, 1.5), options={"xatol": 0.05})
    return min(float(found.fun), error(auto, truth))


@cached
def simulated_scenes() -> str:
    rows = []
    for spectra, maps, ends, truth in truths():
        cube = with_noise(truth @ ends.T, DECIBELS)
        plain, auto = error(per_pixel_fit(cube, ends), truth), hsi.unmix(cube, ends)
        ratio, best = error(auto, truth) / plain, least_error(cube, ends, truth, auto) / plain
        edges = error(hsi.unmix(cube, ends, prior="tv", tol=1e-3), truth) / plain
        rows.append(f"{spectra} | {maps} | {plain:.3f} | {ratio:.2f} | {best:.2f} | {edges:.2f}")
    return section(
        "Unmixing: accuracy",
        f"Real spectra, mixed by smooth random maps or the scene's own, at {DECIBELS} dB. FCLS is "
        "the relative error of the fit of each pixel, and the other errors are shares of it. The "
        "best delta is found knowing the truth.",
        'spectra | maps | FCLS | `"auto"` | best delta | `"auto"` with `prior="tv"`',
        rows,
    )


@cached
def real_scenes() -> str:
    (cube, ends, reference), (crop, means), labels = jasper(), pavia(), pavia_labels()
    classes, size = np.unique(labels)[1:], np.linalg.norm(cube)

    def row(name: str, excess: float | None = None, **options: object) -> str:
        def solve(cube: np.ndarray, ends: np.ndarray) -> hsi.Unmixing:
            if excess is None:
                return hsi.unmix(cube, ends, **options)
            delta = (1 + excess) * per_pixel_fit(cube, ends).floor
            return hsi.unmix(cube, ends, delta=delta, **options)

        result, largest = solve(cube, ends), solve(crop, means).abundances.argmax(axis=2)
        agreement = np.mean((classes[largest] == labels)[labels > 0])
        return (
            f"{name} | {distance(result.abundances, reference):.3f} | "
            f"{result.residual / size:.3f} | {100 * agreement:.1f} %"
        )

    return section(
        "Unmixing: real scenes",
        "Jasper Ridge's reference is itself an "
        f"estimate, whose residual is {distance(reference @ ends.T, cube):.3f} of the cube. "
        "On the Pavia crop a labelled pixel agrees if its class has the largest abundance; the "
        "same labels give the endmembers.",
        "options | Jasper Ridge: distance to the reference | residual / cube | Pavia: labels agree",
        [
            row('`delta="auto"`'),
            row('`delta="tuned"`', delta="tuned"),
            row("1 % above the floor", 1e-2),
            row("`fractions=True`", fractions=True),
        ],
    )


def prepare() -> None:
    sections()


def sections() -> list[str]:
    return [simulated_scenes(), real_scenes()]
