"""Sums that are one functional again."""

from typing import Any

import numpy as np

from pdlops._arrays import Array, how_many
from pdlops.functionals.base import Functional, Scaled, built_in_class, form_of
from pdlops.functionals.elementwise import Elementwise
from pdlops.functionals.forms import Separable


def added(f: Functional, g: Functional) -> Functional | None:
    """Return the sum of two bound functionals as one with a prox, or None if there is none.

    There is if both are separable forms, or both are multiples of one function.
    """
    first, second = form_of(f), form_of(g)
    if isinstance(first, Separable) and isinstance(second, Separable):
        return Elementwise(*first.plus(second).parameters)
    (a, f), (b, g) = _factored(f), _factored(g)
    return (a + b) * f if _is_same(f, g) else None


def as_one(functional: Functional, like: Array) -> Functional | None:
    """Return a sum as one functional that acts on arrays like ``like`` directly, or None."""
    terms = functional._terms()
    if not terms or any(term.operator is not None for term in terms):
        return None
    first, *others = (term.functional for term in terms)
    whole = first.bind(like) if others else first
    for functional in others:
        if (both := added(whole, functional.bind(like))) is None:
            return None
        whole = both
    return whole


def _factored(functional: Functional) -> tuple[float, Functional]:
    if isinstance(functional, Scaled):
        return functional.factor, functional.base
    return 1.0, functional


def _is_same(f: Functional, g: Functional) -> bool:
    """Tell whether both are one object, or one built-in with equal parameters."""
    if f is g:
        return True
    if built_in_class(f) is None or built_in_class(f) is not built_in_class(g):
        return False
    own, other = vars(f), vars(g)
    return all(is_equal(own[name], other[name]) for name in own.keys() & other.keys())


def is_equal(a: Any, b: Any) -> bool:
    """Tell whether two parameters, which may be arrays of any library, are equal."""
    if a is b:
        return True
    if not (hasattr(a, "dtype") or hasattr(b, "dtype")):
        return bool(a == b)
    if a is None or b is None or np.shape(a) != np.shape(b):
        return False
    return not how_many(a != b)
