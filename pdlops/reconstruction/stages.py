"""The stages that refine a pilot, each a convex problem.

A stage estimates the prior Q from the picture before it, and minimizes

    ||W (K x - y)||^2 / 2 + w (<x, Q x> + a ||x - anchor||^2) / 2.

The anchor holds x where neither the data nor the prior do. The weight w follows from the level of
the noise and is not tuned: Q has seen the noise, which would mislead any search. It is raised only
if the residual would fall far below the pilot's, as when x takes up errors that are not white.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from numpy.typing import NDArray

from pdlops._arrays import norm
from pdlops.functionals.base import Functional
from pdlops.functionals.elementwise import SquaredL2
from pdlops.reconstruction.patches import Patches
from pdlops.reconstruction.pictures import Picture, judged, perturbed, slopes
from pdlops.reconstruction.pilot import Pilot
from pdlops.reconstruction.prior import patch_prior

# The pilot's error is taken to be the hypotenuse of these multiples of its mean slope, and of the
# noise over the operator's gain.
_PER_SLOPE, _PER_NOISE = 1.5, 1.4
# The first stage's least deviation of a patch over that error, and its weight over the variance of
# the noise. Both shrink by a factor for some stages, as the pictures get better and Q stiffer.
_FLOOR, _FLOOR_FACTOR, _WEIGHT, _WEIGHT_FACTOR, _SHRINKING = 0.2, 0.65, 0.75, 0.78, 4


class Regime(NamedTuple):
    """How far the stages may take x from the pilot."""

    stages: int
    anchor: float
    """a, times the square of the pilot's error."""
    follows: bool
    """Whether the anchor is the last picture, and not the pilot."""
    least_residual: float
    """As a share of the pilot's."""


_USUAL = Regime(3, 1.5, follows=False, least_residual=0.9)
_FLAWED = _USUAL._replace(least_residual=1.0)
# In gaps the pilot may be far off, and each stage reaches a little further into them.
_FILLING = Regime(7, 0.1, follows=True, least_residual=0.0)


class Refinement:
    """The successive pictures from one set of data, and their priors."""

    def __init__(self, pilot: Pilot, x: NDArray, regime: Regime) -> None:
        task, slope = pilot.task, slopes(pilot.picture.result.x).mean()
        self.x, self._pilot, self._regime = x, x, regime
        self._patches, self._pause = Patches(task.shape), task.effort.pause
        self._error = math.hypot(_PER_SLOPE * slope, _PER_NOISE * pilot.level / task.gain)

    def regularizer(self, stage: int) -> Functional:
        if stage % 2 == 0:  # the groups change little in one stage
            self._groups = self._patches.groups(self.x / self._error, self._pause)
        floor = self._error * _FLOOR * _FLOOR_FACTOR ** min(stage, _SHRINKING)
        prior = patch_prior(self._patches, self.x, self._groups, floor, self._pause)
        anchor = SquaredL2(weights=self._regime.anchor / self._error**2)
        return prior + anchor.around(self.x if self._regime.follows else self._pilot)


def improvements(pilot: Pilot) -> Iterator[Picture]:
    """Yield each stage that is to be preferred to the pilot and to those before it.

    The risk is that of the predicted data, and blind to the gaps, which every stage fills better.
    So there a stage wins unless it gives up half of what has been gained.
    """
    if pilot.is_sparse or not pilot.picture.result.weight:
        return
    first = least = pilot.picture.risk(pilot.level)
    for picture in stages(pilot):
        risk = picture.risk(pilot.level)
        if risk < ((first + least) / 2 if pilot.leaves_gaps else least):
            yield picture
        least = min(least, risk)


def stages(pilot: Pilot) -> Iterator[Picture]:
    """Yield the picture of each stage, up to the first that cannot be certified."""
    task, level, first = pilot.task, pilot.level, pilot.picture
    regime = _FILLING if pilot.leaves_gaps else _FLAWED if pilot.warnings else _USUAL
    own, twin = (Refinement(pilot, x, regime) for x in (first.result.x, first.twin))
    least = regime.least_residual * math.sqrt(first.mean_square * task.count)
    for stage in range(regime.stages):
        name = f"stage {stage + 1} of {regime.stages}"
        task.effort.announce(name, stage / regime.stages)
        weight = _WEIGHT * _WEIGHT_FACTOR ** min(stage, _SHRINKING) * level**2
        reg = own.regularizer(stage)
        result = task.fit(reg, weight, task.samples, x0=own.x)
        if norm(task.residual(result.x)) < least:
            held = task.within(reg, least, x0=result.x)
            if held.weight is not None:  # or else the ball does not bind
                result, weight = held, held.weight
        if not result.converged:
            return
        start, own.x = twin.x + (result.x - own.x), result.x
        twin.x = task.fit(twin.regularizer(stage), weight, perturbed(task, level), x0=start).x
        yield judged(task, name, reg, result, twin.x, level)
