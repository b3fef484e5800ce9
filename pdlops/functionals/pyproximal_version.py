"""Checking that PyProximal's objects are built as the adapter believes.

The adapter reads their attributes, replaces some, and knows private classes by name. None of that
is PyProximal's public interface, and a silent change to it could pose another problem.
"""

import inspect
from importlib.metadata import version
from typing import Any, NamedTuple

_TESTED = "0.12 or 0.13"


class _Known(NamedTuple):
    """Names, with spaces between them."""

    arguments: str
    """Of the constructor. A new one may change the function in a way that the adapter drops."""
    attributes: str
    """That the adapter reads or replaces."""


_SIMPLEX = _Known(
    "n radius dims axis maxiter ftol xtol call num_threads_per_blocks", "radius dims axis"
)
_KNOWN = {
    "AffineSet": _Known("Op b niter", "Op b"),
    "Box": _Known("lower upper", "lower upper box"),
    "EuclideanBall": _Known("center radius", "center radius ball"),
    "Huber": _Known("alpha", "alpha"),
    "L1": _Known("sigma g", "sigma g"),
    "L1Ball": _Known("n radius maxiter xtol", "radius"),
    "L2": _Known(
        "Op b q sigma alpha qgrad niter x0 warm solver densesolver kwargs_solver",
        "Op b q sigma alpha qgrad",
    ),
    "L2Convolve": _Known("h b nfft sigma dims dir", ""),
    "Nuclear": _Known("dim sigma", "dim sigma"),
    "NuclearBall": _Known("dims radius maxiter xtol", "dims radius"),
    "Quadratic": _Known("Op b c niter x0 warm", "Op"),
    "Sum": _Known(
        "ops weights niter tol use_parallel use_original_tau", "ops w use_original_tau _prox"
    ),
    "TV": _Known("dims sigma niter rtol kwargs", "dims sigma"),
    "VStack": _Known("ops nn restr", "ops"),
    "_AdjointOperator": _Known("f", "f"),
    "_ChainOperator": _Known("f g", "f g"),
    "_Denoise": _Known("denoiser dims", ""),
    "_PostcompositionOperator": _Known("f sigma", "f sigma"),
    "_PrecompositionOperator": _Known("f a b", "f b"),
    "_Simplex": _SIMPLEX,
    "_Simplex_cuda": _SIMPLEX,
    "_Simplex_numba": _SIMPLEX,
    "_SumOperator": _Known("f v", "f v"),
}
_METHODS_OF_SUM = ("_single_prox", "_two_prox", "_more_prox")


def check_as_known(source: Any, name: str) -> None:
    """Refuse an object of one of PyProximal's own classes that the adapter would misread."""
    if change := _change(source):
        raise TypeError(
            f"{name} holds a {type(source).__name__} of PyProximal {version('pyproximal')}, which "
            f"pdlops cannot read safely: {change}. Upgrade pdlops, install PyProximal "
            f"{_TESTED}, or use pdlops' own functionals."
        )


def _change(source: Any) -> str:
    kind = type(source).__name__
    if kind not in _KNOWN:
        # A public class is used through its public methods alone.
        return "that private class is new" if kind.startswith("_") else ""
    known = _KNOWN[kind]
    for attribute in known.attributes.split():
        if not hasattr(source, attribute):
            return f"it has no attribute {attribute!r}"
    for argument in inspect.signature(type(source)).parameters.values():
        if argument.name not in known.arguments.split() and not _has_default(source, argument):
            return f"its argument {argument.name!r} is new"
    if kind == "Sum" and getattr(source._prox, "__name__", None) not in _METHODS_OF_SUM:
        return "it has a new method for its prox"
    return ""


def _has_default(source: Any, argument: inspect.Parameter) -> bool:
    """Tell whether an argument is seen to have been left alone, which keeps the old meaning."""
    return hasattr(source, argument.name) and getattr(source, argument.name) is argument.default
