"""A seeded scene with known abundances. Its spectra are invented, not measured."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers


@dataclass(frozen=True)
class SimulatedScene:
    """A noisy cube with the endmembers and the (rows, cols, n) abundances that made it."""

    cube: Cube
    endmembers: Endmembers
    abundances: np.ndarray


def simulated_scene(
    shape: tuple[int, int] = (96, 96), *, bands: int = 100, snr_db: float = 25.0, seed: int = 0
) -> SimulatedScene:
    """Mix five materials in smooth patches and add white noise.

    The noise is scaled so that ``20 log10(||clean|| / ||noise||)`` equals ``snr_db``.
    """
    rng = np.random.default_rng(seed)
    ends = _materials(np.linspace(400.0, 2400.0, bands))
    fields = ndimage.gaussian_filter(rng.standard_normal((*shape, len(ends.names))), (7, 7, 0))
    fields = (fields - fields.mean(axis=(0, 1))) / fields.std(axis=(0, 1))
    abundances = special.softmax(2.5 * fields, axis=2)
    clean = abundances @ ends.matrix.T
    noise = rng.standard_normal(clean.shape)
    noise *= 10 ** (-snr_db / 20) * np.linalg.norm(clean) / np.linalg.norm(noise)
    cube = Cube(clean + noise, wavelengths=ends.wavelengths, wavelength_units="nm")
    return SimulatedScene(cube, ends, abundances)


def _materials(nm: np.ndarray) -> Endmembers:
    def peak(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((nm - centre) / width) ** 2)

    def edge(centre: float, width: float) -> np.ndarray:
        return special.expit((nm - centre) / width)

    leaf_water = (
        (1 - 0.6 * peak(1450, 60)) * (1 - 0.8 * peak(1940, 80)) * (1 - 0.6 * edge(1700, 250))
    )
    spectra = {
        "Vegetation": 0.04 + 0.07 * peak(550, 35) + 0.45 * edge(720, 15) * leaf_water,
        "Soil": 0.06 + 0.32 * edge(850, 260) - 0.08 * peak(1920, 60) - 0.06 * peak(2200, 40),
        "Water": 0.01 + 0.08 * peak(480, 130),
        "Concrete": 0.27 + 0.07 * edge(520, 80) - 0.07 * peak(2330, 50),
        "Roof tile": 0.07 + 0.24 * edge(590, 25) - 0.1 * peak(880, 90) + 0.2 * edge(1200, 150),
    }
    matrix = np.column_stack(list(spectra.values()))
    return Endmembers(matrix, names=list(spectra), wavelengths=nm, wavelength_units="nm")
