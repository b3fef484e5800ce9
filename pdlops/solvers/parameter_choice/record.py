"""A record of the noise alone, which gives its level and the filter that whitens it."""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, flattened, is_distributed, like, reshaped, to_host
from pdlops._arrays.transforms import transformed
from pdlops._input import checks
from pdlops.operators.linear_map import LinearMap
from pdlops.solvers.parameter_choice.differences import (
    MIN_SAMPLES,
    independent_samples,
    long_axes,
    spectrum,
)
from pdlops.solvers.problem import Problem

# This share of a spectrum's peak is added to it before whitening. Less would trust the operator
# and the record at frequencies where both are nearly silent.
_WATER_LEVEL = 0.01
# An axis is coloured if near samples are this much more alike than chance explains.
_COLOURED, _LAGS = 0.1, (1, 2, 3)


class Record:
    """Stationary noise whose spectrum is a product of one for each axis."""

    def __init__(self, noise: Any, shape: tuple[int, ...]) -> None:
        """Check a record for data of this shape."""
        values = _checked(noise, len(shape))
        self.shape, self.values = shape, values
        self.deviation = math.sqrt(np.mean(abs(values) ** 2))
        chance = 3 / math.sqrt(independent_samples(values))
        self._spectra = {
            axis: spectrum(values, axis)
            for axis in long_axes(values)
            if _correlation(values, axis) > _COLOURED + chance
        }
        self.axes = tuple(self._spectra)
        """Those along which it is coloured."""

    def whitened(self, problem: Problem) -> Problem:
        """Return the problem with y and the operator filtered. The noise keeps its deviation."""
        if is_distributed(problem.y):
            raise ValueError(
                f"noise is coloured along the axes {self.axes}, and distributed data cannot be "
                "whitened. Filter y and Op yourself, and pass noise_std."
            )
        linear, valid = problem.data.map, problem.valid
        gains = self._gains(self.shape) * self.deviation / self._whitened_deviation()
        gains = like(np.broadcast_to(gains, self.shape), reshaped(problem.y, self.shape), real=True)

        def filtered(values: Array) -> Array:
            result = reshaped(self._filtered(reshaped(values, self.shape), gains), problem.y.shape)
            return result if valid is None else result * valid

        def adjoint(v: Array) -> Array:
            v = reshaped(v, problem.y.shape)
            return flattened(linear.adjoint(filtered(v if valid is None else v * valid)))

        def forward(x: Array) -> Array:
            return flattened(filtered(linear.forward(x)))

        both = LinearMap(
            forward, adjoint, linear.domain, linear.range, linear.rounding, (self, linear.operator)
        )
        both.trusted, both.verified = linear.trusted, linear.verified
        both.products = linear.products
        return replace(problem.with_data(map=both, shift=filtered(problem.y)), learnt={})

    def whitened_draw(self, white: NDArray) -> NDArray:
        """Return what whitening leaves of noise like the record's, given white noise like y."""
        kept = [power / (power + _WATER_LEVEL) for power in self._powers(self.shape)]
        return self._filtered(white, np.sqrt(reduce(np.multiply, kept)))

    def _whitened_deviation(self) -> float:
        # Measured on the record itself, since its spectrum may be no exact product.
        whitened = self._filtered(self.values, self._gains(self.values.shape))
        return math.sqrt(np.mean(abs(whitened) ** 2))

    def _powers(self, shape: tuple[int, ...]) -> list[NDArray]:
        """Return each axis's power over its peak, at the DCT's frequencies for this shape."""
        powers = []
        for axis, (frequencies, power) in self._spectra.items():
            wanted = np.arange(shape[axis]) / (2 * shape[axis])
            line = np.interp(wanted, frequencies, power / power.max())
            powers.append(line.reshape(-1, *[1] * (len(shape) - 1 - axis)))
        return powers

    def _gains(self, shape: tuple[int, ...]) -> NDArray:
        return reduce(np.multiply, [1 / np.sqrt(p + _WATER_LEVEL) for p in self._powers(shape)])

    def _filtered(self, values: Array, gains: Array) -> Array:
        coefficients = gains * transformed(values, "DCT", self.axes)
        return transformed(coefficients, "DCT", self.axes, inverse=True)


def _checked(noise: Any, axes: int) -> NDArray:
    if np.ma.is_masked(noise):
        raise ValueError("noise has masked values; pass a block of it that has none.")
    values = checks.finite(to_host(checks.as_array(noise, "noise")), "noise")
    if not values.ndim:
        raise ValueError("noise is a record of the noise alone; pass a number as noise_std.")
    if values.ndim != axes:
        raise ValueError(
            f"noise has {values.ndim} axes and y has {axes}. Give the record the axes of y, in "
            "the same order; their lengths may differ."
        )
    if values.size < MIN_SAMPLES or not values.any():
        raise ValueError(
            f"noise has {np.count_nonzero(values)} samples that are not zero, too few to measure. "
            "Pass a longer record, or its standard deviation as noise_std."
        )
    return values.astype(np.result_type(values.dtype, float))


def _correlation(values: NDArray, axis: int) -> float:
    lines = np.moveaxis(values, axis, 0)
    strongest = max(abs(np.vdot(lines[lag:], lines[:-lag]).real) for lag in _LAGS)
    return float(strongest / np.vdot(lines, lines).real)
