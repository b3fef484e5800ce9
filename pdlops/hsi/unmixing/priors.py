"""Iterations for the penalised problem ``misfit / 2 + weight * prior``, one class a prior."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pdlops._runtime.threads import run_together
from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.kernels import total_variation
from pdlops.hsi.unmixing.regions import Regions
from pdlops.hsi.unmixing.weight import Feedback, Secant, Target


class Assessment(NamedTuple):
    """How good the present abundances are, in the grid's units."""

    misfit: float
    prior: float
    gap: float
    """An upper bound on how far the penalised objective is above its minimum."""


class PenalisedFit(Protocol):
    """What the search for the weight needs of an iteration."""

    grid: Grid
    weight: float
    order: int
    """The gap falls as the error to this power."""

    def set_weight(self, weight: float) -> None: ...

    def weight_rule(self, target: Target) -> Secant | Feedback:
        """The way of finding the weight that suits this iteration."""

    def relax(self, niter: int) -> int:
        """Take enough sweeps for visible progress, but at most ``niter``; return their number."""

    def assess(self, miss: float = 0.0) -> Assessment:
        """Measure, and tune the iteration; ``miss`` is the gap due to a weight not yet found."""

    def greatest_fall(self, distance: float) -> float:
        """The largest share of the prior that moving u this far can remove; ``||grad||^2 < 8``."""


class SmoothFit:
    """Projected block over-relaxation for the prior ``||grad u||^2 / 2``.

    The best relaxation depends on how far smoothing reaches, which the mask and the active
    constraints limit. So it starts cautious and grows whenever the gap falls more slowly than
    Young's theory predicts.
    """

    order = 2

    def __init__(self, grid: Grid) -> None:
        self.grid, self._regions, self._damping = grid, Regions(grid), 0.03
        self._least_damping = (math.pi / (grid.longest_side + 2)) ** 2 / 8
        self.weight, self._sweeps, self._first_gap = 0.0, 0, math.nan

    def set_weight(self, weight: float) -> None:
        if weight != self.weight:
            self.weight = weight
            self._restart()

    def weight_rule(self, target: Target) -> Secant:
        return Secant(target)

    def relax(self, niter: int) -> int:
        count = min(niter, max(2, math.ceil(2 / self._rate)))
        for _ in range(count):
            self.grid.sweep(self.grid.linear, self.weight, self._metric)
        if self.grid.curvatures[0] < self.weight * self._damping:
            self._regions.shift()
        self._sweeps += count
        return count

    def assess(self, miss: float = 0.0) -> Assessment:
        misfit, roughness = self.grid.measure()
        gap = self.grid.gap(self.grid.linear, self.weight)
        self._adapt(gap)
        return Assessment(misfit, roughness / 2, gap)

    def greatest_fall(self, distance: float) -> float:
        roughness = self.grid.measure()[1]
        return min(2 * distance * math.sqrt(8 / roughness), 1.0) if roughness else 0.0

    @property
    def _rate(self) -> float:
        """The fall of log(error) in a sweep, if the damping is right."""
        return math.sqrt(8 * self._damping + 2 * self.grid.curvatures[0] / self.weight)

    def _adapt(self, gap: float) -> None:
        if not self._sweeps:
            return
        too_slow = gap > self._first_gap * math.exp(-0.7 * self._rate * self._sweeps)
        self._sweeps, self._first_gap = 0, gap
        if too_slow and self._damping > self._least_damping:
            self._damping = max(self._damping / 3, self._least_damping)
            self._restart()

    def _restart(self) -> None:
        self._metric = self.grid.metric(self.weight, self._damping)
        self._sweeps, self._first_gap = 0, math.nan


