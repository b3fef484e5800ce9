"""The solver that needs no tuning."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from pdlops._input.protocols import DataLike, FunctionalLike
from pdlops.solvers.driver.loop import Operators, Regularizer, Start, solve_with
from pdlops.solvers.methods.plan import METHODS
from pdlops.solvers.restarted import DEFAULT_NITER, RestartedPDHG
from pdlops.solvers.result import Result


class Automatic(RestartedPDHG):
    """Goes through all the methods that apply."""

    _name = "solve"
    _methods = METHODS


def solve(
    Op: Operators,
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
    callbacks: Sequence[Any] | None = None,
    show: bool | None = None,
) -> Result:
    r"""Solve :math:`\min R(x) + G(x)` subject to :math:`\|K x - y\| \le \delta`, or say why not.

    The status is "converged" only when the relative violation of the constraint, duality gap and
    optimality residuals are all within ``tol``. Otherwise the best iterate found is returned, with
    a `ConvergenceWarning`; that holds after Ctrl-C too. Units do not matter.

    The general method is `RestartedPDHG`, with a preconditioner fitted to the operator. Some
    problems have a quicker one, whose answer must pass the same test: a quadratic surrogate for
    total variation and its relatives, a separable one for counts, active sets for an l1 norm,
    Krylov methods for quadratics, and an interior-point method if they are small and hard.
    ``Result.method`` says what ran.

    Parameters
    ----------
    Op : operator, or dict of operators
        K: a PyLops or SciPy operator, a dense or sparse matrix, or any object with ``shape``,
        ``matvec`` and ``rmatvec``. A dictionary names several unknowns, and K x is then the sum of
        ``Op[name] @ x[name]``.
    y : array
        The data, flat or shaped like ``Op.dimsd``. One more axis at the end holds several
        right-hand sides, and x gets that axis too. Masked samples of a masked array do not count.
    reg : Functional, dict of them, or None
        R, such as ``L1()``, ``TV(dims) + Box(0, 1)``, ``TV(dims).around(background)`` or
        ``L1() @ Wavelet``. With several unknowns, a dictionary with keys of ``Op``.
    delta : float, "auto" or "tuned"
        The norm of the noise in y; 0 asks for :math:`K x = y`; if that is out of reach, the run
        ends with the reason "ill-posed" and the solution for a small delta. "auto" estimates the
        norm, or raises ValueError if it cannot. "tuned" picks the delta of least estimated error,
        which takes several rough solves. It may come with ``noise_std`` or ``noise``, whose level
        it corrects if the data contradict it, or with a `KLBall` or `L1Ball` that has no radius.
        Both words warn if the data show outliers, wrong edges or correlated noise.
    noise_std : float or array, optional
        Instead of delta, the standard deviation s of the noise in each of the m valid samples:
        :math:`\delta = s \sqrt{m}`. With an array the constraint is
        :math:`\|(K x - y) / s\| \le \sqrt{m}`. If chance has made that too small for this draw
        of the noise, delta is raised within what s allows, and ``Result.message`` says so.
    noise : array, optional
        Instead of ``noise_std``, a record of the noise alone, with the axes of y and any lengths.
        If it is coloured, delta bounds the residual after whitening by its spectrum.
    fidelity : Functional, optional
        Instead of delta, a constraint or penalty on :math:`K x - y`, such as ``LinfBall(r)``.
    valid : array of bool, optional
        False at the samples that do not count; what they hold, NaN included, changes nothing. It is
        flat, shaped like y, or broadcasts to it.
    smooth : Functional or dict of them, optional
        G, which enters through its gradient.
    tol : float, optional
        Relative tolerance: 1e-6 by default, and 1e-4 in single precision.
    niter : int
        Most steps to take.
    max_time : float, optional
        Most seconds to take, set-up included. A few products later the run ends, with the status
        "max_iterations" and the reason "time".
    precondition : "auto" or bool
        "auto" and True fit the method and its steps to the operator. False takes plain steps.
    x0 : array or dict of arrays, optional
        Primal start, flat or shaped like ``Op.dims``. By default zero, or the background of a term.
    v0 : array or Result, optional
        Dual start. An earlier result also supplies the duals of a split regularizer, and the vector
        field of `TGV`.
    checkpoint : path, optional
        File that the whole state is saved to, at intervals, on Ctrl-C and at the end. If it exists
        the run goes on from it, and ``niter`` counts the steps of both runs.
    checkpoint_every : float
        Seconds between saves.
    check_adjoint : bool
        Whether to dot-test the operators first, which takes two products. Without it, a functional
        of your own that fails its test gives a warning and not an error.
    callbacks : list of pylops.optimization.callback.Callbacks, optional
        Called as in PyLops' own solvers.
    show : bool, optional
        By default a run that passes two seconds shows a progress bar, in a terminal or notebook
        only. True shows it at once and prints a summary; False shows nothing.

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
    return solve_with(Automatic, **locals())
