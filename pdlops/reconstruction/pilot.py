"""The first picture: a classical regularizer, chosen by the data, with its delta tuned.

Total variation is always tried. Each rival costs another search for delta, so it is tried only
where the picture so far speaks for it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops.functionals.balls import L1Ball
from pdlops.functionals.base import Functional
from pdlops.functionals.elementwise import L1, SquaredL2
from pdlops.functionals.variation import TV, SquaredGradient
from pdlops.reconstruction.pictures import Picture, judged, level_of, perturbed, slopes
from pdlops.reconstruction.shapes import channel_axis, spatial_axes
from pdlops.reconstruction.task import Task
from pdlops.solvers.result import Result

# Data have gaps if there are fewer samples than this share of the unknowns. A fit with this share
# of degrees of freedom all but passes through them.
_GAPS, _TIGHT = 0.8, 0.6
# An outlier is this many times as far from the robust fit as its typical sample.
# Those below this share of this quantile of the residual count as fitted exactly.
_FAR_OUT, _FITTED, _BULK = 7.0, 0.1, 0.8
# Axes get other weights if their slopes differ by this factor: at most so many times, by this one.
_UNEVEN, _MOST_STRETCHES, _STRETCH = 1.5, 3, 3.0
# A rival must lower the miss by this factor, which chance seldom does.
_CLEARLY_LESS = 0.98
# The l1 norm gets so many steps if the median of |x| is below this share of its root mean square.
# It is tuned if at most this share of the unknowns and of the samples then holds most of it.
_TRIAL_STEPS, _MOSTLY_DARK, _FEW, _MOST = 60, 0.7, 0.15, 0.9


class Pilot(NamedTuple):
    """A tuned picture, with the task that it solves."""

    task: Task
    picture: Picture
    level: float
    """The deviation of the weighted noise."""
    warnings: list[str]
    reasons: tuple[str, ...] = ()
    """Sentences that say what was chosen and why."""
    is_sparse: bool = False

    @property
    def information(self) -> float:
        """Schwarz's criterion over the number of samples. It favours few degrees of freedom."""
        own = self.picture
        return math.log(own.mean_square or 1e-300) + own.share * math.log(self.task.count)

    @property
    def leaves_gaps(self) -> bool:
        """Whether much of x is unseen, and a closer fit could not amplify errors in the data."""
        task = self.task
        has_gaps = task.count < _GAPS * math.prod(task.shape)
        return has_gaps and (task.only_samples or self.picture.share > _TIGHT)

    def may_replace(self, other: "Pilot") -> bool:
        """Where both show a flaw in the data, more degrees of freedom would only have fitted it."""
        if not (self.warnings and other.warnings) or other.leaves_gaps:
            return True
        return self.picture.share <= other.picture.share and self.picture.miss < other.picture.miss

    def after(self, earlier: "Pilot", reason: str) -> "Pilot":
        return self._replace(reasons=(*earlier.reasons, reason))


def pilots(task: Task) -> Iterator[Pilot]:
    """Yield ever better pilots."""
    axes = spatial_axes(task.shape)
    for best in _tuned(task, "total variation", _variation(task.shape)):
        yield best
    if "outliers" in best.picture.result.message:
        for robust in _without_outliers(best):
            yield (best := robust)
    task = best.task
    if not best.picture.result.weight and len(axes) > 1:
        return

    rivals: dict[str, Functional] = {"the l1 norm": L1()} if _may_be_sparse(best) else {}
    if len(axes) == 1:
        rivals["the squared gradient"] = SquaredGradient(task.shape, axes=axes)
        rivals["the squared norm"] = SquaredL2()
    for name, reg in rivals.items():
        *_, rival = _tuned(task, name, reg)
        if rival.information < best.information and rival.may_replace(best):
            reason = f"By Schwarz's criterion {name} fits better than {best.picture.name}."
            yield (best := rival._replace(is_sparse=isinstance(reg, L1)).after(best, reason))
    if len(axes) > 1 and not best.is_sparse:
        yield from _stretched(best)


