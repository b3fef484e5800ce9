"""`unmix`: from a cube and endmembers to abundances."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from pdlops._runtime.progress import progress_bar
from pdlops._runtime.threads import one_blas_thread
from pdlops._runtime.warnings import warn
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.matching import match
from pdlops.hsi.unmixing.ambiguity import ambiguity_notes
from pdlops.hsi.unmixing.brightness import WORSE_THAN_ZERO, brightness_warnings, split_brightness
from pdlops.hsi.unmixing.entropic import EntropicIteration, checked_tau
from pdlops.hsi.unmixing.messages import (
    Termination,
    colour_notes,
    describe,
    describe_entropic,
    model_error_notes,
)
from pdlops.hsi.unmixing.noise import is_far_from_white
from pdlops.hsi.unmixing.options import DEFAULT_NITER, UnmixOptions, checked_options
from pdlops.hsi.unmixing.result import Unmixing
from pdlops.hsi.unmixing.scene import reduce_cube
from pdlops.solvers.status import ConvergenceWarning

if TYPE_CHECKING:
    from pdlops.hsi.unmixing.scene_fit import SceneFit, SceneSolution


def unmix(
    cube: Cube | ArrayLike,
    ends: Endmembers | ArrayLike,
    *,
    delta: float | Literal["auto", "tuned", "floor"] = "auto",
    method: Literal["converged", "entropic"] = "converged",
    prior: Literal["smooth", "tv"] = "smooth",
    sum_to_one: bool = True,
    fractions: bool = False,
    niter: int | None = None,
    tol: float | None = None,
    alpha: float | None = None,
    sigma: ArrayLike | None = None,
    tau: float | None = None,
    show: bool = False,
) -> Unmixing:
    r"""Find the smoothest abundance maps that fit a cube to within ``delta``.

    .. math::
        \min_u \tfrac12 \|\nabla u\|^2 \quad \text{subject to} \quad
        \|E u - y\| \le \delta, \quad u \ge 0, \quad \textstyle\sum_c u_c = 1 \text{ at each pixel.}

    Invalid pixels take no part: they have no residual, and no difference is taken across them.

    Parameters
    ----------
    cube : Cube, array of shape (rows, cols, bands), or file opened by ``spectral``
        Read in blocks, so a memory map is never loaded whole.
    ends : Endmembers or array of shape (bands, n)
    delta : float, "auto", "tuned" or "floor"
        The bound on the residual's norm over the whole scene, in the cube's units. ``"auto"``
        estimates each band's noise and minimises Stein's risk estimate. ``"tuned"`` is for real
        scenes, whose misfit is mostly not such noise: it smooths further while that helps to
        predict blocks of held-out bands. ``"floor"`` is the least feasible bound, which gives the
        fully constrained fit of each pixel on its own (FCLS).
    method : "converged" or "entropic"
        ``"converged"`` stops on a duality gap. ``"entropic"`` takes ``niter`` steps of the entropic
        mirror descent of Mirciu, Benning and Resmerita, and claims no convergence; ``delta=0``
        gives their equality-constrained algorithm.
    prior : "smooth" or "tv"
        ``"tv"`` minimises the isotropic total variation of each map instead, which keeps edges.
    sum_to_one : bool
        False keeps only non-negativity.
    fractions : bool
        For scenes whose brightness varies. True solves without the sum, and then divides each
        pixel by its sum: ``abundances`` holds the fractions and ``brightness`` the sums.
    niter : int, optional
        The most sweeps over the scene (50 000), or the number of entropic steps (3000).
    tol : float, optional
        The relative duality gap to reach (1e-5; 1e-6 for ``"tv"``).
    alpha : float, optional
        Entropic only: the weight of the smooth term (1).
    sigma : float or array of shape (bands in use,), optional
        Entropic only: the dual step, by default 0.5 over the cube's largest value squared.
        One per band needs ``delta=0``.
    tau : float, optional
        Entropic only: the primal step, by default 0.99 of the largest allowed.
    show : bool
        Whether to draw progress bars on a terminal.

    Returns
    -------
    Unmixing

    Raises
    ------
    ValueError
        If ``delta`` is below the least residual, no pixel is valid, or an option does not apply.

    Warns
    -----
    ConvergenceWarning
        If the converged method ends without its certificate.
    UserWarning
        If even the best fit is further from the cube than all-zero abundances are.

    Examples
    --------
    >>> ends = np.array([[1.0, 0.2], [0.5, 0.4], [0.1, 0.9]])
    >>> cube = np.array([[[0.25, 0.75], [1.0, 0.0]]]) @ ends.T
    >>> unmix(cube, ends).abundances.round(6)
    array([[[0.25, 0.75],
            [1.  , 0.  ]]])

    The same two pixels, the first of them in shade:

    >>> shaded = unmix(cube * [[[0.5], [1.0]]], ends, fractions=True)
    >>> shaded.abundances[0, 0].round(6), shaded.brightness.round(6)
    (array([0.25, 0.75]), array([[0.5, 1. ]]))
    """
    options = checked_options(
        delta=delta,
        method=method,
        prior=prior,
        sum_to_one=sum_to_one,
        fractions=fractions,
        niter=niter,
        tol=tol,
        alpha=alpha,
        sigma=sigma,
        tau=tau,
    )
    result = unmix_matched(*match(cube, ends), options, show=show)
    if WORSE_THAN_ZERO in result.warnings:
        warn(WORSE_THAN_ZERO)
    if method == "converged" and not result.converged:
        warn(result.message, ConvergenceWarning)
    return result


def unmix_matched(
    cube: Cube, ends: Endmembers, notes: list[str], options: UnmixOptions, *, show: bool = False
) -> Unmixing:
    """`unmix` for what ``match`` returned. It issues no Python warning: the result tells."""
    from pdlops.hsi.unmixing.scene_fit import SceneFit

    entropic, automatic = options.method == "entropic", options.chooses_delta
    with one_blas_thread():
        scene = reduce_cube(cube, ends.matrix, moments=automatic, peak=entropic, show=show)
        fit = SceneFit(scene, options)
        variances = fit.noise_variances() if automatic else None
        warnings = brightness_warnings(
            fit.least_residual.value, fit.least_residual.cube_norm, fit.fit_without_sum()
        )
        weight, advice = None, list[str]()
        if variances is not None:
            weight, advice = _choose_weight(cube, ends.matrix, fit, variances, show)
        if entropic:
            run = _start_entropic(cube, ends.matrix, fit, weight, show)
            abundances, termination = _run_entropic(run, options.niter, show)
        else:
            solution = _solve(fit, weight, options.niter, show)
            abundances, termination = fit.finish(), describe(solution, options)
        squares = scene.squared_residuals(abundances)

    residual = math.sqrt(scene.total(squares))
    squares[~scene.valid] = np.nan
    if entropic:
        delta = run.delta
    else:
        delta = (
            options.delta
            if isinstance(options.delta, float)
            else max(residual, fit.least_residual.value)
        )
    notes, brightness = notes + warnings + advice, None
    if options.fractions:
        brightness, dark_notes = split_brightness(abundances, scene)
        notes += dark_notes
    return Unmixing(
        abundances=abundances,
        brightness=brightness,
        names=ends.names,
        delta=delta,
        delta_method=options.delta if isinstance(options.delta, str) else "given",
        floor=fit.least_residual.value,
        residual=residual,
        residual_map=np.sqrt(squares),
        noise=None if variances is None else np.sqrt(variances),
        status=termination.status,
        message=termination.message,
        gap=termination.gap,
        niter=termination.niter,
        notes=notes + ambiguity_notes(ends.matrix, ends.names, options.sum_to_one),
        warnings=warnings,
    )


def _choose_weight(
    cube: Cube, matrix: np.ndarray, fit: "SceneFit", variances: np.ndarray, show: bool
) -> tuple[float, list[str]]:
    """Return the weight of the prior for "auto" or "tuned", and notes on what limits it."""
    from pdlops.hsi.unmixing.band_folds import BandFolds, least_bands

    scene, options, least = fit.scene, fit.options, fit.least_residual.value
    noise = math.sqrt(variances.sum() * scene.total(scene.valid))
    notes, folds = model_error_notes(least, noise, options.sum_to_one), None
    # For white noise the risk estimate is the better guide: it aims at the abundances themselves.
    if is_far_from_white(least, noise):
        bands, needed = len(matrix), least_bands(matrix.shape[1])
        notes += colour_notes(options.delta, bands, needed)
        if options.delta == "tuned" and bands >= needed:
            folds = BandFolds(cube, matrix, scene)
    with progress_bar(None, "Choosing delta", enabled=show, unit="sweep") as bar:
        return fit.best_weight(variances, folds, bar), notes


def _solve(fit: "SceneFit", weight: float | None, niter: int, show: bool) -> "SceneSolution":
    delta = fit.options.delta
    if delta == "floor":
        return fit.solve_each_pixel()
    with progress_bar(None, "Unmixing", enabled=show, unit="sweep") as bar:
        if weight is not None:
            return fit.solve_weighted(weight, niter, bar)
        return fit.solve_within(float(delta), niter, bar)


def _start_entropic(
    cube: Cube, matrix: np.ndarray, fit: "SceneFit", weight: float | None, show: bool
) -> EntropicIteration:
    options, scene, delta = fit.options, fit.scene, fit.options.delta
    default = 0.5 / (scene.peak or 1.0) ** 2
    sigma = np.asarray(default if options.sigma is None else options.sigma, float)
    tau = checked_tau(matrix, sigma, options.tau, options.alpha, diagonal_allowed=delta == 0)
    if isinstance(delta, str):
        _solve(fit, weight, DEFAULT_NITER["converged"], show)
        delta = max(fit.residual(), fit.least_residual.value)
    elif delta:  # the equality constraint is meant to be infeasible: stopping early regularises
        fit.check_feasible(delta)
    fit.finish()
    return EntropicIteration(
        cube, matrix, sigma=sigma, tau=tau, delta=delta, alpha=options.alpha, scene=scene
    )


def _run_entropic(run: EntropicIteration, steps: int, show: bool) -> tuple[np.ndarray, Termination]:
    with progress_bar(steps, "Unmixing", enabled=show) as bar:
        while run.niter < steps:
            batch = min(20, steps - run.niter)
            run.advance(batch)
            bar.update(batch)
    return run.abundances(), describe_entropic(steps)
