"""The dot test."""

import math
from functools import reduce

import numpy as np

from pdlops._arrays import Array, entries, inner, is_complex, like, norm, random_like, reshaped
from pdlops._runtime.warnings import warn
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.soundness import refuse_if_unequal
from pdlops.operators.structure import is_real_linear, is_stock, parts

# Discretised adjoints, such as a back-projection, miss by a few per cent and are still usable.
_GROSS_MISMATCH = 0.1
# A projector and a back-projector of different kinds miss by up to this share on white noise. An
# image that is mirrored or shifted misses by more.
_UNMATCHED = 0.6
# Their product is symmetric to this share, and that of a kernel which was not flipped is not.
_ASYMMETRY = 0.01


def check_adjoint(linear: LinearMap, name: str = "Op") -> None:
    """Raise on a wrong adjoint and warn of an approximate one.

    Random vectors alone have an inner product near zero, against which rounding looks large. So the
    pairs are (u, K u) and (K* v, v), whose inner products are squared norms. Real parts are
    compared, which is the right test for real-linear operators too.
    """
    if linear.trusted:
        return
    u, image, v, back = _products_with_noise(linear)
    mismatch, sides = 0.0, (0.0, 0.0)
    for result, argument, opposite in ((image, u, linear.adjoint), (back, v, linear.forward)):
        size = norm(result)
        if size:
            through = inner(opposite(result / size), argument)
            error = _mismatch(size, through)
            if not error <= mismatch:
                mismatch, sides = error, (size, through)
    # Errors that average out above, such as a few wrong rows, show against a random product.
    typical = max(norm(image), norm(back))
    forward, backward = inner(image, v), inner(u, back)
    faint = abs(forward - backward) / typical if typical else 0.0
    allowed = max(math.sqrt(linear.rounding), 10 * linear.rounding * math.sqrt(entries(u)))
    _warn_of_lost_imaginary_parts(linear, u, image, name)
    if mismatch <= allowed and faint <= 10 * allowed:
        linear.verified = True
        return
    refuse_if_unequal(image, linear.forward(u), name)
    refuse_if_unequal(back, linear.adjoint(v), name)
    if mismatch <= allowed:
        mismatch, sides = min(faint, _GROSS_MISMATCH), (forward, backward)
    finding = (
        f"<{name} u, v> and <u, {name}^H v> are {sides[0]:.6g} and {sides[1]:.6g} in a dot test"
    )
    is_unmatched = _GROSS_MISMATCH < mismatch <= _UNMATCHED and _agrees_when_smooth(linear, image)
    if not (mismatch <= _GROSS_MISMATCH or is_unmatched):
        raise ValueError(
            f"The adjoint of {name} is wrong: {finding}. Make rmatvec the conjugate transpose of "
            "matvec (look for a missing conjugate, flip or scale), or pass check_adjoint=False."
        )
    warn(
        f"The adjoint of {name} is only approximate: {finding}. The iteration may not converge, "
        "and its certificate holds only as far as the adjoint does. "
        "check_adjoint=False silences this."
    )


def _mismatch(first: float, second: float) -> float:
    return abs(first - second) / (max(abs(first), abs(second)) or 1.0)


def _agrees_when_smooth(linear: LinearMap, image: Array) -> bool:
    """Tell whether K and its adjoint B discretize one operator, and differ only in fine detail.

    They must pass the dot test on a smooth bump. So does a blur with an unflipped kernel, so B K
    must also be symmetric on noise that it has filtered. ``image`` is K times white noise.
    """
    arches = [np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in linear.domain.shape]
    bump = like(reduce(np.multiply.outer, arches), linear.domain)
    seen = linear.forward(bump)
    size = norm(seen)
    if not size or _mismatch(size, inner(linear.adjoint(seen / size), bump)) > _GROSS_MISMATCH:
        return False

    def normal(x: Array) -> Array:
        return linear.adjoint(linear.forward(x))

    filtered = linear.adjoint(image)
    filtered = filtered / norm(filtered)
    once = normal(filtered)
    size = norm(once)
    return size > 0 and _mismatch(size, inner(normal(once / size), filtered)) <= _ASYMMETRY


def _products_with_noise(linear: LinearMap) -> tuple[Array, Array, Array, Array]:
    """Return u, K u, v and K* v."""
    if linear.responses is None:
        u, v = random_like(linear.domain, seed=1), random_like(linear.range, seed=2)
        return u, linear.forward(u), v, linear.adjoint(v)
    (u, image), (v, back) = linear.responses
    dims, dimsd = linear.domain.shape, linear.range.shape
    return reshaped(u, dims), reshaped(image, dimsd), reshaped(v, dimsd), reshaped(back, dims)


def _warn_of_lost_imaginary_parts(linear: LinearMap, u: Array, image: Array, name: str) -> None:
    """A real part of a complex operator may drop them, which the dot test does not see."""
    pieces = list(parts(linear.operator))
    real = [part for part in pieces[1:] if not is_complex(part)]
    stock = all(map(is_stock, pieces)) and not is_real_linear(linear.operator)
    if not (real and stock and is_complex(u)):
        return
    if norm(linear.forward(1j * u) - 1j * image) > linear.rounding**0.25 * norm(image):
        names = ", ".join(sorted({type(part).__name__.strip("_") for part in real}))
        warn(
            f"{name} drops imaginary parts, and is solved as such: it holds operators of a real "
            f"dtype ({names}). Build them with dtype=complex, or if it is meant, use toreal()."
        )
