"""How the kernels store an unknown."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Layout(NamedTuple):
    """Flat and real: one channel after another, and all real parts before the imaginary ones."""

    shape: tuple[int, ...]
    channel_axes: tuple[int, ...]
    is_complex: bool

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of one channel."""
        return tuple(n for axis, n in enumerate(self.shape) if axis not in self.channel_axes)

    @property
    def channels(self) -> int:
        count = math.prod(self.shape[axis] for axis in self.channel_axes)
        return 2 * count if self.is_complex else count

    def flat(self, x: NDArray, dtype: DTypeLike | None = None) -> NDArray:
        """Return x as it is stored, which may be a view."""
        x = x.reshape(self.shape)
        if self.channel_axes:
            x = np.moveaxis(x, self.channel_axes, range(len(self.channel_axes)))
        if self.is_complex:
            x = np.stack([x.real, x.imag])
        return np.ascontiguousarray(x, dtype).reshape(-1)

    def shaped(self, flat: NDArray) -> NDArray:
        """Undo `flat`. This too may be a view."""
        if self.is_complex:
            real, imaginary = flat.reshape(2, -1)
            flat = real + 1j * imaginary
        x = flat.reshape(*(self.shape[axis] for axis in self.channel_axes), *self.grid)
        if self.channel_axes:
            x = np.moveaxis(x, range(len(self.channel_axes)), self.channel_axes)
        return x

    def rows(self, stack: NDArray) -> list[NDArray]:
        """Return every channel of each of several arrays, such as a gradient's, one at a time."""
        parts = stack.reshape(-1, *self.shape)
        return [row for part in parts for row in self.flat(part).reshape(self.channels, -1)]

    def per_entry(self, values: float | NDArray, template: NDArray) -> float | NDArray:
        """Store a real parameter of the entries of ``template``; a number stays one."""
        if isinstance(values, float):
            return values
        spread = np.broadcast_to(values, template.shape)
        return self.flat(spread * (1 + 1j) if self.is_complex else spread)
