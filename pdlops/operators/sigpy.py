"""SigPy's operators as PyLops operators. SigPy itself is never imported."""

from typing import Any

import numpy as np
import pylops

from pdlops._arrays import Array, as_shape, cast, flattened, is_complex, reshaped, type_of


class FromSigPy(pylops.LinearOperator):
    """A ``sigpy.linop.Linop``. It declares no type, so a product with real zeros must tell."""

    def __init__(self, source: Any) -> None:
        self.source = source
        try:
            stays_real = not is_complex(source.apply(np.zeros(source.ishape)))
        except RuntimeError:  # a sum cannot add a complex term to a real one
            stays_real = False
        super().__init__(
            dtype=np.float64 if stays_real else np.complex128,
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
