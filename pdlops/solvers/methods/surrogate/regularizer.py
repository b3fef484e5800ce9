"""A regularizer as the kernels read it: a table of differences, and a separable term.

The field of TGV is stored as further channels of the unknown.
"""

import math
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pdlops._arrays import is_complex
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Separable
from pdlops.operators.stacked import map_on_part
from pdlops.operators.structure import Stencil
from pdlops.operators.symmetrized import SymmetrizedGradient
from pdlops.solvers.problem import Block, Problem

# More differences at a point than this, as in a cube with many channels, make too long a table.
_MOST_MEMBERS = 24


class Layout(NamedTuple):
    """Flat and real: one channel after another, and all real parts before the imaginary ones."""

    shape: tuple[int, ...]
    channel_axes: tuple[int, ...]
    is_complex: bool

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of one channel."""
        return tuple(n for axis, n in enumerate(self.shape) if axis not in self.channel_axes)

    @property
    def channels(self) -> int:
        count = math.prod(self.shape[axis] for axis in self.channel_axes)
        return 2 * count if self.is_complex else count

    def flat(self, x: NDArray, dtype: DTypeLike | None = None) -> NDArray:
        """Return x as it is stored, which may be a view."""
        x = x.reshape(self.shape)
        if self.channel_axes:
            x = np.moveaxis(x, self.channel_axes, range(len(self.channel_axes)))
        if self.is_complex:
            x = np.stack([x.real, x.imag])
        return np.ascontiguousarray(x, dtype).reshape(-1)

    def shaped(self, flat: NDArray) -> NDArray:
        """Undo `flat`. This too may be a view."""
        if self.is_complex:
            real, imaginary = flat.reshape(2, -1)
            flat = real + 1j * imaginary
        x = flat.reshape(*(self.shape[axis] for axis in self.channel_axes), *self.grid)
        if self.channel_axes:
            x = np.moveaxis(x, range(len(self.channel_axes)), self.channel_axes)
        return x

    def rows(self, stack: NDArray) -> list[NDArray]:
        """Return every channel of each of several arrays, such as a gradient's, one at a time."""
        parts = stack.reshape(-1, *self.shape)
        return [row for part in parts for row in self.flat(part).reshape(self.channels, -1)]

    def per_entry(self, values: float | NDArray, template: NDArray) -> float | NDArray:
        """Store a real parameter of the entries of ``template``; a number stays one."""
        if isinstance(values, float):
            return values
        spread = np.broadcast_to(values, template.shape)
        return self.flat(spread * (1 + 1j) if self.is_complex else spread)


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


class DifferenceTable(NamedTuple):
    """The groups' costs plus ``own`` at x - center; all arrays are stored as in ``layout``."""

    layout: Layout
    image: Layout
    """That of the user's unknown, and of each part of a dual. TGV adds a field's channels to it."""
    members: list[Member]
    groups: list[Group]
    own: Separable
    center: float | NDArray
    stencils: list[Stencil]

    @property
    def is_zero(self) -> bool:
        """Whether it has bounds at most."""
        return not (self.groups or self.own.has_weight or self.own.has_curvature)

    def forces(self, x: NDArray) -> NDArray:
        """Return the size of the separable term's subgradient at each entry of a stored x."""
        weight = np.where(self.own.weight < math.inf, self.own.weight, 0.0)
        return weight + self.own.curvature * abs(x - self.center)

    def dual_length(self, density: float) -> float:
        """Return the typical length of a group's dual, if a point costs so much on average."""
        lengths = [
            min(radius, math.sqrt(2 * density / softness)) if softness else radius
            for _, _, radius, softness in self.groups
        ]
        return max(lengths, default=0.0)

    @property
    def has_member(self) -> list[bool]:
        """For each row of the problem's duals, whether it is a member's and not always zero."""
        if self.layout != self.image:
            return [True] * len(self.members)
        return [
            stencil.dims[axis] > 1
            for stencil in self.stencils
            for axis in stencil.axes
            for _ in range(self.layout.channels)
        ]


class _Cost(NamedTuple):
    """What a block makes of the result of a gradient, whose first axis is the direction."""

    axes: set[int]
    """Those that a group runs along."""
    radius: float
    softness: float
    emphasis: NDArray | None = None


