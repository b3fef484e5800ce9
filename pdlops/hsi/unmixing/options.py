"""The options of `unmix`, checked before any of the cube is read."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

_DEFAULT_TOL = {"smooth": 1e-5, "tv": 1e-6}
DEFAULT_NITER = {"converged": 50_000, "entropic": 3000}


@dataclass(frozen=True)
class Options:
    """The arguments of `unmix` with their defaults filled in."""

    delta: float | str
    method: str
    prior: str
    sum_to_one: bool
    alpha: float
    niter: int
    tol: float


def checked_options(
    delta: Any, method: Any, prior: Any, sum_to_one: Any, **optional: Any
) -> Options:
    """Refuse bad values, and options that the method would ignore; None means not given."""
    _choice("method", method, tuple(DEFAULT_NITER))
    _choice("prior", prior, tuple(_DEFAULT_TOL))
    if not isinstance(sum_to_one, bool | np.bool_):
        raise TypeError(f"sum_to_one must be True or False, not {sum_to_one!r}")
    if not (isinstance(delta, str) and delta in ("auto", "floor")):
        delta = _number("delta", delta, 'a finite number >= 0, "auto" or "floor"')
    given = {name: value for name, value in optional.items() if value is not None}
    if prior != "smooth":
        given["prior"] = prior
    if not sum_to_one:
        given["sum_to_one"] = False

    if method == "entropic":
        reason = 'to method="entropic", which takes niter steps on the simplex with a smooth prior'
        _refuse(given, ("prior", "sum_to_one", "tol"), reason)
    else:
        reason = 'unless method="entropic": here delta alone sets how much is smoothed'
        _refuse(given, ("alpha", "sigma", "tau"), reason)
        if delta == "floor":
            reason = 'with delta="floor", which fits each pixel exactly and on its own'
            _refuse(given, ("prior", "niter", "tol"), reason)

    niter = given.get("niter", DEFAULT_NITER[method])
    if isinstance(niter, bool) or not isinstance(niter, Integral) or int(niter) < 1:
        raise ValueError(f"niter must be a whole number >= 1, but is {niter!r}")
    tol = _number("tol", given.get("tol", _DEFAULT_TOL[prior]), "between 0 and 1")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, but is {tol!r}")
    alpha = _number("alpha", given.get("alpha", 1.0), "a finite number >= 0")
    return Options(delta, method, prior, bool(sum_to_one), alpha, int(niter), tol)


def _choice(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, but is {value!r}")


def _number(name: str, value: Any, wanted: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be {wanted}, but is {value!r}")
    return float(value)


def _refuse(given: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if name in given:
            shown = f"{name}={given[name]!r}" if np.ndim(given[name]) == 0 else name
            raise ValueError(f"{shown} does not apply {reason}; leave it out")
