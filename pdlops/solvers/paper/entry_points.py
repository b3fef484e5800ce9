"""The paper's two algorithms as functions, and as PyLops solvers."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from pdlops._arrays import Array
from pdlops._input.protocols import DataLike, FunctionalLike
from pdlops.functionals import interface as ask
from pdlops.functionals.geometries import Conjugate, Geometry
from pdlops.solvers.driver.loop import Operators, PrimalDualSolver, Regularizer, Start, solve_with
from pdlops.solvers.driver.stopping_rules import StoppingRule
from pdlops.solvers.options import Options
from pdlops.solvers.paper.accelerated_pdhg import AcceleratedIteration
from pdlops.solvers.paper.condat_vu import EUCLIDEAN, CondatVuIteration, checked_geometry
from pdlops.solvers.paper.step_sizes import fixed_steps
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result

# Above this many entries a threaded BLAS multiplies faster than the compiled loop.
_SMALL_MATRIX = 2**19


class CondatVu(PrimalDualSolver):
    """`condat_vu` as a PyLops solver.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> solver = pdlops.CondatVu(np.array([[1.0, 2.0]]))
    >>> x = solver.setup([2.0], pdlops.L1())
    >>> for _ in range(200):
    ...     x = solver.step(x)
    >>> x.round(6)
    array([0., 1.])
    """

    def setup(
        self,
        y: DataLike,
        reg: Regularizer,
        *,
        delta: float | Literal["auto", "tuned"] = 0.0,
        noise_std: float | DataLike | None = None,
        fidelity: FunctionalLike | None = None,
        valid: DataLike | None = None,
        smooth: Regularizer = None,
        geometry: Geometry | None = None,
        dual_geometry: Geometry | None = None,
        tau: float | None = None,
        sigma: float | Array | None = None,
        x0: Start = None,
        v0: DataLike | Result | None = None,
        niter: int = 1000,
        max_time: float | None = None,
        stop: StoppingRule | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        check_adjoint: bool = True,
        show: bool | None = None,
    ) -> Array:
        """Check the problem, choose the steps and return the starting x. See `condat_vu`."""
        options = Options.among(locals())
        problem, x, (v, *others) = self._pose(y, reg, options)
        conjugate = Conjugate(problem.data.functional)
        primal = checked_geometry(geometry, problem.primal, problem.domain, "geometry")
        dual = checked_geometry(dual_geometry, conjugate, problem.y, "dual_geometry")
        x = primal.start(problem.primal, x, "x0", x0 is not None)
        duals = [dual.start(conjugate, v, "v0", v0 is not None), *others]
        make = partial(_iteration, problem, tau, sigma, (primal, dual))
        return self._begin(make, problem, x, duals, options)


def _iteration(
    problem: Problem,
    tau: Any,
    sigma: Any,
    geometries: tuple[Geometry, Geometry],
    x: Array,
    duals: list[Array],
) -> CondatVuIteration:
    """Choose the steps and return the quickest form of the method; all give the same iterates."""
    tau, sigma = fixed_steps(problem, tau, sigma, *geometries)
    if geometries != (EUCLIDEAN, EUCLIDEAN) or not _has_kernels(problem, sigma):
        return CondatVuIteration(problem, x, duals, tau, sigma, geometries)
    # Imported here, since it loads numba.
    from pdlops.solvers.paper.compiled import DenseIteration, FusedIteration

    matrix = problem.data.map.matrix
    is_small = matrix is not None and matrix.size <= _SMALL_MATRIX
    return (DenseIteration if is_small else FusedIteration)(problem, x, duals, tau, sigma)


def _has_kernels(problem: Problem, sigma: float | Array) -> bool:
    """Tell whether the Euclidean Condat-Vu step on this problem can be compiled."""
    primal, ball = ask.separable_form(problem.primal), ask.ellipsoid_form(problem.data.functional)
    if primal is None or ball is None or problem.penalties:
        return False
    arrays = problem.domain, problem.y
    is_real = all(type(each) is np.ndarray and each.dtype.char in "fd" for each in arrays)
    return is_real and primal.is_uniform and ball.is_round and isinstance(sigma, float)


def condat_vu(
    Op: Operators,
    y: DataLike,
    reg: Regularizer,
    *,
    delta: float | Literal["auto", "tuned"] = 0.0,
    noise_std: float | DataLike | None = None,
    fidelity: FunctionalLike | None = None,
    valid: DataLike | None = None,
    smooth: Regularizer = None,
    geometry: Geometry | None = None,
    dual_geometry: Geometry | None = None,
    tau: float | None = None,
    sigma: float | Array | None = None,
    x0: Start = None,
    v0: DataLike | Result | None = None,
    niter: int = 1000,
    max_time: float | None = None,
    stop: StoppingRule | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    check_adjoint: bool = True,
    callbacks: Sequence[Any] | None = None,
    show: bool | None = None,
) -> Result:
    r"""Run the Condat-Vu iteration on :math:`\min R(x) + G(x) + H(K x)` for a set number of steps.

    .. math::
        x^{k+1} &= \operatorname{prox}_{\tau R}(x^k - \tau (K^* v^k + \nabla G(x^k))) \\
        v^{k+1} &= \operatorname{prox}_{\sigma H^*}(v^k + \sigma K (2 x^{k+1} - x^k))

    In other geometries each prox becomes a mirror step. The steps must satisfy
    :math:`\tau (\sigma \|K\|^2 + \mu_2 L) < \mu_1 \mu_2`, where L is the Lipschitz constant of
    :math:`\nabla G` and the moduli :math:`\mu` of the geometries are 1 by default. A step costs one
    ``matvec`` and one ``rmatvec``. It never claims convergence; for that use `solve`.

    Parameters
    ----------
    Op, y, reg, delta, noise_std, fidelity, valid, smooth, x0, v0
        As in `solve`. With ``delta=0`` and noisy data, stopping early is what regularizes.
    max_time, checkpoint, checkpoint_every, check_adjoint, callbacks, show
        As in `solve`.
    geometry, dual_geometry : Geometry, optional
        Distances for the steps in x and in v; Euclidean by default.
    tau : float, optional
        Primal step. One left out is chosen to fit; without G both are :math:`0.9 / \|K\|`.
    sigma : float or array, optional
        Dual step: one, or one per sample (for `Endmember` also one per band).
    niter : int
        Steps to take.
    stop : APriori, Discrepancy or HeldOut, optional
        Rule that ends the run sooner.

    Returns
    -------
    Result
        Its history has ``"residual"`` and ``"residual_avg"``.

    References
    ----------
    Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov and equality
    constrained regularization".

    Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian,
    proximable and linear composite terms", Journal of Optimization Theory and Applications 158,
    2013.

    Vu, "A splitting algorithm for dual monotone inclusions involving cocoercive operators",
    Advances in Computational Mathematics 38, 2013.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.condat_vu(np.array([[1.0, 2.0]]), [2.0], pdlops.L1(), niter=200)
    >>> r.x.round(6)
    array([0., 1.])
    """
    return solve_with(CondatVu, **locals())


class AcceleratedPDHG(PrimalDualSolver):
    """`accelerated_pdhg` as a PyLops solver.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> solver = pdlops.AcceleratedPDHG(np.array([[1.0, 1.0]]))
    >>> solver.run(solver.setup([2.0], pdlops.ElasticNet(10.0))).round(3)
    array([1., 1.])
    """

    def setup(
        self,
        y: DataLike,
        reg: Regularizer,
        *,
        delta: float | Literal["auto", "tuned"] = 0.0,
        noise_std: float | DataLike | None = None,
        fidelity: FunctionalLike | None = None,
        valid: DataLike | None = None,
        tau: float | None = None,
        sigma: float | Array | None = None,
        x0: Start = None,
        v0: DataLike | Result | None = None,
        niter: int = 1000,
        max_time: float | None = None,
        stop: StoppingRule | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        check_adjoint: bool = True,
        show: bool | None = None,
    ) -> Array:
        """Check the problem, choose the steps and return the starting x. See `accelerated_pdhg`."""
        options = Options.among(locals())
        problem, x, duals = self._pose(y, reg, options)
        if not problem.primal.strong_convexity > 0:
            raise ValueError(
                f"Acceleration needs a strongly convex regularizer, but the prox of {reg!r} has "
                "gamma = 0. Use pdlops.ElasticNet(gamma) or add pdlops.SquaredL2(), or call "
                "pdlops.condat_vu or pdlops.solve."
            )

        def make(x: Array, duals: list[Array]) -> AcceleratedIteration:
            steps = fixed_steps(problem, tau, sigma, EUCLIDEAN, EUCLIDEAN)
            return AcceleratedIteration(problem, x, duals, *steps)

        return self._begin(make, problem, x, duals, options)


def accelerated_pdhg(
    Op: Operators,
    y: DataLike,
    reg: Regularizer,
    *,
    delta: float | Literal["auto", "tuned"] = 0.0,
    noise_std: float | DataLike | None = None,
    fidelity: FunctionalLike | None = None,
    valid: DataLike | None = None,
    tau: float | None = None,
    sigma: float | Array | None = None,
    x0: Start = None,
    v0: DataLike | Result | None = None,
    niter: int = 1000,
    max_time: float | None = None,
    stop: StoppingRule | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    check_adjoint: bool = True,
    callbacks: Sequence[Any] | None = None,
    show: bool | None = None,
) -> Result:
    r"""Run accelerated PDHG on :math:`\min R(x) + H(K x)`, for a strongly convex R.

    .. math::
        v^{k+1} &= \operatorname{prox}_{\sigma_k H^*}(v^k + \sigma_k K \tilde x^k) \\
        x^{k+1} &= \operatorname{prox}_{\tau_k R}(x^k - \tau_k K^* v^{k+1}) \\
        \theta_k &= (1 + 2 \gamma \tau_k)^{-1/2}, \quad \tau_{k+1} = \theta_k \tau_k, \quad
        \sigma_{k+1} = \sigma_k / \theta_k \\
        \tilde x^{k+1} &= x^{k+1} + \theta_k (x^{k+1} - x^k)

    Here :math:`\gamma` is ``reg.strong_convexity``, and the first steps must satisfy
    :math:`\tau_0 \sigma_0 \|K\|^2 < 1`. Parameters and result are those of `condat_vu`.

    References
    ----------
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging", Journal of Mathematical Imaging and Vision 40, 2011; Algorithm 2.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.accelerated_pdhg(np.array([[1.0, 1.0]]), [2.0], pdlops.ElasticNet(10.0))
    >>> r.x.round(3)
    array([1., 1.])
    """
    return solve_with(AcceleratedPDHG, **locals())
