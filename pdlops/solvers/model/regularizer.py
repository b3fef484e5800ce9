"""A regularizer as the kernels read it: a table of differences, and a separable term."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import is_complex
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Separable
from pdlops.operators.structure import Stencil
from pdlops.solvers.model.layout import Layout
from pdlops.solvers.problem import Block, Problem

# More differences at a point than this, as in a cube with many channels, make too long a table.
_MOST_MEMBERS = 24


class Tap(NamedTuple):
    """A weight on the entry of a channel that lies ``shift`` places further on."""

    channel: int
    shift: int
    weight: float


class Member(NamedTuple):
    """One difference at every point of the grid."""

    taps: tuple[Tap, ...]
    edges: tuple[int, ...]
    """Axes of the grid along which it does not exist at the last point; twice for the last two."""
    center: float | NDArray
    """What is subtracted from it."""
    emphasis: float | NDArray = 1.0
    """A factor on the radius at each point, for a group of one member."""


class Group(NamedTuple):
    """The members ``low:high``, whose Euclidean length t at each point costs radius * t.

    Below t = radius * softness the cost is t^2 / (2 softness), as in Huber's function.
    """

    low: int
    high: int
    radius: float
    softness: float


class Regularizer(NamedTuple):
    """The groups' costs plus ``own`` at x - center; all arrays are stored as in ``layout``."""

    layout: Layout
    image: Layout
    """That of the user's unknown, and of each part of a dual. TGV adds a field's channels to it."""
    members: list[Member]
    groups: list[Group]
    own: Separable
    center: float | NDArray


class _Cost(NamedTuple):
    """What a block makes of the result of a gradient, whose first axis is the direction."""

    axes: set[int]
    """Those that a group runs along."""
    radius: float
    softness: float
    emphasis: NDArray | None = None


def regularizer_of(problem: Problem) -> Regularizer | None:
    """Return the table of a problem's regularizer, if it has one."""
    base, center = ask.uncentered(problem.primal)
    own, domain = ask.separable_form(base), problem.domain
    if own is None or problem.smooth or (own.has_weight and is_complex(domain)):
        return None
    stencils = [block.map.stencil for block in problem.split if block.map.stencil is not None]
    costs = [cost for cost in map(_cost, problem.split) if cost is not None]
    if not len(stencils) == len(costs) == len(problem.split):
        return None
    shapes = {stencil.dims for stencil in stencils} or {domain.shape}
    channels = {axis - 1 for cost in costs for axis in cost.axes if axis}
    if len(shapes) > 1 or any(channels & set(stencil.axes) for stencil in stencils):
        return None
    if any(stencil.dims[axis] < 2 for stencil in stencils for axis in stencil.axes):
        return None
    layout = Layout(shapes.pop(), tuple(sorted(channels)), is_complex(domain))
    if layout.channels * sum(len(stencil.axes) for stencil in stencils) > _MOST_MEMBERS:
        return None

    members: list[Member] = []
    groups: list[Group] = []
    for block, stencil, cost in zip(problem.split, stencils, costs, strict=True):
        is_quadratic = cost.radius == math.inf
        if len(cost.axes - {0}) < len(channels) and not is_quadratic:
            return None
        first = len(members)
        members += _differences(layout, stencil, block.shift, cost.emphasis)
        size = len(members) - first if 0 in cost.axes else layout.channels
        for low in range(first, len(members), size):
            groups.append(Group(low, low + size, cost.radius, cost.softness))
    own = Separable(*(layout.per_entry(each, domain) for each in own.parameters))
    center = 0.0 if center is None else layout.flat(center + domain)
    return Regularizer(layout, layout, members, groups, own, center)


def _cost(block: Block) -> _Cost | None:
    groups = ask.group_form(block.functional)
    if groups is not None and groups.labels is None and groups.weight > 0:
        axes = {axis % block.map.range.ndim for axis in groups.axes}
        return _Cost(axes, groups.weight, groups.width / groups.weight)
    form = ask.separable_form(block.functional)
    if form is None or form.has_pins:
        return None
    if form.is_l1 and form.is_uniform:
        return _Cost(set(), form.weight, 0.0)
    if form.is_l1:
        weights = np.broadcast_to(form.weight, block.map.range.shape)
        return _Cost(set(), float(weights.mean()), 0.0, weights / weights.mean())
    if form.is_quadratic and form.has_curvature and form.is_uniform:
        return _Cost({0}, math.inf, 1 / form.curvature)
    return None


def _differences(
    layout: Layout, stencil: Stencil, shift: NDArray | None, emphasis: NDArray | None
) -> list[Member]:
    """Return the forward differences along each axis in turn, for every channel."""
    count = len(stencil.axes) * layout.channels
    centers = [0.0] * count if shift is None else layout.rows(shift)
    factors: list = [1.0] * count
    if emphasis is not None:
        factors = layout.rows(emphasis * (1 + 1j) if layout.is_complex else emphasis)
    members: list[Member] = []
    for axis, step in zip(stencil.axes, stencil.spacing, strict=True):
        place = axis - sum(each < axis for each in layout.channel_axes)
        stride = math.prod(layout.grid[place + 1 :])
        for channel in range(layout.channels):
            taps = Tap(channel, 0, -1 / step), Tap(channel, stride, 1 / step)
            index = len(members)
            members.append(Member(taps, (place,), centers[index], factors[index]))
    return members
