"""`unmix`: from a cube and endmembers to abundances."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from pdlops._progress import progress_bar
from pdlops._warnings import warn
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers, match
from pdlops.hsi.unmixing.ambiguity import ambiguity_notes
from pdlops.hsi.unmixing.entropic import EntropicIteration, checked_tau
from pdlops.hsi.unmixing.options import DEFAULT_NITER, checked_options
from pdlops.hsi.unmixing.result import Unmixing
from pdlops.hsi.unmixing.scene import reduce_cube
from pdlops.hsi.unmixing.threads import quiet_blas
from pdlops.hsi.unmixing.verdict import Verdict, judge, judge_entropic, model_error_notes
from pdlops.solvers.status import ConvergenceWarning, Status

if TYPE_CHECKING:
    from pdlops.hsi.unmixing.problem import Problem, Solution


def unmix(
    cube: Cube | ArrayLike,
    ends: Endmembers | ArrayLike,
    *,
    delta: float | Literal["auto", "floor"] = "auto",
    method: Literal["converged", "entropic"] = "converged",
    prior: Literal["smooth", "tv"] = "smooth",
    sum_to_one: bool = True,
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
    delta : float, "auto" or "floor"
        The bound on the residual's norm over the whole scene, in the cube's units. ``"auto"``
        estimates each band's noise and minimises Stein's risk estimate. ``"floor"`` is the least
        feasible bound, which gives the fully constrained fit of each pixel on its own (FCLS).
    method : "converged" or "entropic"
        ``"converged"`` stops on a duality gap. ``"entropic"`` takes ``niter`` steps of the entropic
        mirror descent of Mirciu, Benning and Resmerita, and claims no convergence; ``delta=0``
        gives their equality-constrained algorithm.
    prior : "smooth" or "tv"
        ``"tv"`` minimises the isotropic total variation of each map instead, which keeps edges.
    sum_to_one : bool
        False keeps only non-negativity, for scenes whose brightness varies.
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
        If ``delta`` is below the floor, no pixel is valid, or an option does not apply.

    Warns
    -----
    ConvergenceWarning
        If the converged method ends without its certificate.

    Examples
    --------
    >>> ends = np.array([[1.0, 0.2], [0.5, 0.4], [0.1, 0.9]])
    >>> cube = np.array([[[0.25, 0.75], [1.0, 0.0]]]) @ ends.T
    >>> unmix(cube, ends).abundances.round(6)
    array([[[0.25, 0.75],
            [1.  , 0.  ]]])
    """
    options = checked_options(
        delta, method, prior, sum_to_one, niter=niter, tol=tol, alpha=alpha, sigma=sigma, tau=tau
    )
    from pdlops.hsi.unmixing.problem import Problem

    cube, ends, notes = match(cube, ends)
    entropic, automatic = method == "entropic", options.delta == "auto"
    with quiet_blas():
        scene = reduce_cube(cube, ends.matrix, moments=automatic, peak=entropic, show=show)
        problem = Problem(scene, options)
        variances = problem.noise_variances() if automatic else None
        if entropic:
            step = np.asarray(0.5 / (scene.peak or 1.0) ** 2 if sigma is None else sigma, float)
            tau = checked_tau(ends.matrix, step, tau, options.alpha, diagonal_allowed=delta == 0)
            bound = _entropic_delta(problem, variances, show)
            problem.finish()
            run = EntropicIteration(
                cube,
                ends.matrix,
                sigma=step,
                tau=tau,
                delta=bound,
                alpha=options.alpha,
                scene=scene,
            )
            abundances, verdict = _run_entropic(run, options.niter, show)
        else:
            solution = _solve(problem, variances, options.niter, show)
            abundances, verdict = problem.finish(), judge(solution, options)
        squares = scene.squared_residuals(abundances)

    residual = math.sqrt(scene.total(squares))
    if not entropic:
        bound = options.delta if isinstance(options.delta, float) else max(residual, problem.floor)
        if verdict.status is not Status.CONVERGED:
            warn(verdict.message, ConvergenceWarning)
    if variances is not None:
        noise = math.sqrt(variances.sum() * scene.total(scene.valid))
        notes = notes + model_error_notes(problem.floor, bound, noise, options.sum_to_one)
    squares[~scene.valid] = np.nan
    return Unmixing(
        abundances=abundances,
        names=ends.names,
        delta=bound,
        delta_method=options.delta if isinstance(options.delta, str) else "given",
        floor=problem.floor,
        residual=residual,
        residual_map=np.sqrt(squares),
        noise=None if variances is None else np.sqrt(variances),
        notes=notes + ambiguity_notes(ends.matrix, ends.names, options.sum_to_one),
        **verdict._asdict(),
    )


def _solve(problem: "Problem", variances: np.ndarray | None, most: int, show: bool) -> "Solution":
    delta = problem.options.delta
    if delta == "floor":
        return problem.solve_at_floor()
    if variances is not None:
        with progress_bar(None, "Choosing delta", enabled=show, unit="sweep") as bar:
            weight = problem.best_weight(variances, bar)
    with progress_bar(None, "Unmixing", enabled=show, unit="sweep") as bar:
        if variances is not None:
            return problem.solve_weighted(weight, most, bar)
        return problem.solve_within(float(delta), most, bar)


def _entropic_delta(problem: "Problem", variances: np.ndarray | None, show: bool) -> float:
    delta = problem.options.delta
    if isinstance(delta, str):
        _solve(problem, variances, DEFAULT_NITER["converged"], show)
        return max(problem.residual(), problem.floor)
    # The equality constraint is meant to be infeasible: stopping early regularises.
    if delta:
        problem.check_feasible(delta)
    return delta


def _run_entropic(run: EntropicIteration, steps: int, show: bool) -> tuple[np.ndarray, Verdict]:
    with progress_bar(steps, "Unmixing", enabled=show) as bar:
        while run.niter < steps:
            batch = min(20, steps - run.niter)
            run.advance(batch)
            bar.update(batch)
    return run.abundances(), judge_entropic(steps)
