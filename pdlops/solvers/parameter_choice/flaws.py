"""What the residual of the chosen fit says is wrong with the data, and what to do about it.

The limits are set so that white noise hardly ever passes them, on the sweep of flawed data.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pdlops._arrays import is_distributed, to_host
from pdlops.solvers.normal_operator import normal_operator
from pdlops.solvers.parameter_choice.differences import LONG_AXIS, long_axes, unit_median
from pdlops.solvers.parameter_choice.risk import Trial
from pdlops.solvers.parameter_choice.search import Search

# An outlier differs from its neighbours by this many deviations, and by this many times their own
# range. Outliers matter if they hold this share of the noise's squared norm.
_DEVIATIONS, _ISOLATION, _OUTLIERS_SHARE = 5.0, 2.0, 0.25
_PLACES_NAMED = 3
# The misfit lies along an edge if so many lines there have this many times the others' power.
_EDGE_LINES, _EDGE_POWER = 3, 4.0
# The excess correlation, beyond chance, from which a residual is coloured. Half of it is enough for
# a fit that passes through the data, and so has kept all of that noise.
_COLOURED = 0.3
# The noise is uneven if the brightest quarter of the data has this many times that of the darkest.
# That misleads only a fit with more than this share of degrees of freedom.
_UNEVEN, _MISLED_SHARE = 1.5, 0.3


class Flaw(NamedTuple):
    text: str = ""
    absorbed: float = 0.0
    """The norm of the outliers that the fit has taken for signal."""
    is_harmful: bool = True
    """Whether it may have spoilt x, and not only the estimate of the noise."""


def flaw_of(search: Search, chosen: Trial) -> Flaw:
    """Return the first flaw that shows. Outliers and edges would also colour the residual."""
    if chosen.is_nearly_exact:
        return Flaw()
    if search.has_failed and chosen.weight > search.trials[-1].weight / search.fitter.stride**0.5:
        return Flaw(
            "The search for delta ended early, at a rough fit that did not settle, so delta may be "
            "too large. Look at smaller ones with pdlops.path."
        )
    fitter, coloured = search.fitter, _colour(search, chosen)
    if is_distributed(fitter.problem.y) or search.model.probe.variances is None:
        return Flaw(coloured)
    weighted = fitter.problem.y, search.fit_near(chosen.misfit).residual
    y, residual = (to_host(fitter.whitening * a).reshape(search.stated.shape) for a in weighted)
    measured = to_host(search.model.probe.values != 0).reshape(y.shape)
    # In denoising any fit takes up most of an outlier, so they are sought in y itself, provided
    # that the regularizer expects neighbours to be alike.
    is_smoothed = fitter.problem.penalties and isinstance(fitter.whitening, float)
    is_denoising = is_smoothed and normal_operator(fitter.problem).is_denoising
    found = _outliers(y if is_denoising else residual, measured, chosen.noise_norm)
    if found is None:
        edges = "" if is_denoising else _edges(residual, measured)
        if text := edges or coloured:
            return Flaw(text)
        text = _unevenness(residual[measured], (y + residual)[measured])
        return Flaw(text, is_harmful=chosen.share > _MISLED_SHARE)
    sizes = found[found > 0]
    largest = np.unravel_index(np.argsort(-found, None)[: min(sizes.size, _PLACES_NAMED)], y.shape)
    places = ", ".join(f"y{place}" for place in np.transpose(largest).tolist())
    warning = (
        f"y seems to hold outliers: about {sizes.size} of its {search.measured} samples, the "
        f'largest at {places}. Pass fidelity=pdlops.L1Ball() with delta="tuned", or leave them out '
        "with valid=."
    )
    absorbed = np.sum(sizes**2) - np.sum(abs(residual[found > 0]) ** 2) if is_denoising else 0.0
    return Flaw(warning, math.sqrt(max(absorbed, 0.0)))


def _outliers(values: NDArray, measured: NDArray, noise_norm: float) -> NDArray | None:
    """Return the size of each outlier and zero elsewhere, if there are enough to matter."""
    axes = long_axes(values)
    side = 5 if len(axes) == 1 else 3
    around = np.ones([side if axis in axes else 1 for axis in range(values.ndim)], bool)
    around.flat[around.size // 2] = False
    values = abs(values) if np.iscomplexobj(values) else values
    sizes = abs(values - ndimage.median_filter(values, footprint=around, mode="mirror")) * measured
    is_large = sizes > _DEVIATIONS * np.median(sizes[measured]) / unit_median(values)
    spread = ndimage.morphological_gradient(values, footprint=around, mode="mirror")
    isolated = sizes[is_large & (sizes > _ISOLATION * spread)]
    if np.sum(isolated**2) <= _OUTLIERS_SHARE * noise_norm**2:
        return None
    # Where there are many, some lie side by side.
    return sizes * (sizes >= isolated.min())


def _edges(residual: NDArray, measured: NDArray) -> str:
    axes, widths = [axis for axis, n in enumerate(residual.shape) if n >= 2 * LONG_AXIS], {}
    # The edges of a spectrum are its lowest frequencies.
    if len(axes) < 2 or np.iscomplexobj(residual):
        return ""
    for axis in axes:
        others = tuple(set(range(residual.ndim)) - {axis})
        power = np.sum(residual**2, others) / np.maximum(measured.sum(others), 1)
        inward = np.maximum(power, power[::-1])[: len(power) // 4]
        if inward[:_EDGE_LINES].mean() > _EDGE_POWER * np.median(power):
            widths[axis] = 1 + np.flatnonzero(inward > _EDGE_POWER * np.median(power))[-1]
    if not widths:
        return ""
    return (
        f"The misfit lies along the edges of y, on the axes {list(widths)}, so the operator seems "
        "to assume something else beyond them than was there. Leave out a border as wide as the "
        f"operator reaches, and of at least {max(widths.values())} samples, with valid=."
    )


def _colour(search: Search, chosen: Trial) -> str:
    # Smoothing leaves some signal in the residual, so the next rougher fit must show it too.
    near = [t for t in search.trials if t.weight > chosen.weight / math.sqrt(search.fitter.stride)]
    excess = min((trial.colour for trial in near[:2]), key=abs)
    if abs(excess) < _COLOURED * (1 - chosen.share / 2) + 3 / math.sqrt(chosen.samples):
        return ""
    return (
        f"The residual is coloured: the correlation of neighbouring samples is {abs(excess):.2f} "
        f"{'above' if excess > 0 else 'below'} that for the noise that was assumed. The likely "
        "cause is correlated noise, as after compression or resampling, or an error in the "
        "operator, and x may have taken some of it up. Pass a record of the noise alone as noise=, "
        "or its measured norm as delta."
    )


def _unevenness(residual: NDArray, fitted: NDArray) -> str:
    dark, bright = np.quantile(fitted.real, [0.25, 0.75])
    low, high = (
        np.median(abs(residual[part])) for part in (fitted.real <= dark, fitted.real >= bright)
    )
    if high <= (_UNEVEN + 8 / math.sqrt(residual.size)) * low or np.iscomplexobj(residual):
        return ""
    return (
        "The noise grows with the signal, as speckle and counting noise do, so no one delta suits "
        'all of y. Pass an array as noise_std with delta="tuned", for example in proportion to a '
        "smoothed y, or for counts fidelity=pdlops.KLBall()."
    )
