"""Small scenes, and CVXPY's answers for them."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter


def spectra(bands, n, seed=0):
    """Smooth, positive and alike, as real endmembers are."""
    rough = np.random.default_rng(seed).standard_normal((bands, n))
    smooth = gaussian_filter(rough, (bands / 15, 0))
    return 0.5 + 0.12 * smooth / smooth.std()


def scene(shape=(9, 8), bands=20, n=5, noise=0.01, masked=0.0, blur=1.0, seed=0):
    """Return a cube, its endmembers and its true abundances."""
    rng, ends = np.random.default_rng(seed + 1), spectra(bands, n, seed)
    fields = gaussian_filter(rng.standard_normal((*shape, n)), (blur, blur, 0))
    weights = np.exp(2 * fields / (fields.std() or 1))
    truth = weights / weights.sum(axis=2, keepdims=True)
    cube = truth @ ends.T + noise * rng.standard_normal((*shape, bands))
    cube[rng.random(shape) < masked] = np.nan
    return cube, ends, truth


def differences(valid):
    """The matrices of right and downward differences between valid pixels."""
    count = int(valid.sum())
    index = np.full(valid.shape, -1)
    index[valid] = np.arange(count)
    matrices = []
    for here, there in ((index[:, :-1], index[:, 1:]), (index[:-1], index[1:])):
        both = (here >= 0) & (there >= 0)
        here, there = here[both], there[both]
        entries = np.repeat([-1.0, 1.0], len(here)), (np.tile(here, 2), np.r_[here, there])
        matrices.append(sparse.csr_array(entries, shape=(count, count)))
    return matrices


def prior_value(abundances, prior="smooth"):
    valid = ~np.isnan(abundances[:, :, 0])
    squares = sum((d @ abundances[valid]) ** 2 for d in differences(valid))
    return squares.sum() / 2 if prior == "smooth" else np.sqrt(squares).sum()


def cvxpy_unmix(cube, ends, delta=None, prior="smooth", sum_to_one=True):
    """The Morozov solution, or without delta the least-squares one."""
    valid = np.isfinite(cube).all(axis=2)
    u = cp.Variable((valid.sum(), ends.shape[1]), nonneg=True)
    constraints = [cp.sum(u, axis=1) == 1] if sum_to_one else []
    # The least-squares fit is split off by Pythagoras, or the interior-point method loses digits.
    free = np.linalg.lstsq(ends, cube[valid].T)[0].T
    misfit = (u - free) @ np.linalg.qr(ends, mode="r").T
    if delta is None:
        objective = cp.sum_squares(misfit)
    else:
        radius = np.sqrt(delta**2 - np.square(free @ ends.T - cube[valid]).sum())
        constraints.append(cp.norm(misfit / radius, "fro") <= 1)
        slopes = cp.vstack([cp.vec(d @ u, order="C") for d in differences(valid)])
        objective = cp.sum_squares(slopes) if prior == "smooth" else cp.sum(cp.norm(slopes, axis=0))
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
    abundances = np.full((*valid.shape, ends.shape[1]), np.nan)
    abundances[valid] = u.value
    return abundances
