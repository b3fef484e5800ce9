"""The Condat-Vu iteration for min R(x) + G(x) + H(K x), in any pair of Bregman geometries.

    x+ = argmin over u of R(u) + <K* v + grad G(x), u> + D1(u, x) / tau
    v+ = argmin over w of H*(w) - <K (2 x+ - x), w> + D2(w, v) / sigma

With Euclidean distances D1 and D2 both are proximal steps. See Mirciu, Benning and Resmerita,
"Primal-dual methods and acceleration for Morozov and equality constrained regularization".
"""

from typing import Any

from pdlops._arrays import Array
from pdlops._input import checks
from pdlops.functionals.geometries import Conjugate, Geometry, MirrorStep
from pdlops.functionals.interface import Functional
from pdlops.solvers.methods.base import AveragingIteration
from pdlops.solvers.paper.step_sizes import block_sigmas
from pdlops.solvers.problem import Problem

EUCLIDEAN = Geometry()


def checked_geometry(geometry: Any, functional: Functional, like: Array, name: str) -> Geometry:
    """Return the geometry to use, refusing one that has no step for ``functional``."""
    if geometry is None:
        return EUCLIDEAN
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"{name} is {geometry!r}; pass a pdlops.Geometry, such as pdlops.Entropy()."
        )
    if not type(geometry).__module__.startswith("pdlops."):
        checks.undivided(like, f"{name} {geometry!r}")
    if geometry.mirror_step(functional) is None:
        raise ValueError(
            f"{name} {geometry!r} has no step for {functional!r}, so CondatVu cannot use the pair. "
            f"Leave {name} out for the Euclidean one, which takes every functional."
        )
    return geometry


class CondatVuIteration(AveragingIteration):
    """A mirror step down in x, then one up in v at the extrapolated point 2 x+ - x."""

    name = "condat_vu"
    description = "Condat-Vu"

    def __init__(
        self,
        problem: Problem,
        x: Array,
        duals: list[Array],
        tau: float,
        sigma: float | Array,
        geometries: tuple[Geometry, Geometry] = (EUCLIDEAN, EUCLIDEAN),
    ) -> None:
        super().__init__(problem, x, duals)
        self.tau, self.sigma, self.geometries = tau, sigma, geometries
        self._descend = _step(geometries[0], problem.primal)
        self._ascents = [
            (_step(EUCLIDEAN if index else geometries[1], Conjugate(block.functional)), size)
            for index, (block, size) in enumerate(
                zip(problem.blocks, block_sigmas(problem, sigma), strict=True)
            )
        ]

    def step(self) -> None:
        slope = self.problem.adjoint(self.duals)
        if self.problem.smooth:
            slope = slope + self.problem.gradient(self.x)
        x = self._descend(self.x, slope, self.tau)
        Kx = self.problem.forward(x)
        duals = [
            ascend(dual, old - 2 * new, sigma)
            for (ascend, sigma), dual, old, new in zip(
                self._ascents, self.duals, self.Kx, Kx, strict=True
            )
        ]
        self._accept(x, duals, Kx)

    def settings(self) -> list[Any]:
        return [*super().settings(), *([repr(each), each.modulus] for each in self.geometries)]

    def restarted_on(self, problem: Problem) -> AveragingIteration:
        duals = [dual + 0 for dual in self.duals]
        return CondatVuIteration(problem, self.x + 0, duals, self.tau, self.sigma, self.geometries)


def _step(geometry: Geometry, functional: Functional) -> MirrorStep:
    step = geometry.mirror_step(functional)
    if step is None:
        raise ValueError(f"{geometry!r} has no step for {functional!r}; use the Euclidean one.")
    return step
