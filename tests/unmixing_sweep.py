"""Seeded, badly scaled unmixing problems, and a check of what `unmix` says about them.

CVXPY is itself inexact on these. So its answer is first made feasible in extended precision, and
is then a witness: the least objective is at most the witness's, whatever any solver believes.

``python tests/unmixing_sweep.py 500`` prints the counts for 500 problems.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls
from unmixing_cases import cvxpy_unmix, prior_value, spectra

from pdlops import hsi
from pdlops._arrays.ranks import ALONE
from pdlops.hsi.part import CubePart

FOLDER = Path(__file__).parent
FEATURES = (
    *("plain", "conditioned", "parallel", "dependent", "bands", "endmembers"),
    *("offset", "fill", "float32"),
)
# Where delta lies between the floor (0) and the residual of a constant map (1).
SHARES = (0.0, 1e-10, 1e-7, 1e-4, 1e-2, 0.3, 0.99, 0.9999)
# `unmix` takes delta to about eleven digits.
DIGITS = 1e-10


class Case(NamedTuple):
    feature: str
    cube: hsi.Cube
    ends: np.ndarray
    values: np.ndarray
    """The same problem without offset, fill values and bad bands."""
    matrix: np.ndarray
    options: dict
    delta: float | str
    """One of SHARES, "auto" or "floor"."""


def hard_case(seed, ranks=ALONE):
    rng = np.random.default_rng(seed)
    feature, sum_to_one = FEATURES[seed % len(FEATURES)], bool(rng.random() < 0.6)
    shape, n, bands = tuple(rng.integers(3, 7, 2)), int(rng.integers(2, 6)), 12
    matrix, offset = spectra(bands, n, seed), 0.0
    truth = rng.dirichlet(np.full(n, rng.choice([0.3, 3.0])), shape)
    if feature == "conditioned":
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        matrix = left * np.geomspace(sizes[0], sizes[0] / 10 ** rng.uniform(3, 8), n) @ right
    elif feature == "parallel":
        matrix[:, -1] = matrix[:, 0] * (1 + 10 ** rng.uniform(-9, -3) * rng.normal(size=bands))
    elif feature == "dependent":
        matrix[:, -1] = matrix[:, :-1].mean(axis=1)
    elif feature == "bands":
        matrix *= 10 ** rng.uniform(-3, 3, (bands, 1))
    elif feature == "endmembers":
        sizes = 10 ** rng.uniform(-3, 3, n)
        matrix *= sizes
        if rng.random() < 0.5:  # then all of them matter equally to the pixels
            truth /= sizes
            truth /= truth.sum(axis=2, keepdims=True)
    elif feature == "offset":
        offset, sum_to_one = 10 ** rng.uniform(2, 8), True
    values = truth @ matrix.T
    values *= 1 + rng.choice([0.0, 1e-6, 1e-4, 1e-2, 1e-2, 0.1]) * rng.normal(size=values.shape)
    values[1:][rng.random(shape)[1:] < rng.choice([0, 0.2])] = np.nan
    unit = 2.0 ** rng.integers(-20, 10)
    stored, ends = (values + offset) * unit, (matrix + offset) * unit
    if feature == "float32":
        stored, ends = stored.astype(np.float32), ends.astype(np.float32)
    values, matrix = stored.astype(float) - offset * unit, ends.astype(float) - offset * unit
    cube = CubePart(stored, ranks)
    if feature == "fill":
        stored = np.dstack([np.nan_to_num(stored, nan=1e20), np.full(shape, 1e15)])
        cube = CubePart(stored, ranks, ignore_value=1e20, good_bands=np.arange(bands + 1) < bands)
        ends = np.vstack([ends, 1e12 * rng.random(n)])
    deltas = (*SHARES, "auto", "auto", "floor", "floor")
    delta, options = deltas[rng.integers(len(deltas))], {"sum_to_one": sum_to_one}
    if delta != "floor":
        options["prior"] = str(rng.choice(["smooth", "tv"]))
        options["tol"] = float(rng.choice([1e-2, 1e-4, 1e-6, 1e-8]))
    return Case(feature, cube, ends, values, matrix, options, delta)


def residual(case, maps):
    misfit = maps.astype(np.longdouble) @ case.matrix.T - case.values
    return float(np.sqrt(np.nansum(misfit**2)))


def admissible(case, maps):
    maps = maps.clip(0)
    return maps / maps.sum(axis=2, keepdims=True) if case.options["sum_to_one"] else maps


def best_fit(case):
    """The per-pixel fit by SciPy; on the simplex, ``E u - y`` is ``(E - y) u``."""
    maps = np.full((*case.values.shape[:2], case.matrix.shape[1]), np.nan)
    for pixel in zip(*np.nonzero(~np.isnan(case.values[:, :, 0])), strict=True):
        system, y = case.matrix, case.values[pixel]
        if case.options["sum_to_one"]:
            system = np.vstack([system - y[:, None], np.full(system.shape[1], abs(y).max())])
            y = np.r_[0 * y, abs(y).max()]
        sizes = np.linalg.norm(system, axis=0)
        maps[pixel] = nnls(system / sizes, y, maxiter=1000)[0] / sizes
    return admissible(case, maps)


def smoothest(case, delta, inside):
    """CVXPY's maps, moved towards ``inside`` until they fit; None if there are none."""
    size, options = np.nanmax(abs(case.values)), case.options
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            scaled = case.values / size, case.matrix / size, delta / size
            maps = admissible(case, cvxpy_unmix(*scaled, options["prior"], options["sum_to_one"]))
    except (cp.SolverError, ValueError, TypeError):
        return None
    for share in (0, *np.geomspace(1e-12, 1, 49)):
        if residual(case, mixed := maps + share * (inside - maps)) <= delta:
            return mixed if np.isfinite(prior_value(mixed)) and np.isfinite(mixed).any() else None
    return None