def table_of(problem: Problem) -> DifferenceTable | None:
    """Return the table of a problem's regularizer, if it has one."""
    if not problem.parts:
        return _of_one_unknown(problem)
    image = without_field(problem)
    return None if image is None else _with_field(image, problem.split[-1])


def _of_one_unknown(problem: Problem) -> DifferenceTable | None:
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
    if any(all(stencil.dims[axis] == 1 for axis in stencil.axes) for stencil in stencils):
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
    return DifferenceTable(layout, layout, members, groups, own, center, stencils)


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
    """Return the forward differences for every channel, along each axis that has any."""
    count = len(stencil.axes) * layout.channels
    centers = [0.0] * count if shift is None else layout.rows(shift)
    factors: list = [1.0] * count
    if emphasis is not None:
        factors = layout.rows(emphasis * (1 + 1j) if layout.is_complex else emphasis)
    members: list[Member] = []
    for direction, (axis, step) in enumerate(zip(stencil.axes, stencil.spacing, strict=True)):
        if stencil.dims[axis] == 1:
            continue
        place = axis - sum(each < axis for each in layout.channel_axes)
        stride = math.prod(layout.grid[place + 1 :])
        for channel in range(layout.channels):
            taps = Tap(channel, 0, -1 / step), Tap(channel, stride, 1 / step)
            index = direction * layout.channels + channel
            members.append(Member(taps, (place,), centers[index], factors[index]))
    return members


def without_field(problem: Problem) -> Problem | None:
    """Return the problem with TV in the place of its TGV, if that is all that makes its parts."""
    if [part.hidden for part in problem.parts] != [False, True] or problem.valid is not None:
        return None
    if len(problem.split) != 2 or problem.smooth:
        return None
    (part, primal), (field, _) = ask.parts_of(problem.primal)
    first, second = problem.split
    K, D = map_on_part(problem.data.map, part), map_on_part(first.map, part)
    E = map_on_part(second.map, field)
    if K is None or D is None or E is None or not isinstance(E.operator, SymmetrizedGradient):
        return None
    # The sweeps take one step size for x and the field, which have the same units only then.
    if D.stencil is None or set(D.stencil.spacing) != {1.0} or K.domain.dtype.kind != "f":
        return None
    return Problem(primal, replace(problem.data, map=K), (replace(first, map=D),))


def _with_field(image: Problem, second: Block) -> DifferenceTable | None:
    """Return the table of TGV, from `without_field` and the term on the field's differences."""
    tv, size = _of_one_unknown(image), ask.group_form(second.functional)
    if tv is None or size is None or not all(tv.has_member):
        return None
    channels = tv.layout.channels
    directions = len(tv.members) // channels

    def of_field(direction: int, member: Member, factor: float) -> tuple[Tap, ...]:
        """Return the taps of a difference of x, moved to one component of the field."""
        first = (1 + direction) * channels
        return tuple(Tap(first + c, shift, factor * weight) for c, shift, weight in member.taps)

    members = [
        member._replace(taps=(*member.taps, Tap(channels + index, 0, -1.0)))
        for index, member in enumerate(tv.members)
    ]
    for i, j in combinations_with_replacement(range(directions), 2):
        for channel in range(channels):
            along_i, along_j = (tv.members[each * channels + channel] for each in (i, j))
            taps = of_field(i, along_i, 1.0)
            if i != j:
                taps = of_field(i, along_j, math.sqrt(0.5)) + of_field(j, along_i, math.sqrt(0.5))
            members.append(Member(taps, along_i.edges + along_j.edges, 0.0))
    groups = [*tv.groups, Group(len(tv.members), len(members), size.weight, 0.0)]

    shape, channel_axes, _ = tv.layout
    layout = Layout((1 + directions, *shape), (0, *(a + 1 for a in channel_axes)), False)

    def extended(values: float | np.ndarray, free: float) -> float | np.ndarray:
        """Return a parameter of x, with the value that leaves the field free."""
        if isinstance(values, float) and values == free:
            return values
        result = np.full(math.prod(layout.shape), free)
        result[: math.prod(shape)] = values
        return result

    own = Separable(*map(extended, tv.own.parameters, Separable().parameters))
    return DifferenceTable(
        layout, tv.layout, members, groups, own, extended(tv.center, 0.0), tv.stencils
    )
