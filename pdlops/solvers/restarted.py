"""Restarted PDHG as a PyLops solver."""

import os
from typing import ClassVar, Literal

import numpy as np

from pdlops._arrays import Array
from pdlops._input import checks
from pdlops._input.protocols import DataLike, FunctionalLike
from pdlops.solvers.driver.loop import PrimalDualSolver, Regularizer, Start
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.methods.pdhg import RestartedIteration
from pdlops.solvers.options import Options
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result

DEFAULT_NITER = 50_000
_DOUBLE_TOL, _SINGLE_TOL = 1e-6, 1e-4


def default_tol(problem: Problem) -> float:
    return _SINGLE_TOL if problem.is_single_precision else _DOUBLE_TOL


class RestartedPDHG(PrimalDualSolver):
    r"""Preconditioned PDHG with restarts and self-balancing steps, as a PyLops solver.

    With T one primal-dual step on :math:`z = (x, v)`, it iterates

    .. math:: z^{k+1} = \frac{k+1}{k+2} (2 T z^k - z^k) + \frac{1}{k+2} z^0

    and starts afresh from :math:`T z^k` once :math:`\|T z^k - z^k\|` has fallen enough. On images
    a spectral preconditioner makes the anchor :math:`z^0` needless, and T is over-relaxed instead.
    At each restart every dual step moves towards the ratio of the distances that its dual and its
    argument have travelled. Unlike `solve`, it never changes to another method.

    References
    ----------
    Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> solver = pdlops.RestartedPDHG(np.eye(2))
    >>> x = solver.run(solver.setup([3.0, 0.0], pdlops.L1(), delta=1.0))
    >>> solver.result().converged, x.round(4)
    (True, array([2., 0.]))
    """

    _seeks_solution = True
    _history_keys = ("checked_at", "infeasibility", "gap", "optimality")
    _methods: ClassVar[tuple[type[CertifiedIteration], ...]] = (RestartedIteration,)

    def setup(
        self,
        y: DataLike,
        reg: Regularizer,
        *,
        delta: float | Literal["auto", "tuned"] = 0.0,
        noise_std: float | DataLike | None = None,
        noise: DataLike | None = None,
        fidelity: FunctionalLike | None = None,
        valid: DataLike | None = None,
        smooth: Regularizer = None,
        tol: float | None = None,
        niter: int = DEFAULT_NITER,
        max_time: float | None = None,
        precondition: bool | Literal["auto"] = "auto",
        x0: Start = None,
        v0: DataLike | Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        check_adjoint: bool = True,
        show: bool | None = None,
    ) -> Array:
        """Check the problem and return the starting x. See `solve`."""
        options = Options.among(locals())
        tol = None if tol is None else checks.number(tol, "tol", positive=True)
        if not (
            isinstance(precondition, bool | np.bool_ | str)
            and precondition in (True, False, "auto")
        ):
            raise ValueError(f'precondition is {precondition!r}; pass "auto", or False for none.')
        problem, x, duals = self._pose(y, reg, options)
        plan = Plan(problem, tol or default_tol(problem), bool(precondition), self._methods)
        return self._begin(plan.begin, problem, x, duals, options)
