"""Which samples of the data count."""

from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    adopted,
    entries,
    generator,
    how_many,
    is_distributed,
    is_from,
    largest,
    like,
    namespace,
    norm,
    odl_values,
    random_like,
    reshaped,
    size_of,
    to_host,
    total,
    type_of,
)
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional


def without_gaps(y: Any) -> tuple[Any, Array, Array]:
    """Return y with zeros for NaN and infinity, where it is unmasked, and where it was finite.

    Either mask is None if it would be true everywhere.
    """
    if isinstance(y, list | tuple) and any(map(np.ma.isMA, y)):
        y = np.ma.asarray(y)
    unmasked = ~np.ma.getmaskarray(y) if np.ma.isMA(y) and np.ma.is_masked(y) else None
    values = odl_values(y) if is_from(y, "odl") else adopted(y)
    if namespace(values) is np and not is_distributed(values):
        values = np.asarray(values)
    finite = namespace(values).isfinite(values) if type_of(values).kind in "fc" else None
    if finite is None or not how_many(~finite):
        return y if unmasked is None else values, unmasked, None
    return namespace(values).where(finite, values, 0), unmasked, finite


def valid_samples(
    y: Array, data: Array, fidelity: Functional, valid: Any, unmasked: Array, finite: Array
) -> Array:
    """Return one where a sample counts and zero where not, like ``data``; None if all count."""
    masks = [_spread(mask, y, data) for mask in (valid, unmasked) if mask is not None]
    weights = _weights(fidelity)
    if not isinstance(weights, float) and how_many(weights == 0):
        masks.append(checks.parameter(1.0 * (to_host(weights) > 0), data, "weights"))
    counted = None
    for mask in masks:
        counted = mask if counted is None else counted * mask
    if finite is not None:
        gaps = like(~reshaped(finite, data.shape), data, real=True)
        if bad := round(total(gaps if counted is None else gaps * counted)):
            raise ValueError(
                f"y holds {bad} NaN or infinite value(s) among the samples that count. Replace "
                "them, or leave them out with valid=np.isfinite(y)."
            )
    if counted is not None and not total(counted):
        raise ValueError("No sample of y counts; valid= must be True at the samples to use.")
    return counted if counted is not None and total(1 - counted) else None


def _weights(fidelity: Functional) -> Any:
    """Return the weights of a fidelity that ignores the samples at which they are zero."""
    if (ball := ask.ellipsoid_form(fidelity)) is not None:
        return ball.weights
    form = ask.separable_form(fidelity)
    return form.weight if form is not None and form.is_l1 else 1.0


def _spread(mask: Any, y: Array, data: Array) -> Array:
    if is_from(mask, "pylops_mpi") and is_distributed(data):
        return like(data.layout.own(mask, "valid", "y") != 0, data, real=True)
    values = to_host(
        checks.as_array(np.ma.filled(mask, False) if np.ma.isMA(mask) else mask, "valid")
    )
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            "valid must hold True or False for each sample, not indices or weights. For weights, "
            "pass noise_std= as an array."
        )
    shaped = y if y.ndim > data.ndim else data
    spread: Array = checks.parameter(values.real.astype(float), shaped, "valid")
    return like(reshaped(spread, data.shape), data, real=True)


def on_samples(fidelity: Functional, y: Array, valid: Array) -> Functional:
    """Return a bound fidelity for a residual that is held at zero where ``valid`` is."""
    if valid is None:
        return fidelity
    fidelity = ask.on_samples(fidelity, valid)
    # That leaves the samples out only if the fidelity has no wish to move them from zero.
    size, noise = largest(abs(y)) or 1.0, random_like(y, seed=8) * valid
    for probe in (size * noise, like(-size * abs(noise), y)):
        if norm(fidelity.prox(probe, size) * (1 - valid)) > 1e-5 * norm(probe):
            raise ValueError(
                f"Samples cannot be left out of the fidelity {fidelity!r}, which is not least at "
                "a zero residual. Drop them from y, and from Op with pylops.Restriction."
            )
    return fidelity


def filled(noise_std: Any, valid: Array) -> Any:
    """Return a noise level per sample with harmless values at the samples that do not count."""
    if valid is None or noise_std is None or is_distributed(valid):
        return noise_std
    values, counted = to_host(noise_std), to_host(valid) > 0
    if np.ma.is_masked(noise_std):
        masked = checks.parameter(1.0 * np.ma.getmaskarray(noise_std), 1.0 * counted, "noise_std")
        if np.any(masked * counted):
            return noise_std  # and is refused
    if values.dtype.kind not in "fiu" or not values.ndim:
        return noise_std
    spread: Array = checks.parameter(values.astype(float), 1.0 * counted, "noise_std")
    return np.where(counted, spread, spread[counted].max())


def fold_masks(y: Array, fraction: float, folds: int, seed: int) -> list[Array]:
    """Return disjoint masks, each one on about ``fraction`` of the measurements and else zero."""
    rng = generator(y, seed)
    position = (rng.permutation(size_of(y)).reshape(y.shape) + 0.5) / size_of(y)
    masks = [like(position // fraction == fold, y, real=True) for fold in range(folds)]
    if min(total(mask) for mask in masks) < 1:
        raise ValueError(
            f"{entries(y)} measurements are too few to hold out {fraction:.0%} of them; "
            "give the noise level instead."
        )
    return masks
