"""What all of pdlops' own functionals do with their arguments."""

import inspect
from collections.abc import Callable
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    adopted,
    cast,
    is_distributed,
    is_foreign,
    is_from,
    namespace,
    type_of,
)
from pdlops._input import checks

Method = Callable[..., Any]


def floating(x: Any) -> Array:
    """Return a list, a labelled array or integers, whose differences can wrap around, as floats."""
    if isinstance(x, int | float | complex) or (type(x) is np.ndarray and x.dtype.kind in "fc"):
        return x
    x = adopted(checks.unmasked(x, "The argument"))
    if namespace(x) is np and not is_distributed(x) and not is_from(x, "pylops_mpi"):
        x = np.asarray(x)
    if type_of(x).kind not in "biu":
        return x
    return cast(x, float) if is_foreign(x) else x * 1.0


def taking_any_array(method: Method) -> Method:
    """Let a method of one array take what `floating` does, and any library's arrays unbound."""
    name = list(inspect.signature(method).parameters)[1]

    @wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        x = floating(arguments[0] if arguments else options.pop(name))
        if is_foreign(x) and any(isinstance(each, np.ndarray) for each in self._to_bind()):
            self = self.bind(x)
        return method(self, x, *arguments[1:], **options)

    return call


def explaining_extras(constructor: Method) -> Method:
    """Let a constructor answer a surplus argument, most often a weight, with the right spelling."""
    _, *parameters = inspect.signature(constructor).parameters.values()
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return constructor
    keywords = [f"{each.name}=" for each in parameters if each.kind is each.KEYWORD_ONLY]
    allowed = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL]

    @wraps(constructor)
    def call(self: Any, *arguments: Any, **options: Any) -> None:
        if len(arguments) > len(allowed):
            name, extra = type(self).__name__, arguments[len(allowed)]
            spelling = f"{name}({', '.join(allowed)})"
            message = f"{spelling} takes no further argument by position."
            if isinstance(extra, Real) and not (isinstance(extra, bool) or self.indicator):
                message += f" A weight goes in front: {extra} * pdlops.{spelling}."
            if keywords:
                message += f" Options go by name: {', '.join(keywords)}."
            raise TypeError(message)
        constructor(self, *arguments, **options)

    return call
