"""The options of `unmix`, checked before any of the cube is read."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdlops._input import checks

_DEFAULT_TOL = {"smooth": 1e-5, "tv": 1e-6}
DELTA_WORDS = ("auto", "tuned", "floor")
DEFAULT_NITER = {"converged": 50_000, "entropic": 3000}


@dataclass(frozen=True)
class UnmixOptions:
    """The arguments of `unmix` with their defaults filled in."""

    delta: float | str
    method: str
    prior: str
    sum_to_one: bool
    """False also where ``fractions`` is set."""
    fractions: bool
    niter: int
    tol: float
    alpha: float
    sigma: ArrayLike | None
    tau: float | None

    @property
    def chooses_delta(self) -> bool:
        """Whether the data are to say how much is smoothed."""
        return self.delta in ("auto", "tuned")


def checked_options(
    *, delta: Any, method: Any, prior: Any, sum_to_one: Any, fractions: Any = False, **optional: Any
) -> UnmixOptions:
    """Refuse bad values, and options that the method would ignore; None means not given."""
    _choice("method", method, tuple(DEFAULT_NITER))
    _choice("prior", prior, tuple(_DEFAULT_TOL))
    for name, flag in (("sum_to_one", sum_to_one), ("fractions", fractions)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    if not (isinstance(delta, str) and delta in DELTA_WORDS):
        wanted = 'a finite number >= 0, "auto", "tuned" or "floor"'
        delta = _checked(checks.number, delta, "delta", wanted)
    given = {name: value for name, value in optional.items() if value is not None}
    if prior != "smooth":
        given["prior"] = prior
    if not sum_to_one:
        given["sum_to_one"] = False
    if fractions:
        given["fractions"] = True

    if method == "entropic":
        reason = 'to method="entropic", which takes niter steps on the simplex with a smooth prior'
        _refuse(given, ("prior", "sum_to_one", "fractions", "tol"), reason)
    else:
        reason = 'unless method="entropic": here delta alone sets how much is smoothed'
        _refuse(given, ("alpha", "sigma", "tau"), reason)
        if delta == "floor":
            reason = 'with delta="floor", which fits each pixel exactly and on its own'
            _refuse(given, ("prior", "niter", "tol"), reason)

    niter = given.get("niter", DEFAULT_NITER[method])
    niter = _checked(partial(checks.count, minimum=1), niter, "niter", "a whole number >= 1")
    tol = _checked(checks.number, given.get("tol", _DEFAULT_TOL[prior]), "tol", "between 0 and 1")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, but is {tol!r}")
    return UnmixOptions(
        delta=delta,
        method=method,
        prior=prior,
        sum_to_one=bool(sum_to_one and not fractions),
        fractions=bool(fractions),
        niter=niter,
        tol=tol,
        alpha=_checked(checks.number, given.get("alpha", 1.0), "alpha", "a finite number >= 0"),
        sigma=given.get("sigma"),
        tau=given.get("tau"),
    )


def _choice(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, but is {value!r}")


def _checked(check: Callable[[Any, str], Any], value: Any, name: str, wanted: str) -> Any:
    """`unmix` raises ValueError for every bad number, a bool or a wrong type included."""
    if not isinstance(value, bool | np.bool_):
        with suppress(TypeError, ValueError):
            return check(value, name)
    raise ValueError(f"{name} must be {wanted}, but is {value!r}")


def _refuse(given: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if name in given:
            shown = f"{name}={given[name]!r}" if np.ndim(given[name]) == 0 else name
            raise ValueError(f"{shown} does not apply {reason}; leave it out")
