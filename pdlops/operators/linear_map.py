"""An operator tied to the shapes and types of one problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    cast,
    copied,
    epsilon,
    flattened,
    is_complex,
    moved,
    namespace,
    padded,
    real_part,
    reshaped,
    type_of,
)
from pdlops.operators.cancellation import Cancellation
from pdlops.operators.soundness import Response
from pdlops.operators.structure import Stencil, stencil_of

Product = Callable[[Array], Array]
Products = tuple[Product, Product]
"""matvec and rmatvec."""


@dataclass(eq=False)
class LinearMap:
    """What the iterations multiply by: shaped arrays in, new arrays of a fixed type out."""

    matvec: Product
    """Takes a flat array. Its result may be of any type, and may alias anything."""
    rmatvec: Product
    domain: Array
    """Zeros with the library, shape and type of the argument."""
    range: Array
    """The same for the result."""
    rounding: float
    """Relative precision of a product, which the operator may make coarser than the arrays'."""
    operator: Any = None
    matrix: Any = None
    """The dense NumPy matrix, where there is one and both sides are flat."""
    known_norm: float | None = None
    trusted: bool = False
    """Whether the products are our own: the adjoint is right, and results are new arrays."""
    verified: bool = field(default=False, init=False)
    """Whether a dot test found the adjoint exact."""
    products: int = field(default=0, init=False)
    responses: tuple[Response, Response] | None = field(default=None, init=False)
    """The forward and the adjoint product that told the types, until the dot test has had them."""
    bound: float | None = field(default=None, init=False)
    """The estimated upper bound on the norm, kept because it costs some fifty products."""
    cancellation: Cancellation | None = field(default=None, init=False)
    """Passed before each product, if these are the user's forward operator's."""
    stencil: Stencil | None = field(default=None, init=False)
    """That of the operator, if the map takes plain differences."""

    def __post_init__(self) -> None:
        self.stencil = stencil_of(self.operator)
        self.domain, self.range = _weightless(self.domain), _weightless(self.range)

    @property
    def is_identity(self) -> bool:
        return self.operator is None

    @property
    def only_copies(self) -> bool:
        """Whether it is known to be the identity, even if that is the user's operator."""
        return self.matvec is copied

    def equals(self, other: "LinearMap") -> bool:
        """Tell whether two maps on one domain are known to be the same."""
        if self.stencil is not None:
            return self.stencil == other.stencil
        return self.operator is other.operator

    def forward(self, x: Array) -> Array:
        self._count()
        return self._own(self.matvec(flattened(x)), self.range)

    def adjoint(self, v: Array) -> Array:
        self._count()
        return self._own(self.rmatvec(flattened(v)), self.domain)

    def _count(self) -> None:
        if self.cancellation is not None:
            self.cancellation.check()
        self.products += 1

    def _own(self, result: Array, template: Array) -> Array:
        if result.dtype != template.dtype:
            result = cast(result if is_complex(template) else real_part(result), type_of(template))
        elif not self.trusted:
            # Operators return views of their input, or one buffer that the next call overwrites.
            result = copied(result)
        return reshaped(result, template.shape)


def _weightless(zeros: Array) -> Array:
    """Return a large NumPy array of zeros as a read-only view of a single one."""
    if type(zeros) is not np.ndarray or zeros.size < 2**12:
        return zeros
    return np.broadcast_to(np.zeros((), zeros.dtype), zeros.shape)


def identity_map(domain: Array) -> LinearMap:
    """Return the identity on arrays like ``domain``."""
    return LinearMap(copied, copied, domain, domain, epsilon(domain), known_norm=1.0, trusted=True)


def by_parts(product: Product, z: Array) -> Array:
    """Apply a real operator to a complex array."""
    imaginary = 1j * product(copied(namespace(z).imag(z)))
    return product(copied(real_part(z))) + imaginary


def picking(kept: np.ndarray, size: int, template: Array) -> Products:
    """Return the map that picks distinct entries of an array, and its adjoint.

    The array API cannot scatter, so the adjoint gathers too, from its argument and one zero.
    """
    places = np.full(size, kept.size)
    places[kept] = np.arange(kept.size)
    xp, chosen, spread = namespace(template), moved(kept, template), moved(places, template)
    return (
        lambda x: xp.take(flattened(x), chosen),
        lambda v: xp.take(padded(flattened(v), 0, 0, 1), spread),
    )
