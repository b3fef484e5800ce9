"""What a run returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, flattened
from pdlops.solvers.status import Status


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of a run. Solvers make it; users only read it.

    Look at ``converged`` first. If it is false, ``message`` says why and what to do.

    It also unpacks and indexes as the results of PyLops' ``cg`` and ``fista`` do:
    ``x, niter, cost = r``. That x is flat, and ``cost`` is ``||Op x - y||`` at the start and after
    each step. So `solve` can be passed to a routine of PyLops as its ``solver``.

    Attributes
    ----------
    x : array
        The solution, shaped like ``Op.dims``. With several unknowns, all of them in one flat array.
    parts : dict or None
        With several unknowns, each one under its name, shaped like its operator's ``dims``.
    status : Status
        Why the run ended.
    reason : str or None
        With the status "max_iterations": "steps" or "time" if those ran out, "precision" if
        rounding allows no better, "stalled" if the misfit has stopped falling above delta, and
        "ill-posed" if delta = 0 is out of reach, so that x solves the problem for ``misfit``.
        With "diverged", it is "error" for a problem of `solve_each` that raised one.
    message : str
        The same in a sentence, with what to do next.
    method : str
        What ran, with its preconditioner, in words.
    residual : float
        ``||Op x - y||`` over the valid samples; with the status "infeasible", the smallest found.
    misfit : float or None
        The left side of the constraint, in the units of ``delta``: the weighted residual, or the
        divergence for `KLBall`. None if the fidelity is not a ball.
    gap : float
        The duality gap relative to the objective: how far that may be above its minimum. NaN where
        it cannot be had, as for an unfinished run without a proven bound.
    gap_is_bound : bool
        Whether ``gap`` is a proven bound; if not, it is an estimate.
    delta : float or None
        The bound of the constraint, or None if the fidelity is not a ball.
    delta_method : str or None
        Where delta came from: "given" or "noise_std"; for "auto", "range", "differences" or "fit";
        for "tuned", "gcv", "sure" or "held-out".
    noise_std : float, array or None
        The standard deviation of the noise in one sample, as given or estimated; None if neither.
    weight : float or None
        The w for which x also minimizes ``||Op x - y||^2 / 2 + w (R(x) + G(x))``, to compare with
        other tools. The residual is weighted as in the constraint. None where there is none: for
        an equality, another fidelity, or a constraint that does not bind or is not met.
    niter : int
        Steps taken.
    chosen_iter : int
        The step that ``x`` comes from: the last, unless an earlier one was better.
    nmatvec : int
        Products with ``Op`` plus products with its adjoint, set-up included.
    history : dict of arrays
        ``"residual"`` has entry k - 1 for step k. The other keys depend on the solver.
    v : array
        The dual variable of the fidelity, shaped like ``Op.dimsd``. To go on from this result,
        pass ``x0=r.x, v0=r``.
    x_avg, v_avg : array
        The means of the iterates from step 1 on. For `solve`, copies of ``x`` and ``v``.
    tau : float
        The primal step size: the first one where steps shrink, the last where they adapt, or NaN.
    sigma : float or array
        The dual step size of the fidelity, likewise.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> r = pdlops.solve(np.eye(2), [3.0, 0.0], pdlops.L1(), delta=1.0)
    >>> r.converged, r.x.round(4), round(r.residual, 4)
    (True, array([2., 0.]), 1.0)
    >>> x, niter, cost = r
    >>> float(cost[0]), len(cost) == niter + 1
    (3.0, True)
    """

    x: Array
    parts: dict[str, Array] | None = None
    status: Status
    reason: str | None = None
    message: str
    method: str
    residual: float
    misfit: float | None = None
    gap: float
    gap_is_bound: bool
    delta: float | None
    delta_method: str | None
    noise_std: float | Array | None = None
    weight: float | None = None
    niter: int
    chosen_iter: int
    nmatvec: int
    history: dict[str, NDArray]
    v: Array
    x_avg: Array
    v_avg: Array
    tau: float
    sigma: float | Array
    _duals: tuple[Array, ...]
    _hidden: Array = None
    _shapes: dict[str | None, tuple[int, ...]] = field(default_factory=dict)
    _trials: tuple[Any, ...] = ()
    _objective: float = math.nan
    _first_residual: float = math.nan

    @property
    def converged(self) -> bool:
        """Whether x is certified to solve the problem to the tolerance."""
        return self.status == Status.CONVERGED

    def __getitem__(self, index: int | slice) -> Any:
        # This is enough for unpacking. With __iter__ or __len__, NumPy, pandas and tests for
        # Iterable would take a result for a list of three.
        x = self.x if self.x.ndim == 1 else flattened(self.x)
        return (x, self.niter, np.r_[self._first_residual, self.history["residual"]])[index]

    def __repr__(self) -> str:
        delta = "" if self.delta is None else f", delta={self.delta:.6g}"
        return (
            f"Result(status='{self.status}', niter={self.niter}, "
            f"residual={self.residual:.6g}{delta}, gap={self.gap:.1e})"
        )


def hidden_state(start: Any) -> tuple[tuple[Array, ...], Array]:
    """Return the duals that a ``v0`` holds, and if it is a result the hidden parts of its x."""
    if isinstance(start, Result):
        return start._duals, start._hidden  # noqa: SLF001
    return () if start is None else (start,), None


def with_arrays(result: Result, x: Array, v: Array, parts: dict[str, Array] | None) -> Result:
    """Return a result of `solve` with these as its only large arrays; None holds their place."""
    return replace(
        result,
        x=x,
        v=v,
        parts=parts,
        x_avg=None if x is None else x + 0,
        v_avg=None if v is None else v + 0,
        _duals=() if v is None else (v + 0,),
        _hidden=None,
    )


def shape_for_figures(result: Result, name: str | None) -> tuple[int, ...]:
    """Return the shape in which the regularizer reads an unknown, or () if it has none."""
    return result._shapes.get(name, ())  # noqa: SLF001
