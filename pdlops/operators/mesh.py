"""Differences on a grid whose cells are weighted, of unequal widths, or partly left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, flattened, moved, reshaped, size_of, to_host, type_of
from pdlops._input import checks
from pdlops.operators import differences
from pdlops.operators.linear_map import Product, Products, picking
from pdlops.operators.structure import Stencil


class Mesh:
    """The unknown is spread over the grid, and each plain difference gets a factor of its own."""

    def __init__(
        self,
        dims: tuple[int, ...],
        axes: tuple[int, ...],
        spacing: Sequence[float | NDArray],
        active: NDArray | None,
        weights: NDArray | None,
    ) -> None:
        self._stencil, self._active = Stencil(dims, axes, (1.0,) * len(axes)), active
        self.shape = dims if active is None else (int(active.sum()),)
        """That of the unknown."""
        inside = np.ones(dims, bool) if active is None else active
        self._factors = np.zeros((len(axes), *dims))
        for factors, axis, widths in zip(self._factors, axes, spacing, strict=True):
            widths, line = np.broadcast_to(widths, dims[axis]), inside.swapaxes(axis, -1)
            between_centers = (widths[:-1] + widths[1:]) / 2
            factors.swapaxes(axis, -1)[..., :-1] = (
                line[..., :-1] & line[..., 1:]
            ) / between_centers
        if weights is not None:
            self._factors *= weights

    def check_unknown(self, unknown: Array) -> None:
        """Refuse an unknown that does not hold the active cells alone."""
        if self._active is not None and size_of(unknown) != self.shape[0]:
            raise ValueError(
                f"active is True at {self.shape[0]} of {self._active.size} cells, but the unknown "
                f"has {size_of(unknown)} values. Give Op one column for each active cell, as in "
                "matrix[:, active.ravel()], and x[active] as a background or a start."
            )

    def products(self, template: Array) -> Products:
        """Return D and its adjoint, for arrays of the library and precision of ``template``."""
        stencil, precision = self._stencil, np.finfo(type_of(template)).dtype
        factors = moved(self._factors.astype(precision, copy=False), template)
        gather: Product = flattened
        spread: Product = flattened
        if self._active is not None:
            gather, spread = picking(np.flatnonzero(self._active), self._active.size, template)

        def forward(x: Array) -> Array:
            return factors * differences.forward(stencil, spread(x))

        def adjoint(v: Array) -> Array:
            return gather(differences.adjoint(stencil, factors * reshaped(v, factors.shape)))

        return forward, adjoint

    def gram_bound(self) -> NDArray:
        """Return a diagonal that is at least D* D: twice its own, as (a - b)^2 <= 2 a^2 + 2 b^2."""
        diagonal = np.zeros(self._stencil.dims)
        for factors, axis in zip(self._factors, self._stencil.axes, strict=True):
            diagonal += factors**2 + np.roll(factors, 1, axis) ** 2
        return 2 * (diagonal if self._active is None else diagonal[self._active])


def checked_spacing(spacing: Any, dims: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Any, ...]:
    """Return for each axis the one width of its cells, or an array if they differ."""
    if not isinstance(spacing, list | tuple):
        spacing = checks.host_array(spacing, "spacing")
        spacing = list(spacing) if spacing.ndim else [spacing.item()] * len(axes)
    if len(axes) == 1 and len(spacing) == dims[axes[0]] > 1:
        spacing = [spacing]
    if len(spacing) != len(axes):
        raise ValueError(
            f"spacing has {len(spacing)} entries, but the differences are along the axes {axes}. "
            "Pass one number, or one for each of them; an array gives the widths of its cells."
        )
    result = []
    for entry, axis in zip(spacing, axes, strict=True):
        widths = checks.numbers(entry, "spacing", positive=True)
        if np.shape(widths) not in ((), (dims[axis],)):
            raise ValueError(
                f"spacing has widths of shape {np.shape(widths)} for axis {axis}, which has "
                f"{dims[axis]} cells. Pass one width for each cell, not their edges."
            )
        result.append(widths if np.ptp(widths) else float(np.max(widths)))
    return tuple(result)


def checked_active(active: Any, dims: tuple[int, ...]) -> NDArray | None:
    """Return the mask of the cells that are unknown, shaped like the grid."""
    if active is None:
        return None
    mask = checks.host_array(active, "active")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError("active must hold True or False for each cell, not indices or weights.")
    if not mask.any():
        raise ValueError("active is False everywhere; it must be True at the unknown cells.")
    return _on_grid(mask, dims, "active").astype(bool)


def checked_weights(weights: Any, dims: tuple[int, ...], active: NDArray | None) -> NDArray | None:
    """Return the weights, shaped like the grid. Those of cells that are left out become zero."""
    if weights is None:
        return None
    inside = np.ones(dims, bool) if active is None else active
    count = int(inside.sum())

    def of_active(values: NDArray) -> NDArray:
        if values.shape == (count,):
            return values
        further = "" if active is None else f"one for each of the {count} active cells, "
        return _on_grid(values, dims, "weights", further)[inside]

    values = of_active(to_host(weights))
    if np.ma.isMA(weights):
        values = np.ma.array(values, mask=of_active(np.ma.getmaskarray(weights)))
    result = np.zeros(dims)
    result[inside] = checks.numbers(values, "weights")
    return result


def _on_grid(values: NDArray, dims: tuple[int, ...], name: str, further: str = "") -> NDArray:
    if values.shape == (math.prod(dims),):
        return values.reshape(dims)
    try:
        return np.broadcast_to(values, dims)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but the grid has shape {dims}. Pass {further}"
            "one value for each cell, flat in C order or shaped, or an array that broadcasts."
        ) from None
