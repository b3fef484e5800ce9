"""A linear objective."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse

from pdlops._arrays import Array, copied, inner, norm, size_of, to_host, whole_shape
from pdlops._arrays.real import flat
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops.functionals.arguments import floating
from pdlops.functionals.base import Functional, indicator_value, relative
from pdlops.functionals.pieces import Piece


class Linear(Functional):
    r"""The linear cost :math:`\mathrm{Re} \langle c, x \rangle`.

    It has no minimum of its own, so the data or a constraint must hold x. With `Simplex` and `TV`,
    and c the cost of each label at each pixel, it gives a convex segmentation.

    Parameters
    ----------
    c : float or array
        Flat, shaped like the unknown, or broadcasting to it.

    References
    ----------
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging", Journal of Mathematical Imaging and Vision 40, 2011.

    Examples
    --------
    >>> import pdlops
    >>> cost = pdlops.Linear([3.0, 1.0]) + pdlops.Box(0)
    >>> pdlops.solve([[1.0, 1.0]], [2.0], cost).x.round(3)
    array([0., 2.])
    """

    lipschitz = 0.0
    separable = True

    def __init__(self, c: DataLike) -> None:
        self._slope, self._offset = copied(floating(checks.as_array(c, "c"))), 0.0

    @classmethod
    def _affine(cls, slope: Array, offset: float) -> "Linear":
        """Return Re <slope, x> + offset, for a slope that is like x."""
        made = cls.__new__(cls)
        made._slope, made._offset = slope, offset
        return made

    def _slope_at(self, x: Array) -> Array:
        slope = self._slope
        if type(slope) is type(x) and slope.shape == x.shape and slope.dtype == x.dtype:
            return slope
        if size_of(slope) != math.prod(whole_shape(x)):
            with suppress(ValueError):  # sizes that do not broadcast are reported below
                slope = np.broadcast_to(to_host(slope), whole_shape(x))
        return checks.start(slope, x, "c", "what it acts on")

    def __call__(self, x: Array) -> float:
        return inner(self._slope_at(x), x) + self._offset

    def grad(self, x: Array) -> Array:
        return self._slope_at(x) + 0 * x

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self._slope_at(x)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self.grad(v)

    def conjugate(self, p: Array) -> float:
        slope = self._slope_at(p)
        return indicator_value(relative(norm(p - slope), norm(slope)), p) - self._offset

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        bound._slope = self._slope_at(like)
        return bound

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        row = scipy.sparse.csr_array(factor * flat(self._slope)[None])
        yield Piece("linear", row, np.full((1, 1), factor * self._offset))
