"""The accelerated primal-dual hybrid gradient method."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from pdlops._arrays import Array
from pdlops._input.protocols import DataLike, FunctionalLike
from pdlops.solvers.driver.loop import Operators, PrimalDualSolver, Regularizer, Start, solve_with
from pdlops.solvers.driver.stopping_rules import StoppingRule
from pdlops.solvers.iterations.accelerated_pdhg import AcceleratedIteration
from pdlops.solvers.iterations.condat_vu import EUCLIDEAN
from pdlops.solvers.iterations.fixed_steps import fixed_steps
from pdlops.solvers.options import Options
from pdlops.solvers.result import Result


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
