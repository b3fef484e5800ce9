"""A reduced scene with its least residual, and how to solve it for a given or chosen delta."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from pdlops.hsi.unmixing import risk
from pdlops.hsi.unmixing.band_folds import BandFolds
from pdlops.hsi.unmixing.brightness import FreeFit
from pdlops.hsi.unmixing.certificate import EPSILON
from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.least_residual import LeastResidual
from pdlops.hsi.unmixing.morozov import Convergence, approach, solve_constrained, solve_penalised
from pdlops.hsi.unmixing.noise import band_variances
from pdlops.hsi.unmixing.options import UnmixOptions
from pdlops.hsi.unmixing.priors import PRIORS
from pdlops.hsi.unmixing.regions import Regions
from pdlops.hsi.unmixing.scene import ReducedScene
from pdlops.hsi.unmixing.weight import Target

_SAMPLED_PIXELS = 1000


class SceneSolution(NamedTuple):
    """How the abundances that now stand in the grid were found."""

    convergence: Convergence
    kind: Literal["per pixel", "undecided", "flat", "smoothed"]
    """"undecided" is the per-pixel fit, where it misses a delta that may yet be feasible."""


class SceneFit:
    """Holds the per-pixel fit at first; one of the ``solve`` methods then replaces it."""

    def __init__(self, scene: ReducedScene, options: UnmixOptions) -> None:
        self.scene, self.options = scene, options
        self.grid = Grid(scene, options.sum_to_one)
        self.grid.fit_pixels()
        self.least_residual = LeastResidual(self.grid)

    def residual(self) -> float:
        """``||E u - y||`` for the present abundances."""
        return self.least_residual.residual(self.grid.measure()[0])

    def finish(self) -> np.ndarray:
        """Free the grid, and return the abundances with NaN at invalid pixels."""
        padded = self.grid.abundances
        del self.grid
        abundances = padded.copy()
        abundances[~self.scene.valid] = np.nan
        return abundances

    def check_feasible(self, delta: float) -> None:
        """Raise if no abundances come within delta of the data."""
        least = self.least_residual
        if delta < least.value and least.excludes(delta, least.gap(self.grid)):
            raise ValueError(
                f"delta = {delta:.10g} is below the floor {least.value:.10g}, the residual of the "
                "best fit with these endmembers (in the cube's units, over all valid pixels); "
                'give a larger delta, "floor", "auto" or "tuned"'
            )

    def noise_variances(self) -> np.ndarray:
        """The variance of each band's noise. Call it before solving."""
        assert self.scene.moments is not None
        active = np.count_nonzero(self.grid.abundances, axis=(0, 1))[self.grid.distinct]
        fitted = self.scene.total(active) - self.grid.sum_to_one * self.grid.pixels
        least = 0.0 if self.least_residual.is_rounding else self.least_residual.value
        return band_variances(self.scene.moments, self.grid.n, least, int(fitted))

    def fit_without_sum(self) -> FreeFit | None:
        """Fit a sample of the pixels again with brightness left free. Call it before solving."""
        scene, n = self.scene, self.grid.n
        if not self.grid.sum_to_one or self.least_residual.is_rounding:
            return None
        picked, sums = scene.spread_pixels(_SAMPLED_PIXELS), np.zeros(4)
        if count := len(picked[0]):
            coords, outside = scene.coords[picked][None], scene.outside[picked][None]
            sample = ReducedScene(
                scene.basis, scene.factor, coords, outside, np.ones((1, count), bool)
            )
            free = Grid(sample, sum_to_one=False)
            free.fit_pixels()
            both = self.grid.abundances[picked].reshape(1, count, n), free.abundances
            sums[:2] = [sample.squared_residuals(maps).sum() for maps in both]
            sums[2:] = np.square(free.abundances.sum(axis=2) - 1).sum(), count
        with_sum, without, deviation, count = scene.ranks.sum(sums)
        return FreeFit(
            math.sqrt(without / with_sum) if with_sum else 1.0, math.sqrt(deviation / count)
        )

    def solve_each_pixel(self) -> SceneSolution:
        """Keep the per-pixel fit, and certify that its residual is the least."""
        share, certified = self.least_residual.relative_gap(self.least_residual.gap(self.grid))
        return SceneSolution(Convergence(certified, 0, share, not certified), "per pixel")

    def solve_within(self, delta: float, niter: int, bar: Any) -> SceneSolution:
        """Minimise the prior subject to ``||E u - y|| <= delta``."""
        self.check_feasible(delta)
        grid, least = self.grid, self.least_residual
        if not least.is_within(delta):
            return SceneSolution(Convergence(False, 0, 1.0, True), "undecided")
        # Past this every map is feasible, and squaring could overflow.
        delta = min(delta, 1e6 * (least.cube_norm + least.value))
        rounding = 8 * EPSILON * max(delta, 1e-10 * least.spread) * least.cube_norm / grid.unit
        bound = max((delta**2 - least.outside) / grid.unit, least.misfit)
        flat = self._flatten_within(bound + rounding)
        if flat <= bound + rounding:
            return SceneSolution(Convergence(True, 0, 0.0), "flat")
        if delta <= least.value * (1 + 1e-12):
            return self._keep_pixel_fit(0.0)
        if bound <= least.misfit + 2 * rounding:
            return self._keep_pixel_fit(bound - least.misfit)
        target = Target(least.misfit, bound, flat, rounding)
        fit = PRIORS[self.options.prior](grid)
        return SceneSolution(
            solve_constrained(fit, target, self.options.tol, niter, bar), "smoothed"
        )

    def best_weight(self, variances: np.ndarray, folds: BandFolds | None, bar: Any) -> float:
        """The weight of the prior with the least estimated risk; more if the folds ask for it."""
        prior, weight = self.options.prior, 0.0
        if variances.any():
            weight = risk.best_weight(self.scene, variances, prior, self.grid.sum_to_one, bar)
        if folds is not None:
            weight = folds.best_weight(weight, self.grid, prior, bar)
        # With dependent endmembers, the effect of so slight a prior is lost in rounding.
        return 0.0 if weight < 1e-8 and self.grid.curvatures[0] < 1e-10 else weight

    def solve_weighted(self, weight: float, niter: int, bar: Any) -> SceneSolution:
        """Solve the penalised problem, and so the constrained one whose delta is its residual."""
        if not weight:
            return self.solve_each_pixel()
        fit = PRIORS[self.options.prior](self.grid)
        fit.set_weight(weight)
        tol = self.options.tol
        state, sweeps = approach(fit, self.least_residual.misfit, tol, niter, bar)
        # A prior that tends to zero has no relative gap, but then a constant map does as well.
        objective = state.misfit + 2 * weight * state.prior
        if state.gap > tol * weight * state.prior and self._flatten_within(objective) <= objective:
            return SceneSolution(Convergence(True, sweeps, 0.0), "flat")
        return SceneSolution(solve_penalised(fit, state, sweeps, tol, niter, bar), "smoothed")

    def _flatten_within(self, bound: float) -> float:
        """Return the misfit of the best constant map, and take that map if it is within bound."""
        regions = Regions(self.grid)
        constants = regions.best_constants()
        misfit = regions.misfit(constants)
        if misfit <= bound:
            regions.fill(constants)
        return misfit

    def _keep_pixel_fit(self, excess: float) -> SceneSolution:
        """Certify the prior of the per-pixel fit, for a misfit at most ``excess`` above its own.

        All feasible maps are then close to it, unless the endmembers are nearly dependent.
        """
        grid = self.grid
        gap = grid.true_gap(grid.gap(grid.linear, 0.0), 0.0)
        distance = grid.conditioning.distance(gap) + grid.conditioning.distance(gap + excess / 2)
        share = PRIORS[self.options.prior](grid).greatest_fall(distance)
        converged = share <= self.options.tol
        return SceneSolution(Convergence(converged, 0, share, not converged), "per pixel")
