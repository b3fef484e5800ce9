"""Error bounds for the last iterates of accelerated PDHG."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import wrightomega

from pdlops._arrays import largest, norm
from pdlops._input import checks
from pdlops.solvers.paper.condat_vu import EUCLIDEAN
from pdlops.solvers.paper.entry_points import AcceleratedPDHG
from pdlops.theory.bound import TABULATED, Bound
from pdlops.theory.constants import at_start, noise_constants, step_slack
from pdlops.theory.source import Source


@dataclass(frozen=True, kw_only=True)
class AcceleratedBounds:
    r"""Bounds on the errors of accelerated PDHG, with :math:`A = \Delta_0 / \tau_0`.

    Get the constants from a solver with `of`, or give them.

    References
    ----------
    Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov and equality
    constrained regularization", section 4.

    Examples
    --------
    >>> bounds = AcceleratedBounds(distance=4.0, tau=1.0, beta=1.0, gamma=1.5, delta=0.0)
    >>> bounds.primal(1), bounds.primal.best_n
    (1.0, inf)
    """

    distance: float
    r""":math:`\Delta_0 = \|v^\dagger - v^0\|^2 / \sigma_0 + \|x^\dagger - x^0\|^2 / \tau_0`."""
    tau: float
    r"""The first primal step :math:`\tau_0`."""
    beta: float
    r""":math:`\beta = \sigma_0 \tau_0 / (1 - \sigma_0 \tau_0 \|K\|^2)`."""
    gamma: float
    """The modulus of strong convexity of R."""
    delta: float
    """The noise level."""
    C: float = 1.0
    """1 for the equality constraint and 2 for the Morozov constraint."""

    def __post_init__(self) -> None:
        for name in ("distance", "tau", "beta", "gamma", "delta", "C"):
            checks.number(getattr(self, name), name, positive=name not in ("distance", "delta"))

    @classmethod
    def of(cls, solver: AcceleratedPDHG, source: Source) -> Self:
        r"""Read the constants from a solver that has been set up and has not yet run.

        :math:`\delta` is :math:`\|y - K x^\dagger\|`, or the ball's radius if that is greater.
        """
        distances = at_start(solver, source, AcceleratedPDHG)
        iteration = solver._iteration
        problem, tau, sigma = iteration.problem, iteration.tau, iteration.sigma
        dx, dv = distances._x - iteration.x, distances._v - iteration.duals[0]
        slack = step_slack(problem, tau, sigma, EUCLIDEAN, EUCLIDEAN)
        delta, C = noise_constants(distances)
        return cls(
            distance=norm(dv / sigma**0.5) ** 2 + norm(dx) ** 2 / tau,
            tau=tau,
            beta=tau * largest(sigma) / slack,
            gamma=problem.primal.strong_convexity,
            delta=delta,
            C=C,
        )

    @property
    def dual(self) -> Bound:
        r"""The bound on :math:`\|v^n - v^\dagger\|`, which never falls.

        .. math:: V_n = 2 C \delta \beta \sum_{k=1}^n 1 / \tau_{k-1} + \sqrt{\beta A}
        """
        return Bound(lambda n: self._drift * self._inverse_steps(n)[1] + self._dual_start)

    @property
    def primal(self) -> Bound:
        r"""The bound on :math:`\|x^n - x^\dagger\|^2`, with :math:`V_k` from `dual`.

        .. math:: \tau_n^2 \Big(A + 2 C \delta \sum_{k=1}^n V_k / \tau_{k-1}\Big)
        """

        def formula(n: NDArray) -> NDArray:
            last, total, squares = self._inverse_steps(n)
            weighted = self._drift * (total**2 + squares) / 2 + self._dual_start * total
            return (self.distance / self.tau + 2 * self.C * self.delta * weighted) / last**2

        return Bound(formula)

    @property
    def asymptotic(self) -> Bound:
        r"""What `primal` approaches for large n. It is an estimate, which errors can exceed.

        .. math:: A / (\gamma n)^2 + C \delta \sqrt{\beta A} / \gamma + C^2 \beta \delta^2 n^2 / 2
        """
        noise = self.C * self.delta
        falling, rising = self.distance / self.tau / self.gamma**2, noise**2 * self.beta / 2
        plateau = noise * self._dual_start / self.gamma
        return Bound(lambda n: falling / n**2 + plateau + rising * n**2)

    @property
    def _drift(self) -> float:
        return 2 * self.C * self.delta * self.beta

    @property
    def _dual_start(self) -> float:
        return math.sqrt(self.beta * self.distance / self.tau)

    @cached_property
    def _table(self) -> NDArray:
        """Rows s_n, sum of s_k and sum of s_k^2 over k < n, for s_k = 1 / (gamma tau_k)."""
        values = [1 / (self.gamma * self.tau)]
        for _ in range(TABULATED):
            values.append(math.sqrt(values[-1] * (values[-1] + 2)))
        earlier = np.array([0.0, *values[:-1]])
        return np.array([values, earlier.cumsum(), (earlier**2).cumsum()])

    def _inverse_steps(self, n: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return 1 / tau_n, and the sums of 1 / tau_k and of its square over k < n."""
        head = np.minimum(n, TABULATED)
        last, total, squares = self._table[:, head.astype(int)]
        # Beyond the table, s + log(s) / 2 grows by 1 + O(s^-3) a step, s^2 by 2 s exactly, and
        # s^3 by 3 s^2 + 3 s / 2 - 1 / 2 + O(1 / s).
        far, start = n > head, self._table[0, -1]
        more = n[far] - TABULATED
        end = wrightomega(2 * (start + more) + math.log(2 * start)) / 2
        rise = more - np.log(end / start) / 2
        added = rise * (end + start) / 2
        last[far] = end
        total[far] += added
        squares[far] += (rise * (end**2 + end * start + start**2) - 1.5 * added + more / 2) / 3
        return self.gamma * last, self.gamma * total, self.gamma**2 * squares
