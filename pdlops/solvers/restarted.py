"""The solver that needs no tuning, and the front door to it."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from pdlops import _checks
from pdlops._arrays import Array
from pdlops.solvers.halpern import HalpernIteration
from pdlops.solvers.iteration import Iteration
from pdlops.solvers.l1 import l1_method
from pdlops.solvers.loop import PrimalDualSolver
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result

_DEFAULT_NITER = 50_000
_DOUBLE_TOL, _SINGLE_TOL = 1e-6, 1e-4


class RestartedPDHG(PrimalDualSolver):
    r"""Reflected Halpern PDHG with restarts and self-balancing steps, as a PyLops solver.

    With T one Condat-Vu step on :math:`z = (x, v)`, it iterates

    .. math:: z^{k+1} = \frac{k+1}{k+2} (2 T z^k - z^k) + \frac{1}{k+2} z^0

    and starts afresh from :math:`T z^k` once :math:`\|T z^k - z^k\|` has fallen enough. At each
    restart the ratio of each dual step to the primal step moves towards the ratio of the distances
    that the two variables have travelled. A smooth term lowers the reflection from 2 towards 3/2.
    """

    _seeks_solution = True

    def setup(
        self,
        y: Array,
        reg: Any,
        *,
        delta: float | Literal["auto"] = 0.0,
        noise_std: float | Array | None = None,
        fidelity: Any = None,
        smooth: Any = None,
        tol: float | None = None,
        niter: int = _DEFAULT_NITER,
        x0: Array | None = None,
        v0: Array | Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        check_adjoint: bool = True,
        show: bool = False,
    ) -> Array:
        """Check the problem and return the starting x. See `solve`."""
        tol = None if tol is None else _checks.number(tol, "tol", positive=True)
        problem = self._pose(y, reg, smooth, fidelity, delta, noise_std, check_adjoint)
        if tol is None:
            tol = _DOUBLE_TOL if problem.rounding < 1e-10 else _SINGLE_TOL
        iteration = self._method(problem, *problem.start(x0, v0), tol)
        return self._begin(iteration, niter, None, checkpoint, checkpoint_every, show)

    def _method(self, problem: Problem, x: Array, duals: list[Array], tol: float) -> Iteration:
        return HalpernIteration(problem, x, duals, tol)


class _Automatic(RestartedPDHG):
    """Restarted PDHG, after a quicker method for the problems that have one."""

    _name = "solve"

    def _method(self, problem: Problem, x: Array, duals: list[Array], tol: float) -> Iteration:
        return (l1_method(problem) or HalpernIteration)(problem, x, duals, tol)


def solve(
    Op: Any,
    y: Array,
    reg: Any,
    *,
    delta: float | Literal["auto"] = 0.0,
    noise_std: float | Array | None = None,
    fidelity: Any = None,
    smooth: Any = None,
    tol: float | None = None,
    niter: int = _DEFAULT_NITER,
    x0: Array | None = None,
    v0: Array | Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    check_adjoint: bool = True,
    callbacks: Sequence[Any] | None = None,
    show: bool = False,
) -> Result:
    r"""Solve :math:`\min R(x) + G(x)` subject to :math:`\|K x - y\| \le \delta`, or say why not.

    The status is "converged" only when the relative violation of the constraint, duality gap and
    optimality residuals are all within ``tol``. Otherwise the best iterate found is returned, with
    a `ConvergenceWarning`; that holds after Ctrl-C too. Units do not matter.

    The method is `RestartedPDHG`. For a plain l1 norm a quicker one goes first (active sets on a
    stored matrix, else spectral shrinkage), and its answer stands only if the gap confirms it.

    Parameters
    ----------
    Op : operator
        K: a PyLops or SciPy operator, a dense or sparse matrix, or any object with ``shape``,
        ``matvec`` and ``rmatvec``.
    y : array
        The data, flat or shaped like ``Op.dimsd``.
    reg : Functional or None
        R, such as ``L1()``, ``TV(dims) + Box(0, 1)`` or ``L1() @ Wavelet``.
    delta : float or "auto"
        The norm of the noise in y; 0 asks for :math:`K x = y`. "auto" estimates it, or raises
        ValueError if it cannot.
    noise_std : float or array, optional
        Instead of delta, the standard deviation s of the noise in each of the m samples:
        :math:`\delta = s \sqrt{m}`. With an array the constraint is
        :math:`\|(K x - y) / s\| \le \sqrt{m}`.
    fidelity : Functional, optional
        Instead of delta, a constraint or penalty on :math:`K x - y`, such as ``LinfBall(r)``.
    smooth : Functional, optional
        G, which enters through its gradient.
    tol : float, optional
        Relative tolerance: 1e-6 by default, and 1e-4 in single precision.
    niter : int
        Most steps to take.
    x0 : array, optional
        Primal start, flat or shaped like ``Op.dims``.
    v0 : array or Result, optional
        Dual start. An earlier result also supplies the duals of a split regularizer.
    checkpoint : path, optional
        File that the whole state is saved to, at intervals, on Ctrl-C and at the end. If it exists
        the run goes on from it, and ``niter`` counts the steps of both runs.
    checkpoint_every : float
        Seconds between saves.
    check_adjoint : bool
        Whether to dot-test the operators first, which takes four products.
    callbacks : list of pylops.optimization.callback.Callbacks, optional
        Called as in PyLops' own solvers.
    show : bool
        Whether to print a summary, and a progress bar in a terminal or notebook.

    Returns
    -------
    Result
        Its history has ``"residual"`` for every step, and ``"infeasibility"``, ``"gap"`` and
        ``"optimality"`` for the steps in ``"checked_at"``.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.solve(np.eye(2), [3.0, 0.0], pdlops.L1(), delta=1.0)
    >>> r.converged, r.x.round(4)
    (True, array([2., 0.]))
    """
    options = dict(locals())
    return _Automatic(options.pop("Op"), options.pop("callbacks")).solve(**options)
