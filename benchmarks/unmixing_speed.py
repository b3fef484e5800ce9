"""The time that `hsi.unmix` takes to a certified solution."""

from functools import partial

import numpy as np
from harness import advantage, distance, headline, medians, section
from scipy.optimize import nnls
from unmixing_scenes import PAVIA_SIZE, mirrored, offset, pavia, per_pixel_fit, with_noise

from pdlops import hsi


def simulated(cube: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
    """The cube's own fit with 1 % noise, and the norm of that noise."""
    clean = offset(per_pixel_fit(cube, ends).abundances) @ ends.T
    noisy = with_noise(clean, 40)
    return noisy, float(np.linalg.norm(noisy - clean))


def nnls_unmix(cube: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """FCLS as it is usually written: a heavily weighted row of ones stands for the sum."""
    system = np.pad(ends, ((0, 1), (0, 0)), constant_values=1e4)
    spectra = np.pad(cube.reshape(-1, cube.shape[2]), ((0, 0), (0, 1)), constant_values=1e4)
    return np.array([nnls(system, y)[0] for y in spectra]).reshape(*cube.shape[:2], -1)


def row(label: str, cube: np.ndarray, delta: float | str, *, with_tv: bool = True) -> str:
    solve = partial(hsi.unmix, cube, pavia()[1], delta=delta)
    if not (result := solve()).converged:
        raise RuntimeError(f"{label}: {result.message}")
    edges = f"{medians(partial(solve, prior='tv'), rounds=1)[0]:.2f}" if with_tv else ""
    return f"{label} | {medians(solve, rounds=3)[0]:.2f} | {edges}"


def sections() -> list[str]:
    crop, ends = pavia()
    ours, theirs = partial(per_pixel_fit, crop, ends), partial(nnls_unmix, crop, ends)
    assert distance(ours().abundances, theirs()) < 1e-6, "nnls has solved another problem"
    times = medians(ours, theirs)
    headline("unmixing Pavia, pixel by pixel", "SciPy `nnls`", *times)
    whole = crop[np.ix_(*map(mirrored, PAVIA_SIZE, crop.shape))]
    return [
        section(
            "Unmixing: time",
            "Seconds for plain calls of `hsi.unmix` on the 140 x 80 Pavia crop, with 103 bands and "
            f"8 classes. The fit of each pixel on its own takes {times[0]:.3f} s, which is "
            f"{advantage(times[1] / times[0])} than a loop of SciPy's `nnls`.",
            'cube and delta | seconds | with `prior="tv"`',
            [
                row('as measured, `"auto"`', crop, "auto"),
                row('as measured, `"tuned"`', crop, "tuned", with_tv=False),
                row("its own fit with 1 % noise, delta its norm", *simulated(crop, ends)),
                row(
                    'tiled to the whole scene\'s 610 x 340, `"auto"`', whole, "auto", with_tv=False
                ),
            ],
        )
    ]
