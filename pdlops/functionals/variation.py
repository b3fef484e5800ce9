"""Functionals of the gradient."""

from collections.abc import Sequence

from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from pdlops._input import checks
from pdlops.functionals.base import Combination, Term
from pdlops.functionals.elementwise import L1, SquaredL2
from pdlops.functionals.groups import GroupHuber, GroupL1
from pdlops.operators.gradient import Gradient

Dims = int | Sequence[int]
Spacing = float | Sequence[float]


def differences(
    dims: Dims, axes: Dims | None, spacing: Spacing, channel_axis: int | None
) -> tuple[Gradient, tuple[int, ...]]:
    """Return the gradient, and the axis of its result that holds the channels, if any."""
    if channel_axis is None:
        return Gradient(dims, axes=axes, spacing=spacing), ()
    ndim = len(checks.sizes(dims, "dims"))
    channel = normalize_axis_index(channel_axis, ndim, "channel_axis")
    if axes is None:
        axes = [axis for axis in range(ndim) if axis != channel]
    if not (chosen := normalize_axis_tuple(axes, ndim, "axes")) or channel in chosen:
        raise ValueError(
            f"channel_axis is {channel_axis}, so differences must be along other axes of {dims}. "
            "Give dims the channels as an axis of their own, and leave it out of axes."
        )
    return Gradient(dims, axes=chosen, spacing=spacing), (channel + 1,)


class TV(Combination):
    r"""Total variation :math:`\sum_i \|(\nabla x)_i\|`, with the differences of `Gradient`.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the signal, image or volume, channels included.
    isotropic : bool
        Whether the norm over the directions is l2, or l1, which favours edges along the axes.
    axes : int or sequence of int, optional
        Axes to differentiate along; by default all but ``channel_axis``.
    spacing : float or sequence of float
        The distance between samples: one for all those axes, or one for each.
    channel_axis : int, optional
        An axis of colours or other channels. They share one l2 norm at each point, which favours
        edges in the same place in all of them.

    References
    ----------
    Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms", Physica D
    60, 1992.

    Examples
    --------
    >>> import numpy as np
    >>> TV(4)(np.array([0.0, 2.0, 2.0, 1.0]))
    3.0
    >>> TV((2, 2), spacing=0.5, channel_axis=-1)(np.array([[0.0, 0.0], [3.0, 4.0]]))
    10.0
    """

    def __init__(
        self,
        dims: Dims,
        *,
        isotropic: bool = True,
        axes: Dims | None = None,
        spacing: Spacing = 1.0,
        channel_axis: int | None = None,
    ) -> None:
        gradient, channels = differences(dims, axes, spacing, channel_axis)
        grouped = (0, *channels) if isotropic else channels
        super().__init__([Term(GroupL1(axis=grouped) if grouped else L1(), gradient)])


class HuberTV(Combination):
    r"""Total variation that is quadratic for small gradients, which avoids staircases.

    With :math:`t_i = \|(\nabla x)_i\|_2`, each point adds :math:`t_i^2 / (2\epsilon)` up to
    :math:`t_i = \epsilon` and :math:`t_i - \epsilon / 2` beyond.

    Parameters
    ----------
    dims, axes, spacing, channel_axis
        As in `TV`.
    epsilon : float
        Size of the gradient, in units of x over those of ``spacing``, that counts as an edge.

    References
    ----------
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging", Journal of Mathematical Imaging and Vision 40, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> HuberTV(3, 1.0)(np.array([0.0, 0.5, 3.5]))
    2.625
    """

    def __init__(
        self,
        dims: Dims,
        epsilon: float,
        *,
        axes: Dims | None = None,
        spacing: Spacing = 1.0,
        channel_axis: int | None = None,
    ) -> None:
        gradient, channels = differences(dims, axes, spacing, channel_axis)
        size = GroupHuber(checks.number(epsilon, "epsilon", positive=True), (0, *channels))
        super().__init__([Term(size, gradient)])


class SquaredGradient(Combination):
    r"""The smoothness term :math:`\frac{\alpha}{2} \|\nabla x\|^2`, as ``smooth=`` or regularizer.

    Its gradient has Lipschitz constant at most :math:`4 \alpha / h^2` per axis of spacing h.

    Parameters
    ----------
    dims, axes, spacing
        As in `TV`.
    alpha : float
        The weight.

    Examples
    --------
    >>> import numpy as np
    >>> SquaredGradient(3)(np.array([0.0, 1.0, 3.0]))
    2.5
    """

    def __init__(
        self, dims: Dims, *, alpha: float = 1.0, axes: Dims | None = None, spacing: Spacing = 1.0
    ) -> None:
        alpha, gradient = checks.number(alpha, "alpha"), Gradient(dims, axes=axes, spacing=spacing)
        super().__init__([Term(SquaredL2(weights=alpha), gradient)] if alpha else [])
        self.lipschitz = alpha * sum(4 / step**2 for step in gradient.spacing)
