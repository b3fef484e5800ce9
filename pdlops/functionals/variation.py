"""Functionals of the gradient."""

from collections.abc import Sequence

from pdlops import _checks
from pdlops.functionals.base import Combination, Term
from pdlops.functionals.elementwise import L1, SquaredL2
from pdlops.functionals.groups import GroupHuber, GroupL1
from pdlops.operators.gradient import Gradient

Dims = int | Sequence[int]


class TV(Combination):
    r"""Total variation :math:`\sum_i \|(\nabla x)_i\|`, with the differences of `Gradient`.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the signal, image or volume.
    isotropic : bool
        Whether the norm at each point is l2, or l1, which favours edges along the axes.
    axes : int or sequence of int, optional
        Axes to differentiate along; all by default.

    Examples
    --------
    >>> import numpy as np
    >>> TV(4)(np.array([0.0, 2.0, 2.0, 1.0]))
    3.0
    """

    def __init__(self, dims: Dims, *, isotropic: bool = True, axes: Dims | None = None) -> None:
        size = GroupL1(axis=0) if isotropic else L1()
        super().__init__([Term(size, Gradient(dims, axes=axes))])


class HuberTV(Combination):
    r"""Total variation that is quadratic for small gradients, which avoids staircases.

    With :math:`t_i = \|(\nabla x)_i\|_2`, each point adds :math:`t_i^2 / (2\epsilon)` up to
    :math:`t_i = \epsilon` and :math:`t_i - \epsilon / 2` beyond.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the signal, image or volume.
    epsilon : float
        Size of the gradient, in the units of x, at which a slope counts as an edge.
    axes : int or sequence of int, optional
        Axes to differentiate along; all by default.
    """

    def __init__(self, dims: Dims, epsilon: float, *, axes: Dims | None = None) -> None:
        size = GroupHuber(_checks.number(epsilon, "epsilon", positive=True))
        super().__init__([Term(size, Gradient(dims, axes=axes))])


class SquaredGradient(Combination):
    r"""The smoothness term :math:`\frac{\alpha}{2} \|\nabla x\|^2`, as ``smooth=`` or regularizer.

    Its gradient has Lipschitz constant at most :math:`4 \alpha` per axis.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the unknown.
    alpha : float
        The weight.
    axes : int or sequence of int, optional
        Axes to differentiate along; all by default.
    """

    def __init__(self, dims: Dims, *, alpha: float = 1.0, axes: Dims | None = None) -> None:
        alpha, gradient = _checks.number(alpha, "alpha"), Gradient(dims, axes=axes)
        super().__init__([Term(SquaredL2(weights=alpha), gradient)] if alpha else [])
        self.lipschitz = 4 * len(gradient.axes) * alpha
