"""Objects that follow the protocol of a functional without inheriting it."""

import math
from functools import partial
from typing import Any

import numpy as np

from pdlops._arrays import Array, copied, is_from, moved, reshaped
from pdlops._arrays.boundary import outward
from pdlops._input.protocols import FunctionalLike
from pdlops.functionals.base import Functional, adapted, adapter
from pdlops.functionals.sums import as_one

_METHODS = ("prox", "prox_conjugate", "grad", "conjugate", "dual_norm", "project")
_FACTS = ("strong_convexity", "lipschitz", "indicator", "separable", "real_only")


class _FromMethods(Functional):
    """Takes what the object offers, and the defaults of the protocol for the rest."""

    def __init__(self, source: Any) -> None:
        self.source = source
        for name in _METHODS + _FACTS:
            if hasattr(source, name):
                member = getattr(source, name)
                setattr(self, name, outward(member) if name in _METHODS else member)

    def __call__(self, x: Array) -> float:
        return outward(self.source)(x) if callable(self.source) else math.nan

    def bind(self, like: Array) -> Functional:
        return (
            _FromMethods(outward(self.source.bind)(like)) if hasattr(self.source, "bind") else self
        )

    def _defines(self, method: str) -> bool:
        return hasattr(self.source, method)

    def _spans_ranks(self) -> bool:
        return False

    def __repr__(self) -> str:
        return type(self.source).__name__


class Guarded(_FromMethods):
    """A bound functional that changes its argument, reuses its result, or returns it flat."""

    def __init__(self, source: Functional) -> None:
        super().__init__(source)
        for name in _METHODS:
            if source._defines(name):
                setattr(self, name, partial(_on_a_copy, getattr(source, name)))
            else:  # the default must call the guarded methods, not the source's
                delattr(self, name)

    def __call__(self, x: Array) -> float:
        return self.source(copied(x))

    def _defines(self, method: str) -> bool:
        return self.source._defines(method)

    def _restricts(self) -> bool:
        return self.source._restricts()

    def __repr__(self) -> str:
        return repr(self.source)


def _on_a_copy(method: Any, x: Array, *step: Any) -> Any:
    result = method(copied(x), *step)
    return copied(reshaped(moved(result, x), x.shape)) if np.ndim(result) else result


def as_functional(source: FunctionalLike, /) -> Functional:
    """Return a PyProximal or ODL functional as a `Functional`.

    Solvers and sums do this themselves. It is needed to compose one with an operator:
    ``as_functional(pyproximal.L21(2)) @ Gradient(dims)``. Any other object with the methods of a
    functional is taken too.

    Notes
    -----
    **PyProximal.** Versions 0.12 and 0.13 are known. An object of a later one is refused if it uses
    a new argument, or lacks an attribute that pdlops relies on.

    - Functions that are not convex (``L0``, ``SCAD``, ``Log`` and the like) are refused, and so is
      a ``sigma`` that is a function.
    - A constraint's violation is measured from its projection. The bool that it returns has a
      tolerance, and is ignored.
    - As regularizers, ``TV``, ``AffineSet``, ``Sum`` and ``L2`` with an operator are split into
      exact terms. As fidelities they keep their inner iteration, and are refused if it stops too
      early.
    - Where ``Sum`` with ``use_original_tau=True`` runs its parallel method, the terms are weighted
      by ``weights / sum(weights)``, as in its proximal map.
    - ``Simplex``, ``L1Ball``, ``NuclearBall``, ``Huber``, ``L2Convolve``, weighted ``Nuclear`` and
      complex ``L1`` get an exact proximal map in place of their own.
    - PyProximal's ``L2`` ignores ``Op`` if it has no ``b``. So does pdlops, with a warning.

    **ODL.** A functional means what its value says, weights included. Sums, multiples, translations
    and compositions with a linear operator are taken apart. The common norms, balls and ``Huber``
    are replaced by pdlops' own, with exact proximal maps and Lipschitz constants.

    - On a weighted product space, the values of ``GroupL1Norm``, ``Huber`` and ``NuclearNorm``
      leave out the weights of the components, and so does pdlops.
    - ``NuclearNorm`` with ``singular_vector_exp=inf`` is refused, because its proximal map does not
      minimize its value.

    Examples
    --------
    >>> class Positive:
    ...     indicator = True
    ...     def prox(self, x, tau):
    ...         return x.clip(0)
    >>> as_functional(Positive()).project(np.array([-1.0, 2.0]))
    array([0., 2.])
    """
    return adapted(source, "The argument")


@adapter
def _from_library(source: Any, name: str) -> Functional | None:
    if is_from(source, "pyproximal"):
        from pdlops.functionals.pyproximal import from_pyproximal

        return from_pyproximal(source, name)
    if is_from(source, "odl"):
        from pdlops.functionals.odl import from_odl

        return from_odl(source, name)
    return None


@adapter
def _from_methods(source: Any, name: str) -> Functional | None:
    has_one = any(hasattr(source, method) for method in ("prox", "prox_conjugate", "grad"))
    return _FromMethods(source) if has_one else None


def as_fidelity(source: Any, like: Array) -> Functional:
    """Return ``source`` as one functional that acts on a residual like ``like`` directly."""
    functional = adapted(source, "fidelity")
    if (single := as_one(functional, like)) is not None:
        return single
    if is_from(source, "pyproximal"):
        from pdlops.functionals.pyproximal import Wrapped

        return Wrapped(source)
    raise TypeError(
        f"fidelity is {functional!r}, but must be one functional with a prox. "
        "Fold an operator into Op and y instead: W @ Op and W @ y."
    )
