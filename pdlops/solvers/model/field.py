"""TGV as the kernels read it: its field is stored as further channels of the unknown."""

import math
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Separable
from pdlops.operators.stacked import map_on_part
from pdlops.operators.symmetrized import SymmetrizedGradient
from pdlops.solvers.model.layout import Layout
from pdlops.solvers.model.regularizer import Group, Member, Regularizer, Tap, regularizer_of
from pdlops.solvers.problem import Block, Problem, remembered


def without_field(problem: Problem) -> Problem | None:
    """Return the problem with TV in the place of its TGV, if that is all that makes its parts."""
    image = _without_field(problem)
    if image is None:
        return None
    return image.with_data(functional=problem.data.functional, shift=problem.y)


@remembered
def _without_field(problem: Problem) -> Problem | None:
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


def with_field(image: Problem, second: Block) -> Regularizer | None:
    """Return the table of TGV, from `without_field` and the term on the field's differences."""
    tv, size = regularizer_of(image), ask.group_form(second.functional)
    if tv is None or size is None:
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
    return Regularizer(layout, tv.layout, members, groups, own, extended(tv.center, 0.0))
