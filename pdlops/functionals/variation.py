"""Functionals of the gradient."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import ArrayLike, NDArray

from pdlops._arrays import to_host
from pdlops._input import checks
from pdlops.functionals.base import Combination, Functional, Term
from pdlops.functionals.elementwise import L1, SquaredL2
from pdlops.functionals.groups import GroupHuber, GroupL1
from pdlops.operators.gradient import Gradient, Spacing
from pdlops.operators.mesh import checked_active, checked_weights
from pdlops.operators.structure import mesh_of, stencil_of

Dims = int | Sequence[int]


class Cells:
    """The checked arguments that the functionals of the gradient share."""

    def __init__(
        self,
        dims: Dims,
        axes: Dims | None,
        spacing: Spacing,
        channel_axis: int | None = None,
        active: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.dims, self.axes, self.spacing = checks.sizes(dims, "dims"), axes, spacing
        self.channels: tuple[int, ...] = ()
        """The axis of the gradient's result that holds the channels, if any."""
        if channel_axis is not None:
            channel = normalize_axis_index(channel_axis, len(self.dims), "channel_axis")
            self.axes, self.channels = self._axes_beside(channel), (channel + 1,)
            active, weights = (self._for_channels(each, channel) for each in (active, weights))
        self.active = checked_active(active, self.dims)
        self.weights = checked_weights(weights, self.dims, self.active)

    def _axes_beside(self, channel: int) -> tuple[int, ...]:
        others = [axis for axis in range(len(self.dims)) if axis != channel]
        axes = normalize_axis_tuple(
            others if self.axes is None else self.axes, len(self.dims), "axes"
        )
        if not axes or channel in axes:
            raise ValueError(
                f"channel_axis is {channel}, so differences must be along other axes of "
                f"{self.dims}. Give dims the channels as an axis of their own, and leave it out "
                "of axes."
            )
        return axes

    def _for_channels(self, values: ArrayLike | None, channel: int) -> ArrayLike | None:
        """Let an array with one value for each point serve all of its channels."""
        if values is None or np.shape(values) != self.dims[:channel] + self.dims[channel + 1 :]:
            return values
        return np.expand_dims(values if np.ma.isMA(values) else to_host(values), channel)

    def gradient(self, factors: NDArray | None = None) -> Gradient:
        return Gradient(
            self.dims, axes=self.axes, spacing=self.spacing, active=self.active, weights=factors
        )

    def weighted(self) -> tuple[Gradient, float | NDArray, float | NDArray]:
        """Share each weight out between the differences and their norm.

        Return the differences, the factor that they have got, and the factor left for the norm.
        """
        gradient = self.gradient()
        if self.weights is None:
            return gradient, 1.0, 1.0
        weights = self._of_points(self.weights)
        if stencil_of(gradient) is not None:
            return gradient, 1.0, weights  # plain differences keep their spectral model
        # Each dual's step then grows as its bound does. Where the differences vanish, any will do.
        roots = np.sqrt(np.where(weights > 0, weights, weights.max() or 1.0))
        return self.gradient(np.sqrt(self.weights)), roots, roots

    def _of_points(self, weights: NDArray) -> NDArray:
        """Return the weight that the channels of each point share."""
        shared = weights[None].max(axis=self.channels, keepdims=True)
        differs = shared != weights
        if np.any(differs if self.active is None else differs & self.active):
            raise ValueError(
                "weights differ between the channels of a point, which share one norm. Pass one "
                "weight for each point."
            )
        return shared


class TV(Combination):
    r"""Total variation :math:`\sum_i w_i \|(\nabla x)_i\|`, with the differences of `Gradient`.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the signal, image or volume, channels included.
    isotropic : bool
        Whether the norm over the directions is l2, or l1, which favours edges along the axes.
    axes : int or sequence of int, optional
        Axes to differentiate along; by default all but ``channel_axis``.
    spacing : float or sequence
        The distance between samples: one for all those axes, or one for each. For an axis it may
        be an array of the cells' widths.
    channel_axis : int, optional
        An axis of colours or other channels. They share one l2 norm at each point, which favours
        edges in the same place in all of them.
    active : array of bool, optional
        True at the cells that are unknown, such as those below ground. The unknown then holds these
        alone, flat in C order, and no difference involves another cell.
    weights : array, optional
        The factor w on each cell's term: shaped like the grid, or one for each active cell.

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
        active: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        cells = Cells(dims, axes, spacing, channel_axis, active, weights)
        grouped = (0, *cells.channels) if isotropic else cells.channels
        gradient, _, factors = cells.weighted()
        size: Functional
        if not grouped:
            size = L1(weights=factors)
        elif weights is None:
            size = GroupL1(axis=grouped)
        else:
            size = GroupHuber(0.0, grouped, factors)
        super().__init__([Term(size, gradient)])


class HuberTV(Combination):
    r"""Total variation that is quadratic for small gradients, which avoids staircases.

    With :math:`t_i = \|(\nabla x)_i\|_2`, each point adds :math:`t_i^2 / (2\epsilon)` up to
    :math:`t_i = \epsilon` and :math:`t_i - \epsilon / 2` beyond, times its weight.

    Parameters
    ----------
    dims, axes, spacing, channel_axis, active, weights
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
        active: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        cells = Cells(dims, axes, spacing, channel_axis, active, weights)
        epsilon = checks.number(epsilon, "epsilon", positive=True)
        gradient, scales, factors = cells.weighted()
        size = GroupHuber(epsilon * scales, (0, *cells.channels), factors)
        super().__init__([Term(size, gradient)])


class SquaredGradient(Combination):
    r"""The smoothness term :math:`\frac{\alpha}{2} \sum_i w_i \|(\nabla x)_i\|^2`.

    It serves as ``smooth=`` or as a regularizer. Without weights, its gradient has Lipschitz
    constant at most :math:`4 \alpha / h^2` per axis of spacing h.

    Parameters
    ----------
    dims, axes, spacing, active, weights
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
        self,
        dims: Dims,
        *,
        alpha: float = 1.0,
        axes: Dims | None = None,
        spacing: Spacing = 1.0,
        active: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        alpha = checks.number(alpha, "alpha")
        cells = Cells(dims, axes, spacing, None, active, weights)
        # A smooth term has only one Lipschitz constant, so the differences take the weights.
        gradient = cells.gradient(None if cells.weights is None else np.sqrt(cells.weights))
        super().__init__([Term(SquaredL2(weights=alpha), gradient)] if alpha else [])
        if (mesh := mesh_of(gradient)) is None:
            self.lipschitz = alpha * sum(4 / step**2 for step in gradient.spacing)
        else:
            self.lipschitz = alpha * float(mesh.gram_bound().max())
