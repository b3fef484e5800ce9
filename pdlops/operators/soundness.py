"""Tests that a product is a fixed function of its argument, in a precision that will do."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdlops._arrays import (
    Array,
    copied,
    everywhere,
    flattened,
    how_many,
    is_half,
    norm,
    random_like,
    type_of,
)
from pdlops._input import checks

# A product that draws random numbers may yet be fixed, or vary only rarely. So many repeats
# overlook a dropout of 1 % on ten values once in 600 runs.
_REPEATS_IF_RANDOM = 64

VARY = (
    "vary from call to call. Make it a fixed linear map: call eval() on a module with dropout, and "
    "draw any random mask or noise once, outside it."
)
WIDEN = (
    "Half precision is too coarse for the solvers. Give the model single precision, in PyTorch "
    "with float() and without autocast."
)


def not_half(result: Array, name: str) -> Array:
    """Refuse a tensor of half precision from a product: once widened, it would pass for exact."""
    if is_half(result) and not isinstance(result, np.ndarray):
        raise TypeError(f"{name} returns {result.dtype}. {WIDEN}")
    return result


class Response(NamedTuple):
    """Flat white noise, and a copy of what a product made of it."""

    noise: Array
    result: Array


def checked_product(
    product: Callable[[Array], Array], template: Array, name: str, seed: int = 0
) -> Response:
    """Apply a product to noise; refuse one that is not finite, overwrites its input or varies."""
    noise = flattened(random_like(template, seed))
    argument, state = copied(noise), _random_state()
    result = copied(checks.finite(product(argument), f"The result of {name}"))
    if how_many(argument != noise):
        raise ValueError(f"A product with {name} overwrites its input; make it work on a copy.")
    if everywhere(template, _random_state() != state, "max"):
        for _ in range(_REPEATS_IF_RANDOM):
            refuse_if_unequal(result, product(copied(noise)), name)
    return Response(noise, result)


def differ(first: Array, second: Array) -> bool:
    """Compare two products of one argument. Sums in another order, as on a GPU, are no change."""
    rounding = np.finfo(np.result_type(type_of(first), np.float16)).eps
    return norm(first - second) > math.sqrt(rounding) * max(norm(first), norm(second))


def refuse_if_unequal(first: Array, second: Array, name: str) -> None:
    if differ(first, second):
        raise ValueError(f"The results of {name} {VARY}")


def _random_state() -> list[object]:
    """Return what changes when NumPy's or PyTorch's global generator is drawn from."""
    own: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    states = [*own.pop("state").values(), *own.values()]
    if torch := sys.modules.get("torch"):
        on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        states += [each.numpy() for each in (torch.get_rng_state(), *on_gpus)]
    return [each.tobytes() if isinstance(each, np.ndarray) else each for each in states]
