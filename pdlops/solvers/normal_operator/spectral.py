"""Models that are diagonal in the DCT or FFT basis, or in a small matrix's eigenvectors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from pdlops._arrays import (
    Array,
    epsilon,
    inner,
    largest,
    moved,
    random_signs,
    to_host,
    total,
    type_of,
)
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.structure import mixing_of
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.normal_operator.probes import Probes
from pdlops.solvers.problem import PerTerm

_SHORT_AXIS, _LONG_AXIS = 16, 1024


class Spectral(Metric):
    """Each D_i is a number or an array of eigenvalues, its symbol, in one basis for all."""

    is_spectral = True

    def __init__(
        self, basis: Basis, symbols: PerTerm[Array], domain: Array, *, is_bound: bool
    ) -> None:
        self.basis, self.domain, self.is_bound = basis.on(domain), domain, is_bound
        self.name = f"a spectral preconditioner in {basis.name}"
        self.gains = symbols.each(lambda each: math.sqrt(largest(each)))
        # Rounding errors along a direction that no term sees must not be divided by zero.
        least = epsilon(domain) ** 0.75

        def shape(symbol: Array, gain: float) -> Array:
            if isinstance(symbol, float):
                return 1.0
            return moved(np.maximum(symbol / (gain or 1) ** 2, least).astype(np.float32), domain)

        self.shapes = symbols.each(shape, self.gains)
        """Each symbol over its largest value. Single precision is plenty, and halves the memory."""

    def reciprocal(self, weights: PerTerm[float]) -> tuple[Array, float]:
        """Return the eigenvalues of the inverse, as an array times a number."""
        shares = [w * gain**2 for w, gain in zip(weights, self.gains, strict=True)]
        top = max(shares)
        return 1 / sum(
            s / top * each for s, each in zip(shares, self.shapes, strict=True) if s
        ), 1 / top

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        basis, domain, (factors, scale) = self.basis, self.domain, self.reciprocal(weights)

        def apply(g: Array) -> Array:
            coefficients = basis.forward(g)
            coefficients *= factors
            coefficients *= scale
            return basis.back(coefficients, domain)

        return Inverse(apply)

    def squares(self, x: Array) -> PerTerm[float]:
        c = self.basis.forward(x)
        return self.gains.each(lambda gain, shape: gain**2 * inner(c, shape * c), self.shapes)


class BasisFit(NamedTuple):
    """How well K* K is diagonal in a basis."""

    basis: Basis
    symbol: NDArray
    misfit: float
    """The share of its squared entries that lies off the diagonal, or that varies along it."""
    is_exact: bool


def fit(basis: Basis, probes: Probes, rounding: float) -> BasisFit:
    """Estimate the symbol: the diagonal if that is all there is, else the rows' lengths."""
    (z1, z2), (w1, w2) = (
        map(basis.forward, map(to_host, side)) for side in (probes.inputs, probes.outputs)
    )
    # Zero where both probes were multiplied by one number. One of the two is spent on that number.
    misses = z1 * w2
    misses -= z2 * w1
    misses = abs(misses) ** 2
    inputs = abs(z1) ** 2 + abs(z2) ** 2
    del z1, z2
    outputs = abs(w1) ** 2 + abs(w2) ** 2
    del w1, w2
    misfit = 2 * total(misses / inputs) / (total(outputs) or 1.0)
    if misfit <= (1e3 * rounding) ** 2:
        return BasisFit(basis, np.sqrt(outputs / inputs) * probes.gain**2, 0.0, True)
    symbol = np.sqrt(_smoothed(outputs, basis) / _smoothed(inputs, basis))
    return BasisFit(basis, symbol * probes.gain**2, misfit, False)


def refined(model: BasisFit, linear: LinearMap, floor: Array) -> NDArray:
    """Return the symbol after one step of equilibration of K* K, scaled by symbol + ``floor``.

    The first probes let strong directions leak into weak ones, which hides how weak those are.
    """
    basis, top = model.basis, largest(model.symbol)
    root = np.sqrt((model.symbol + floor) / top + math.sqrt(linear.rounding))
    squares: Array = 0.0
    for seed in (13, 14):
        z = random_signs(np.empty_like(root, type_of(linear.domain)), seed)
        z = basis.forward(basis.back(z / root, linear.domain)) if basis.kind == "FFT" else z / root
        x = basis.back(z, linear.domain).astype(type_of(linear.domain))
        image = to_host(linear.adjoint(linear.forward(moved(x, linear.domain)) / top))
        squares = squares + abs(basis.forward(image)) ** 2 / 2
    # Averaged relative to the first symbol, so that steep slopes are not blurred.
    first = np.maximum(model.symbol, linear.rounding * top)
    ratios = squares * (root * (top / first)) ** 2
    return first * np.sqrt(np.maximum(ratios / 2, _smoothed(ratios, basis)))


def _smoothed(values: NDArray, basis: Basis) -> NDArray:
    """Average over neighbouring frequencies, which stands in for more probes."""
    width = 7 if len(basis.axes) == 1 else 3
    window = [width if axis in basis.axes else 1 for axis in range(values.ndim)]
    mode = "wrap" if basis.kind == "FFT" else "reflect"
    # The running sum loses small values beside large ones; none is below its own share.
    return np.maximum(uniform_filter(values, window, mode=mode), values / math.prod(window))


def candidates(
    shape: tuple[int, ...], probes: Probes, differentiated: set[int], operator: object
) -> Iterator[Basis]:
    """Yield the bases worth a try, the cheapest first."""
    if (matrix := mixing_of(operator)) is None:
        matrix = getattr(operator, "A", None)
    if (
        isinstance(matrix, np.ndarray)
        and len(shape) > 1
        and matrix.shape[1:] == shape[:1]
        and shape[0] <= _LONG_AXIS
    ):
        yield Basis(
            "DCT" if differentiated else "identity",
            shape,
            0,
            np.linalg.eigh(matrix.conj().T @ matrix)[1],
        )
    yield Basis("DCT", shape)
    yield Basis("FFT", shape)
    for axis, size in enumerate(shape if len(shape) > 1 else ()):
        short = size <= _SHORT_AXIS and len(shape) > 2
        enough = size <= _LONG_AXIS and 3 * size**2 <= 4 * math.prod(shape)
        if size > 1 and (short or (enough and axis not in differentiated)):
            vectors = _eigenvectors(probes, shape, axis, regress=not short)
            yield Basis("DCT" if differentiated or short else "identity", shape, axis, vectors)


def _eigenvectors(probes: Probes, shape: tuple[int, ...], axis: int, regress: bool) -> NDArray:
    """Return those of the matrix that K* K applies along one axis."""
    inputs, outputs = (
        np.hstack(
            [np.moveaxis(each.reshape(shape), axis, 0).reshape(shape[axis], -1) for each in side]
        )
        for side in (map(to_host, probes.inputs), map(to_host, probes.outputs))
    )
    if regress:
        matrix = np.linalg.solve(inputs @ inputs.conj().T, inputs @ outputs.conj().T)
    else:  # its square, which tolerates a further operator along the other axes
        matrix = outputs @ outputs.conj().T
    return np.linalg.eigh(matrix + matrix.conj().T)[1]
