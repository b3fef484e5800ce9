"""A picture with what is needed to judge it: the same picture from data with more noise added.

Their difference counts the degrees of freedom that a whole chain of solves has used, the estimates
of its priors included (Ramani, Blu and Unser, "Monte-Carlo SURE", 2008).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import inner, norm
from pdlops.functionals.base import Functional
from pdlops.reconstruction.shapes import spatial_axes
from pdlops.reconstruction.task import Samples, Task
from pdlops.solvers.result import Result

# The added noise as a share of that in y. Less would drown in the errors of the solves.
_PERTURBATION = 0.3
# A count of degrees of freedom is too rough to tell shares above this one apart.
_MOST_SHARE = 0.95


class Picture(NamedTuple):
    """A pilot, or a stage that refines it."""

    name: str
    reg: Functional
    result: Result
    twin: NDArray
    """The same from the perturbed data."""
    mean_square: float
    """Of the weighted residual."""
    share: float
    """The degrees of freedom for each sample."""

    def risk(self, level: float) -> float:
        """Return Stein's estimate of the mean square by which it would miss new data."""
        return self.mean_square + 2 * level**2 * self.share

    @property
    def miss(self) -> float:
        """The same by generalized cross-validation, which needs no level."""
        return self.mean_square / (1 - min(self.share, _MOST_SHARE)) ** 2


def perturbed(task: Task, level: float) -> Samples:
    """Return the data with more noise, where theirs has this weighted level."""
    y = task.samples.y
    return task.samples._replace(
        y=(y + _PERTURBATION * level * task.signs / task.weights).astype(y.dtype)
    )


def judged(
    task: Task, name: str, reg: Functional, result: Result, twin: NDArray, level: float
) -> Picture:
    residual = task.residual(result.x)
    followed = inner(task.signs, task.residual(twin) - residual) / (_PERTURBATION * level)
    return Picture(name, reg, result, twin, norm(residual) ** 2 / task.count, followed / task.count)


def level_of(task: Task, result: Result) -> float:
    """Return the deviation of the weighted noise, or of all that a tuned fit leaves if more."""
    deviations = np.ravel(result.noise_std if result.noise_std is not None else 0.0)
    stated = float(np.median(deviations * np.ravel(task.weights)))
    return max(stated, (result.delta or 0.0) / math.sqrt(task.count))


def slopes(x: NDArray) -> NDArray:
    """Return the mean size of the differences along each axis but that of the channels."""
    return np.array([abs(np.diff(x, axis=axis)).mean() for axis in spatial_axes(x.shape)], float)