def check(seed, niter=3000, ranks=ALONE):
    """Return how the run ended; the word starts with "false" if it said something untrue."""
    case = hard_case(seed, ranks)
    fitted, delta, options = best_fit(case), case.delta, case.options
    floor = residual(case, fitted)
    # The cube's own last digits, offset included.
    squares = sum(np.vdot(block, block) for _, block in case.cube.blocks())
    rounding = 1e-14 * np.sqrt(ranks.sum(squares))

    def unmix(delta, **more):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = hsi.unmix(case.cube, case.ends, delta=delta, **more)
        return replace(result, abundances=np.concatenate(ranks.each(result.abundances)))

    try:
        if not isinstance(delta, str):
            flat = unmix(1e300, sum_to_one=options["sum_to_one"]).residual
            delta = floor + delta * max(flat - floor, 0.0)
        result = unmix(delta, **options, **({} if delta == "floor" else {"niter": niter}))
    except ValueError as error:
        if "another scale" in str(error):
            return "refused: scale"
        assert "below the floor" in str(error)
        return "false: infeasible"
    if not result.converged:
        return "precision" if "precision" in result.message else "out of sweeps"

    maps, size = result.abundances, np.linalg.norm(np.nan_to_num(case.values))
    if np.nanmin(maps) < 0 or np.nanmax(abs(admissible(case, maps) - maps)) > 1e-9:
        return "false: constraints"
    if residual(case, maps) > result.delta * (1 + 1e-9) + rounding + 1e-11 * size:
        return "false: residual"
    if isinstance(delta, str) and not result.niter:
        close = residual(case, maps) ** 2 <= (1 + 1e-6) * (floor + rounding) ** 2 + 1e-13 * size**2
        return "converged" if close else "false: floor"
    witness = smoothest(case, result.delta * (1 - DIGITS) - rounding / 100, fitted)
    if witness is None:
        return "converged, no witness"
    found, least = (prior_value(each, options["prior"]) for each in (maps, witness))
    if found > (1 + 10 * options["tol"]) * least:
        return "false: objective"
    return "false: gap" if found - least > (1.01 * result.gap + 1e-9) * found else "converged"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        counts[ending := check(seed)] += 1
        if ending != "converged":
            case = hard_case(seed)
            print(seed, ending, case.feature, case.delta, case.options, flush=True)
    print(dict(counts))
