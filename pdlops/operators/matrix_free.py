"""An operator made of one function, or two."""

import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pylops
from numpy.typing import DTypeLike

from pdlops._arrays import (
    Array,
    adopted,
    cast,
    copied,
    flattened,
    is_complex,
    is_half,
    like,
    moved,
    namespace,
    new_zeros,
    real_part,
    reshaped,
    type_of,
)
from pdlops._arrays.boundary import explained
from pdlops._input import checks
from pdlops.operators import autodiff
from pdlops.operators.linear_map import Product, by_parts
from pdlops.operators.soundness import WIDEN, not_half

_DESCRIBE = "Check dims and dtype; for a function on tensors, pass one such tensor as like=."


class MatrixFree(pylops.LinearOperator):
    r"""A linear function :math:`K` and its adjoint :math:`K^*` as a PyLops operator.

    Unlike those of ``pylops.FunctionOperator``, the functions take and return shaped arrays.
    For PyTorch and JAX the adjoint may be left out: :math:`K^* v` is the gradient of
    :math:`x \mapsto \langle K x, v \rangle`, which they find by automatic differentiation.

    Parameters
    ----------
    forward : callable
        Takes one array and returns another. It is called on zeros, to find the shape and type of
        the data. Without ``adjoint`` it is also tested, and refused unless it is linear.
    adjoint : callable, optional
        Takes an array like the data, and returns one like the unknown.
    dims : int or tuple of int
        Shape of the unknown; by default that of ``like``.
    dtype : dtype, optional
        Type of the unknown; by default that of ``like``, or else double precision.
    like : array, optional
        An array of the library, device and type that ``forward`` takes. The functions then get
        only such arrays, whatever the operator is applied to.

    Examples
    --------
    >>> MatrixFree(lambda x: x.sum(axis=0), lambda y: np.tile(y, (2, 1)), (2, 3)).dimsd
    (3,)
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array] | None = None,
        dims: int | Sequence[int] | None = None,
        *,
        dtype: DTypeLike | None = None,
        like: Array | None = None,
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward is {forward!r}; pass a function of one array.")
        if not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"adjoint is {adjoint!r}; pass a function of one array, and the shape as dims=."
            )
        if like is not None and not hasattr(like, "dtype"):
            raise TypeError(f"like is a {type(like).__name__}; pass an array that forward takes.")
        if dims is None and like is None:
            raise TypeError("dims is missing; pass the shape of the unknown.")
        dims = checks.sizes(adopted(like).shape if dims is None else dims, "dims")
        self._forward, self._backward = forward, adjoint
        remedy = WIDEN if is_half(like) else _DESCRIBE
        candidates = _candidates(dims, dtype, adopted(like))
        self._domain, self._range = _first_call(forward, candidates, remedy)
        self._converts = namespace(self._domain) is not np
        if adjoint is None:
            autodiff.check(partial(self._apply, forward), self._domain)
            self._derived()
        super().__init__(
            dtype=np.result_type(type_of(self._domain), type_of(self._range)),
            dims=dims,
            dimsd=tuple(self._range.shape) or (1,),
            name="F",
        )

    def _derived(self) -> Product:
        return autodiff.adjoint(self._forward, self._domain)

    def _apply(self, function: Product, argument: Array) -> Array:
        with autodiff.untracked(argument):
            return adopted(function(argument))

    def _product(self, function: Product, source: Array, x: Array) -> Array:
        """Apply one of the functions to x, as an array like ``source``, and return one like x."""
        if not self._converts:
            if is_complex(source) and not is_complex(x):  # as where a Box makes x real
                x = cast(x, np.result_type(type_of(x), type_of(source)))
            return function(reshaped(x, source.shape))
        argument = reshaped(moved(x, source), source.shape)
        if is_complex(argument) and not is_complex(source):
            if not is_complex(self):
                return moved(by_parts(partial(self._product, function, source), argument), x)
            argument = real_part(argument)
        return moved(self._apply(function, cast(argument, type_of(source))), x)

    def _matvec(self, x: Array) -> Array:
        return moved(flattened(adopted(self._product(self._forward, self._domain, x))), x)

    def _rmatvec(self, y: Array) -> Array:
        return self._adjoint_with(self._backward or self._derived(), y)

    def _adjoint_with(self, function: Product, y: Array) -> Array:
        result = adopted(self._product(function, self._range, y))
        result = checks.shaped(result, self.dims, "The result of adjoint", "the unknown")
        return moved(flattened(result), y)

    def _products(self) -> tuple[Product, Product]:
        """Return the products for one run, which differentiate ``forward`` only once."""
        checks.full_precision(self._domain)
        if self._backward is not None:
            return self._matvec, self._rmatvec
        return self._matvec, partial(self._adjoint_with, self._derived())


def _candidates(dims: tuple[int, ...], dtype: DTypeLike | None, model: Array) -> list[Array]:
    """Return zeros of the kinds that ``forward`` may take, the likeliest first."""
    if model is not None:
        dtype = np.result_type(type_of(model), np.float32) if dtype is None else dtype
        return [new_zeros(model, dims, dtype)]
    zeros = [np.zeros(dims, dtype)]
    # Only a program that has imported PyTorch can have written a function for it.
    if torch := sys.modules.get("torch"):
        types = (np.float64, np.float32) if dtype is None else (dtype,)
        zeros += [new_zeros(adopted(torch.zeros(0)), dims, each) for each in types]
    return zeros


def _first_call(forward: Product, candidates: list[Array], remedy: str) -> tuple[Array, Array]:
    """Return zeros like the argument and the result of ``forward``."""
    domain, *others = candidates
    try:
        with explained("forward", domain, remedy), autodiff.untracked(domain):
            image = forward(copied(domain))
    except (TypeError, ValueError) as error:
        if not others:
            raise
        try:
            return _first_call(forward, others, remedy)
        except (TypeError, ValueError):
            raise error from error.__cause__
    checks.full_precision(domain)
    image = checks.finite(adopted(not_half(image, "forward")), "The result of forward")
    if namespace(domain) is np and namespace(image) is not np:
        # It has put NumPy's zeros into its own library, perhaps in a lower precision.
        precision = np.finfo(np.result_type(type_of(image), np.float32)).dtype
        dtype = np.result_type(precision, np.complex64) if is_complex(domain) else precision
        try:
            return _first_call(forward, [new_zeros(image, domain.shape, dtype)], remedy)
        except (TypeError, ValueError):
            pass  # it takes NumPy arrays only
    return domain, like(0, image)
