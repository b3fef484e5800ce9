"""What an operator's parts tell about it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pylops

# PyLops calls the result of toreal() and toimag() complex-linear, which it is not.
_REAL_LINEAR = "_RealImagLinearOperator"
_HOLD_FUNCTIONS = ("FunctionOperator", "JaxOperator")


class Stencil(NamedTuple):
    """Plain forward differences along ``axes`` of an array of shape ``dims``, as in `Gradient`."""

    dims: tuple[int, ...]
    axes: tuple[int, ...]
    spacing: tuple[float, ...]


def stencil_of(operator: Any) -> Stencil | None:
    """Return the stencil that an operator states, unless a subclass has other products."""
    return _stated(operator, "_stencil")


def mesh_of(operator: Any) -> Any:
    """Likewise the `Mesh` of differences that are not plain, or None."""
    return _stated(operator, "_mesh")


def mixing_of(operator: Any) -> np.ndarray | None:
    """Return the small matrix that an operator applies along the first axis, at every point."""
    return _stated(operator, "_mixing")


def states_itself(operator: Any) -> bool:
    """Tell whether an operator states one of these, so that its products are pdlops' own."""
    return any(stated(operator) is not None for stated in (stencil_of, mesh_of, mixing_of))


def _stated(operator: Any, method: str) -> Any:
    for holder in (operator, *type(operator).__mro__):
        members = getattr(holder, "__dict__", {})
        if method in members:
            return getattr(operator, method)()
        if members.keys() & {"_matvec", "_rmatvec", "matvec", "rmatvec"}:
            break
    return None


def parts(operator: Any) -> Iterator[Any]:
    """Yield an operator, and those that PyLops has added, multiplied or stacked to make it."""
    yield operator
    if is_stock(operator):
        held = [v if isinstance(v, list | tuple) else [v] for v in vars(operator).values()]
        for part in {id(item): item for items in held for item in items}.values():
            if isinstance(part, pylops.LinearOperator):
                yield from parts(part)


def first_factor(operator: Any) -> Any:
    """Return the factor of a product of PyLops that is applied first; None if it is no product."""
    if type(operator).__name__ != "_ProductLinearOperator" or not is_stock(operator):
        return None
    return first_factor(operator.args[1]) or operator.args[1]


def is_stock(operator: Any) -> bool:
    """Tell whether an operator is one of PyLops' own, and runs no function of the user's."""
    kind = type(operator)
    return kind.__module__.startswith("pylops.") and kind.__name__ not in _HOLD_FUNCTIONS


def is_real_linear(operator: Any) -> bool:
    """Tell whether some part is known not to commute with multiplication by i."""
    return any(
        type(part).__name__ == _REAL_LINEAR or not getattr(part, "clinear", True)
        for part in parts(operator)
    )
