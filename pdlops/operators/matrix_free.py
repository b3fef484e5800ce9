"""An operator made of two functions."""

from collections.abc import Callable, Sequence

import numpy as np
import pylops
from numpy.typing import DTypeLike

from pdlops import _checks
from pdlops._arrays import Array


class MatrixFree(pylops.LinearOperator):
    """A linear function and its adjoint as a PyLops operator.

    Unlike those of ``pylops.FunctionOperator``, the functions take and return shaped arrays.

    Parameters
    ----------
    forward, adjoint : callable
        Each takes one array and returns another. ``forward`` is called once, on zeros, to find the
        shape and type of the data.
    dims : int or tuple of int
        Shape of the unknown.
    dtype : dtype
        Type of the unknown.

    Examples
    --------
    >>> MatrixFree(lambda x: x.sum(axis=0), lambda y: np.tile(y, (2, 1)), (2, 3)).dimsd
    (3,)
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        dims: int | Sequence[int],
        *,
        dtype: DTypeLike = "float64",
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} is {function!r}; pass a function of one array.")
        self._forward, self._backward = forward, adjoint
        dims = _checks.sizes(dims, "dims")
        image = _checks.as_array(forward(np.zeros(dims, dtype)), "The result of forward")
        super().__init__(
            dtype=np.result_type(dtype, image.dtype), dims=dims, dimsd=image.shape or (1,), name="F"
        )

    def _matvec(self, x: Array) -> Array:
        return self._forward(x.reshape(self.dims)).reshape(-1)

    def _rmatvec(self, y: Array) -> Array:
        result = self._backward(y.reshape(self.dimsd))
        return _checks.shaped(result, self.dims, "The result of adjoint", "the unknown").reshape(-1)
