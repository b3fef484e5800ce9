"""A growing list of vectors, multiplied as a matrix."""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import (
    Array,
    conjugated,
    flattened,
    is_distributed,
    moved,
    namespace,
    norm,
    real_part,
    reshaped,
    to_host,
    type_of,
)

_ROWS = 32


class Span:
    """Vectors shaped like ``template``, combined with real coefficients that live on the host.

    Real coefficients serve operators that are only real-linear. The vectors are kept as the rows
    of several small matrices, since not every array library can assign to a large one.
    """

    saved: ClassVar[dict[str, str]] = {"chunks": "chunks"}

    def __init__(self, template: Array) -> None:
        self.template = template
        self.chunks: list[Array] = []

    def __len__(self) -> int:
        return _ROWS * (len(self.chunks) - 1) + self.chunks[-1].shape[0] if self.chunks else 0

    def _local(self, x: Array) -> Array:
        return flattened(np.asarray(x) if isinstance(x, np.ndarray) else x)

    def _summed(self, values: NDArray) -> NDArray:
        ranked = is_distributed(self.template)
        return self.template.across_ranks(values, "sum") if ranked else values

    def append(self, x: Array) -> None:
        row = reshaped(self._local(x), (1, -1))
        if len(self) % _ROWS:
            self.chunks[-1] = namespace(row).concat([self.chunks[-1], row])
        else:
            self.chunks.append(row + 0)

    def products(self, x: Array) -> NDArray:
        """Return the inner product of x with each vector."""
        x, found = self._local(conjugated(x)), np.empty(len(self))
        for index, chunk in enumerate(self.chunks):
            found[index * _ROWS : (index + 1) * _ROWS] = to_host(real_part(chunk @ x))
        return self._summed(found)

    def gram(self, weights: float | Array) -> NDArray:
        """Return the vectors' inner products with each other, under these weights."""
        weights = weights if isinstance(weights, float) else self._local(weights)
        lower, places = np.zeros((len(self), len(self))), range(0, len(self), _ROWS)
        for index, (left, chunk) in enumerate(zip(places, self.chunks, strict=True)):
            side = (weights * conjugated(chunk)).T
            blocks = [to_host(real_part(other @ side)) for other in self.chunks[index:]]
            lower[left:, left : left + _ROWS] = np.vstack(blocks)
        return self._summed(np.tril(lower) + np.tril(lower, -1).T)

    def combined(self, coefficients: NDArray) -> Array:
        result = self.template
        for index, chunk in enumerate(self.chunks):
            own = coefficients[index * _ROWS : (index + 1) * _ROWS]
            own = moved(own.astype(type_of(chunk), copy=False), chunk)
            result = result + reshaped(own @ chunk, self.template.shape)
        return result

    def orthogonalized(self, x: Array) -> tuple[Array, NDArray]:
        """Return the part of x outside an orthonormal span, and the coefficients of the rest."""
        size, coefficients = norm(x), self.products(x)
        x = x - self.combined(coefficients)
        if norm(x) < size / 2:  # cancellation has left rounding errors inside the span
            more = self.products(x)
            x, coefficients = x - self.combined(more), coefficients + more
        return x, coefficients
