"""Error bounds for the averaged iterates of the Condat-Vu algorithm."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import largest
from pdlops._input import checks
from pdlops.solvers.paper.entry_points import CondatVu
from pdlops.theory.bound import TABULATED, Bound
from pdlops.theory.constants import at_start, noise_constants, step_slack
from pdlops.theory.distances import dual_weights
from pdlops.theory.source import Source


@dataclass(frozen=True, kw_only=True)
class CondatVuBounds:
    r"""Bounds on :math:`D_{R+G}(\bar x^n, x^\dagger) + D_{H^*}(\bar v^n, v^\dagger)`.

    Get the constants from a solver with `of`, or give them.

    References
    ----------
    Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov and equality
    constrained regularization", sections 3 and 6.

    Examples
    --------
    >>> bound = CondatVuBounds(distance=50.0, nu=1.0, delta=0.1).hilbert
    >>> bound.best_n, round(bound(71), 3)
    (71, 2.424)
    """

    distance: float
    r"""The distance :math:`D = D_B(w^\dagger, w^0)` at the start."""
    nu: float
    r"""A :math:`\nu` with :math:`D_B(w^\dagger, w) \ge \frac{\nu}{q} \|v^\dagger - v\|^q`."""
    delta: float
    """The noise level."""
    C: float = 1.0
    """1 for the equality constraint and 2 for the Morozov constraint."""

    def __post_init__(self) -> None:
        for name in ("distance", "nu", "delta", "C"):
            checks.number(getattr(self, name), name, positive=name in ("nu", "C"))

    @classmethod
    def of(cls, solver: CondatVu, source: Source) -> Self:
        r"""Read the constants from a solver that has been set up and has not yet run.

        :math:`\nu = \mu_2 / \sigma - \tau \|K\|^2 / (\mu_1 - \tau L)`, the largest that the proofs
        allow, and :math:`\delta` is :math:`\|y - K x^\dagger\|` or the ball's radius if greater.
        """
        distances = at_start(solver, source, CondatVu)
        iteration: Any = solver._iteration
        problem, sigma, (primal, dual) = iteration.problem, iteration.sigma, iteration.geometries
        longest_step = largest(sigma / dual_weights(dual, problem.y))
        slack = step_slack(problem, iteration.tau, sigma, primal, dual)
        delta, C = noise_constants(distances)
        return cls(
            distance=max(distances._D_B(iteration.x, iteration.duals[0]), 0.0),
            nu=slack * dual.modulus / longest_step,
            delta=delta,
            C=C,
        )

    @property
    def hilbert(self) -> Bound:
        r""":math:`D / n + C^2 \delta^2 (n + 1) / \nu + C \delta \sqrt{2 D / \nu}`.

        Its proof asks of B only what `nu` states for q = 2, so it holds in every geometry.
        """
        noise = self.C * self.delta
        plateau = noise * math.sqrt(2 * self.distance / self.nu)
        return Bound(lambda n: self.distance / n + noise**2 / self.nu * (n + 1) + plateau)

    def banach(self, p: float = 2.0) -> Bound:
        r"""Return the bound for Banach spaces, where :math:`1/p + 1/q = 1`.

        .. math::
            \frac{D}{n} + (C \delta)^p (q / \nu)^{p-1} \frac{1}{n} \sum_{k=1}^n k^{p-1}
            + C \delta (p q D / \nu)^{1/q}

        The constants from `of` belong to p = 2, as does every `pdlops.Geometry`, `LpGeometry` too.
        """
        if not checks.number(p, "p") > 1:
            raise ValueError(f"p is {p:g}; pass an exponent above 1.")
        q, noise = p / (p - 1), self.C * self.delta
        growth = noise * (q * noise / self.nu) ** (p - 1)
        plateau = noise * (p * q * self.distance / self.nu) ** (1 / q)

        def formula(n: NDArray) -> NDArray:
            return self.distance / n + plateau + (growth * _mean_power(n, p - 1) if growth else 0)

        return Bound(formula)

    @property
    def entropic(self) -> Bound:
        r""":math:`D / n + 2 C^2 \delta^2 n / \nu + 2 C \delta \sqrt{D / \nu}`.

        The paper prints the last term without its :math:`\delta`, and leaves the constant of the
        second open; C serves.
        """
        noise = self.C * self.delta
        plateau = 2 * noise * math.sqrt(self.distance / self.nu)
        return Bound(lambda n: self.distance / n + 2 * noise**2 / self.nu * n + plateau)


def _mean_power(n: NDArray, power: float) -> NDArray:
    """Return the mean of k^power over k = 1 .. n."""

    def euler_maclaurin(k: NDArray) -> NDArray:
        return k**power * (k / (power + 1) + 1 / 2 + power / (12 * k))

    head = np.minimum(n, TABULATED)
    with np.errstate(over="ignore"):
        sums = np.cumsum(np.arange(1.0, head.max(initial=1) + 1) ** power)[head.astype(int) - 1]
        far = n > head
        sums[far] += euler_maclaurin(n[far]) - euler_maclaurin(head[far])
    return sums / n
