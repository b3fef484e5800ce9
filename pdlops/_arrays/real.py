"""Arrays of any library as real vectors on the host, which is how dense algebra reads them."""

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, is_complex, like, size_of, to_host


def real_size(x: Array) -> int:
    return size_of(x) * (1 + is_complex(x))


def flat(x: Array) -> NDArray:
    """Return an array as a real vector on the host, with real and imaginary parts in turn."""
    return np.ascontiguousarray(to_host(x), complex if is_complex(x) else float).ravel().view(float)


def unflat(values: NDArray, template: Array) -> Array:
    """Undo `flat`."""
    values = np.ascontiguousarray(values)
    values = (values.view(complex) if is_complex(template) else values).reshape(template.shape)
    return values.astype(template.dtype) if type(template) is np.ndarray else like(values, template)


def per_entry(values: float | Array, template: Array) -> NDArray:
    """Return a real parameter of each entry of ``template``, once for each of its `flat` values."""
    return np.repeat(
        np.broadcast_to(to_host(values), template.shape).astype(float), 1 + is_complex(template)
    )
