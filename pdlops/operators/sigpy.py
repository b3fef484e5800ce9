"""SigPy's operators as PyLops operators. SigPy itself is never imported."""

from contextlib import suppress
from typing import Any

import numpy as np
import pylops

from pdlops._arrays import (
    Array,
    as_shape,
    cast,
    flattened,
    is_complex,
    random_like,
    reshaped,
    type_of,
)
from pdlops.operators.soundness import differ


class FromSigPy(pylops.LinearOperator):
    """A ``sigpy.linop.Linop``. It declares no type, so products must tell."""

    def __init__(self, source: Any) -> None:
        self.source = source
        super().__init__(
            dtype=np.float64 if _is_real(source) else np.complex128,
            dims=as_shape(source.ishape),
            dimsd=as_shape(source.oshape),
        )

    def _matvec(self, x: Array) -> Array:
        return self._product(self.source, x)

    def _rmatvec(self, y: Array) -> Array:
        return self._product(self.source.H, y)

    def _product(self, linop: Any, x: Array) -> Array:
        if is_complex(self):
            # SigPy's transforms would make any real array single precision.
            x = cast(x, np.result_type(type_of(x), np.complex64))
        return flattened(linop.apply(reshaped(x, tuple(linop.ishape))))


def _is_real(linop: Any) -> bool:
    """Tell whether it maps real values to real ones.

    They are passed in a complex array first, since a stack casts its result to its input's type.
    """
    noise = random_like(np.zeros(linop.ishape), seed=3)
    with suppress(RuntimeError):  # a convolution with a real kernel may take real arrays only
        image = linop.apply(noise + 0j)
        if differ(image, image.real):
            return False
    try:
        return not is_complex(linop.apply(noise))
    except RuntimeError:  # a sum cannot add a complex term to a real one
        return False
