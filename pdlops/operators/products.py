"""An operator's products, made to take and return the arrays of one problem."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pylops
from numpy.typing import DTypeLike

from pdlops._arrays import (
    Array,
    as_shape,
    copied,
    epsilon,
    flattened,
    is_complex,
    is_distributed,
    is_foreign,
    is_on_host,
    moved,
    namespace,
    new_zeros,
    norm,
    place_of,
    random_like,
    real_part,
    size_of,
    to_host,
    type_of,
)
from pdlops._arrays.boundary import explained
from pdlops._runtime.warnings import warn
from pdlops.operators.exclusion import in_turn
from pdlops.operators.linear_map import Product, Products, by_parts
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.relocation import relocated
from pdlops.operators.soundness import Response, checked_product, not_half
from pdlops.operators.structure import is_real_linear


def _as_it_is(product: Product, x: Array) -> Array:
    result = product(x)
    return result if type(result) is type(x) else copied(moved(not_half(result, "it"), x))


def _on_device(product: Product, x: Array) -> Array:
    result = product(x)
    if not is_foreign(result):
        raise TypeError(f"it returns a {type(result).__name__}")
    return moved(not_half(result, "it"), x)


def _through_numpy(product: Product, x: Array) -> Array:
    return moved(not_half(product(to_host(x)), "it"), x)


def _routed(product: Product, zeros: Array, name: str) -> Product:
    """Find out whether a product takes foreign arrays like ``zeros``, or NumPy's."""
    likely, other = _on_device, _through_numpy
    if is_on_host(zeros):
        likely, other = other, likely
    with suppress(Exception):  # there is no telling how foreign code refuses an array
        likely(product, zeros)
        return partial(likely, product)
    if other is _through_numpy:
        warn(
            f"{name} does not take arrays of {place_of(zeros)}, so each product copies them to the "
            "host and back. Write it in that library, with pdlops.MatrixFree(..., like=y)."
        )
    return partial(other, product)


def _opaque(operator: pylops.LinearOperator, template: Array, name: str) -> Products:
    """Return the products of an operator that cannot be taken apart."""
    if type(operator) is MatrixFree and operator._converts:
        return operator._products()
    if not is_foreign(template):
        return partial(_as_it_is, operator.matvec), partial(_as_it_is, operator.rmatvec)
    v, x = (new_zeros(real_part(template), int(size)) for size in operator.shape)
    return _routed(operator.matvec, x, name), _routed(operator.rmatvec, v, name)


def products(operator: pylops.LinearOperator, template: Array, name: str) -> Products:
    """Return matvec and rmatvec for flat arrays of the library and type of ``template``."""
    matvec, rmatvec = _fitted(operator, template, name)
    return in_turn(matvec, operator), in_turn(rmatvec, operator)


def _fitted(operator: pylops.LinearOperator, template: Array, name: str) -> Products:
    if type(operator) is MatrixFree and operator._converts:
        return operator._products()
    if is_foreign(template):
        opaque = partial(_opaque, template=template, name=name)
        matvec, rmatvec = relocated(operator, template, opaque)
    else:
        matvec, rmatvec = _opaque(operator, template, name)
    if not is_complex(template) or is_complex(operator) or is_real_linear(operator):
        return matvec, rmatvec
    dims, dimsd = as_shape(operator.dims), as_shape(operator.dimsd)
    x, v = new_zeros(real_part(template), dims), new_zeros(real_part(template), dimsd)
    if is_complex(tried(matvec, x, name).result) or is_complex(tried(rmatvec, v, name).result):
        return matvec, rmatvec
    # A real operator may silently drop imaginary parts, so it gets each part on its own.
    _refuse_if_not_real(matvec, new_zeros(template, dims), name)
    return partial(by_parts, matvec), partial(by_parts, rmatvec)


def _refuse_if_not_real(matvec: Product, template: Array, name: str) -> None:
    """Refuse an operator of real type that has another idea of complex input, as conj does."""
    z = flattened(random_like(template, seed=4))
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            direct = copied(matvec(copied(z)))
    except Exception:  # it takes real arrays only
        return
    expected = by_parts(matvec, z)
    keeps_imaginary = is_complex(direct) and norm(namespace(direct).imag(direct)) > 0
    if keeps_imaginary and norm(direct - expected) > epsilon(z) ** 0.25 * norm(expected):
        raise ValueError(
            f"{name} has a real dtype, but on complex input K(a + ib) is not K a + i K b. If that "
            "is meant, give it a complex dtype; if not, make every step keep the imaginary part."
        )


def tried(product: Product, template: Array, name: str, seed: int = 0) -> Response:
    """Check a product, and say whose fault it is if that fails."""

    def guarded(x: Array) -> Array:
        with explained(name, x, partial(_remedy, product, x)):
            return product(x)

    return checked_product(guarded, template, name, seed)


def takes(product: Product, template: Array, dtype: DTypeLike) -> bool:
    """Tell whether a product works on a flat array of the size of ``template``, and this type."""
    try:
        product(new_zeros(template, size_of(template), dtype))
    except Exception:  # there is no telling how foreign code refuses an array
        return False
    return True


def _remedy(product: Product, x: Array) -> str:
    """Say what to do about a product that has failed on x. Its type may be at fault."""
    real = np.finfo(np.result_type(type_of(x), np.float32)).dtype
    # Under MPI the other ranks would not take part in a further product.
    if not is_distributed(x) and not takes(product, x, type_of(x)):
        if is_complex(x) and takes(product, x, real):
            return (
                "It takes real values only, so a part of it has a real dtype, as Restriction has "
                "by default. Build each part that meets complex values with dtype=complex."
            )
        for other in (np.result_type(real, np.complex64), np.float64, np.float32, np.complex128):
            if takes(product, x, other):
                return f"It takes {np.dtype(other)}; give the operator and y that dtype."
    return "Check its sizes, and which arrays it takes."


def zeros_for(response: Response, shape: tuple[int, ...]) -> Array:
    """Return zeros of the type of its result."""
    dtype = type_of(response.result)
    return new_zeros(response.noise, shape, dtype if dtype.kind in "fc" else np.float64)
