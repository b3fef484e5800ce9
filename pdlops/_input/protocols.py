"""What the public functions accept as an operator, as data and as a functional."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike


class HasProducts(Protocol):
    """A PyLops, pylops-mpi or SciPy operator, or any object that multiplies as they do."""

    @property
    def shape(self) -> Any: ...
    def matvec(self, x: Any, /) -> Any: ...
    def rmatvec(self, y: Any, /) -> Any: ...


class HasAdjoint(Protocol):
    """An ODL operator."""

    @property
    def adjoint(self) -> Any: ...
    def __call__(self, x: Any, /) -> Any: ...


class HasShapes(Protocol):
    """A SigPy operator."""

    ishape: Any
    oshape: Any


class HasEntries(Protocol):
    """A dense or sparse array of any library."""

    @property
    def shape(self) -> Any: ...
    @property
    def dtype(self) -> Any: ...


class HasAsarray(Protocol):
    """An ODL element, or a ``DistributedArray`` of pylops-mpi."""

    def asarray(self) -> Any: ...


class HasProx(Protocol):
    """A functional of pdlops or PyProximal, or any object with a proximal map."""

    def prox(self, x: Any, tau: Any, /) -> Any: ...


class HasConjugateProx(Protocol):
    """A functional given by the proximal map of its conjugate."""

    def prox_conjugate(self, v: Any, sigma: Any, /) -> Any: ...


class HasGrad(Protocol):
    """A differentiable functional."""

    def grad(self, x: Any, /) -> Any: ...


class HasProximal(Protocol):
    """An ODL functional."""

    @property
    def proximal(self) -> Any: ...


OperatorLike: TypeAlias = HasProducts | HasAdjoint | HasShapes | HasEntries | ArrayLike
"""A linear operator of PyLops, pylops-mpi, SciPy, SigPy or ODL, or a dense or sparse matrix."""

DataLike: TypeAlias = ArrayLike | HasEntries | HasAsarray
"""An array of NumPy, PyTorch or JAX, a list, an ODL element or a ``DistributedArray``."""

FunctionalLike: TypeAlias = HasProx | HasConjugateProx | HasGrad | HasProximal
"""A functional of pdlops, PyProximal or ODL, or an object with the methods of one."""