class TotalVariationFit:
    """Relaxed ADMM for the prior ``sum over classes and pixels of |grad u|``.

    The u-step is a smooth problem, and gets one Gauss-Seidel sweep. The gap has a part from that
    step and one from the differences; ADMM's penalty moves, ever more rarely, to keep them alike.
    """

    order = 1
    # With so inexact a u-step, relaxing ADMM much further, or the sweep too, makes it diverge.
    _RELAXATION = 1.5

    def __init__(self, grid: Grid) -> None:
        self.grid, self.weight, self._coupling = grid, 0.0, 0.0
        self._regions = Regions(grid)
        self._field = np.zeros((2, *grid.u.shape))
        self._linear = np.zeros_like(grid.u)
        self._above = np.zeros((len(grid.strips), *grid.u.shape[1:]))
        self._penalty = 15 / (grid.mass() / grid.pixels or 1.0)
        self._steps = self._next_balance = 0

    def set_weight(self, weight: float) -> None:
        self.weight = weight
        # A metric serves for a range of couplings, and a new one has to fill its tables again.
        if not 0.9 * self._coupling < weight * self._penalty < 1.1 * self._coupling:
            self._coupling = weight * self._penalty
            self._metric = self.grid.metric(self._coupling, damping=1.0)

    def weight_rule(self, target: Target) -> Feedback:
        return Feedback(target)

    def relax(self, niter: int) -> int:
        coupling = self.weight * self._penalty
        count, relaxation = min(niter, 20), self._RELAXATION
        for _ in range(count):
            self._update_field(1 - relaxation, relaxation, relaxation * self._penalty)
            self._set_linear(2.0, -1.0)
            self.grid.sweep(self._linear, coupling, self._metric)
        if self.grid.curvatures[0] < coupling:
            self._regions.shift()
        self._steps += count
        return count

    def assess(self, miss: float = 0.0) -> Assessment:
        variation, slack = self._update_field(measure=True)
        self._set_linear(1.0, 0.0)
        of_pixels, of_edges = self.grid.gap(self._linear, 0.0), self.weight * abs(slack)
        # A large penalty makes u answer the weight late, and then the search for it swings.
        self._balance(max(of_pixels, min(0.1 * miss, of_edges)), of_edges)
        return Assessment(self.grid.measure()[0], variation, of_pixels + of_edges)

    def greatest_fall(self, distance: float) -> float:
        variation, entries = self._update_field(measure=True)[0], self.grid.pixels * self.grid.n
        return min(distance * math.sqrt(8 * entries) / variation, 1.0) if variation else 0.0

    def _balance(self, of_pixels: float, of_edges: float) -> None:
        if self._steps < self._next_balance or of_pixels / 5 <= of_edges <= 5 * of_pixels:
            return
        factor = 1.6 if of_edges > of_pixels else 1 / 1.6
        self._update_field(factor, 1 - factor)  # p = q + penalty z, and q and z are to stay
        self._penalty *= factor
        self._next_balance = int(1.2 * self._steps)
        self.set_weight(self.weight)

    def _update_field(
        self,
        of_field: float = 0.0,
        of_dual: float = 0.0,
        of_gradient: float = 0.0,
        *,
        measure: bool = False,
    ) -> list[float]:
        grid = self.grid
        sums = np.zeros((len(grid.u) if measure else 0, 2))
        shared = grid.u, grid.degree, self._field, (of_field, of_dual, of_gradient), sums
        run_together(total_variation.update_field, [(*strip, *shared) for strip in grid.strips])
        if measure:
            return list(grid.ranks.sum(sums.sum(axis=0)).tolist())
        if grid.ranks.rank:
            # The edges that come down from the previous rank: cheaper to repeat than to send.
            total_variation.update_field(0, 1, *shared)
        return []

    def _set_linear(self, of_dual: float, of_field: float) -> None:
        weights = self.weight * of_dual, self.weight * of_field
        shared = self._field, *weights, self.grid.linear, self._linear
        own = zip(self.grid.strips, self._above, strict=True)
        run_together(total_variation.add_divergence, [(*strip, *shared, row) for strip, row in own])


PRIORS: dict[str, Callable[[Grid], PenalisedFit]] = {"smooth": SmoothFit, "tv": TotalVariationFit}