def provisional(task: Task, result: Result) -> Pilot:
    """Return the first pilot, whose solve was cut short."""
    return Pilot(task, _unjudged("total variation", _variation(task.shape), result), 0.0, [])


def _variation(shape: tuple[int, ...], spacing: float | list[float] = 1.0) -> Functional:
    return TV(shape, axes=spatial_axes(shape), spacing=spacing, channel_axis=channel_axis(shape))


def _unjudged(name: str, reg: Functional, result: Result) -> Picture:
    return Picture(name, reg, result, result.x, math.inf, 1.0)


def _tuned(task: Task, name: str, reg: Functional) -> Iterator[Pilot]:
    """Yield the tuned picture, and then the same with its degrees of freedom."""
    task.effort.announce(name)
    result, warnings = task.solve(reg, delta="tuned", **task.stated)
    level = level_of(task, result)
    yield (pilot := Pilot(task, _unjudged(name, reg, result), level, warnings))
    if result.weight:
        twin = task.fit(reg, result.weight, perturbed(task, level), x0=result.x, v0=result)
        yield pilot._replace(picture=judged(task, name, reg, result, twin.x, level))


def _without_outliers(pilot: Pilot) -> Iterator[Pilot]:
    """Fit under an l1 misfit, and then by squares without the samples that are far from that."""
    task, name, reg = pilot.task, pilot.picture.name, pilot.picture.reg
    task.effort.announce("outliers")
    result, warnings = task.solve(reg, delta="tuned", fidelity=L1Ball())
    reason = "The data hold outliers, so they were fitted under an l1 misfit."
    robust = Pilot(task, _unjudged(name, reg, result), pilot.level, warnings, (reason,))
    yield robust
    sizes = abs(task.residual(result.x))
    # An l1 fit passes through many samples, which say nothing of the noise.
    measured = sizes[task.signs != 0]
    typical = np.median(measured[measured >= _FITTED * np.quantile(measured, _BULK)])
    far = sizes > _FAR_OUT * typical
    reason = f"The {np.count_nonzero(far)} samples that were far from that fit are left out."
    for cleaned in _tuned(task.without(far), name, reg):
        if "outliers" in cleaned.picture.result.message:
            return
        yield cleaned.after(robust, reason)


def _may_be_sparse(pilot: Pilot) -> bool:
    task, result = pilot.task, pilot.picture.result
    if len(spatial_axes(task.shape)) == 1:
        return True
    if np.median(abs(result.x)) > _MOSTLY_DARK * np.sqrt(np.mean(abs(result.x) ** 2)):
        return False
    radius = pilot.level * math.sqrt(task.count)
    x = task.within(L1(), radius, niter=_TRIAL_STEPS).x
    sums = np.cumsum(np.sort(abs(x), axis=None)[::-1])
    return bool(np.searchsorted(sums, _MOST * sums[-1]) <= _FEW * min(x.size, task.count))


def _stretched(best: Pilot) -> Iterator[Pilot]:
    """Weigh the differences more along the axes on which the picture changes least."""
    first, task = best, best.task
    sizes: NDArray = slopes(best.picture.result.x)
    if not sizes.max() > _UNEVEN * sizes.min():
        return
    logs = np.log(np.maximum(sizes / sizes.max(), _STRETCH**-_MOST_STRETCHES))
    for count in range(1, _MOST_STRETCHES + 1):
        spacing = [float(f"{step:.2g}") for step in _STRETCH ** (-count * logs / logs.min())]
        name = f"total variation with spacing={tuple(spacing)}"
        *_, rival = _tuned(task, name, _variation(task.shape, spacing))
        if not (rival.picture.miss < _CLEARLY_LESS * best.picture.miss and rival.may_replace(best)):
            return
        fall = 1 - math.sqrt(rival.picture.miss / first.picture.miss)
        reason = f"Unequal weights of the axes predict the data {fall:.0%} better."
        yield (best := rival.after(first, reason))
