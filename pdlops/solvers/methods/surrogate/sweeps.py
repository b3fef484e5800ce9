"""Primal-dual steps on R(x) + sum of coupling (x - target)^2 / 2, in compiled code.

The unknown is the displacement from an origin, whose own differences are taken in full precision.
Since the origin follows the iterate, single precision then serves for far smaller errors than its
own.
"""

import math
from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.threads import run_together, thread_count
from pdlops.solvers.methods.surrogate import kernels
from pdlops.solvers.methods.surrogate.regularizer import DifferenceTable
from pdlops.solvers.problem import Block

_RELAXATION = 1.95
# A thread's share of a batch, in entries times steps, that outweighs waking it.
_WORTH_A_THREAD = 2**19
# A strip is at least this many times as wide as the part of it that a batch leaves for later.
_STRIP_OVER_WEDGE = 2


class Sweeps:
    """Holds the displacement `x`, the `target`, and a row of `duals` for each difference.

    All have a margin of zeros, as wide as the farthest tap, so that no loop has an edge case.
    """

    saved: ClassVar[dict[str, str]] = {"x": "_x", "target": "_target", "duals": "_duals"}

    def __init__(self, table: DifferenceTable, real: type[np.floating]) -> None:
        self.table, self.real = table, real
        members, channels = table.members, table.layout.channels
        self.points = math.prod(table.layout.grid)
        self._margin = max((tap.shift for member in members for tap in member.taps), default=1)
        self._inside = slice(self._margin, -self._margin)
        self._x = np.zeros(channels * self.points + 2 * self._margin, real)
        self._target = np.zeros_like(self._x)
        self._duals = np.zeros((len(members), self.points + 2 * self._margin), real)
        self._exists = np.zeros(self._duals.shape, bool)
        for row, member in zip(self._exists[:, self._inside], members, strict=True):
            row[:] = True
            for axis in member.edges:
                lines = row.reshape(table.layout.grid).swapaxes(0, axis)
                lines[-member.edges.count(axis) :] = False
        self._emphasis: Any = real(1)
        if not all(isinstance(member.emphasis, float) for member in members):
            self._emphasis = np.ones(self._duals.size, real)
            rows = self._emphasis.reshape(self._duals.shape)[:, self._inside]
            for row, member in zip(rows, members, strict=True):
                row[:] = member.emphasis
        self._pace: tuple[Any, Any] = real(1), real(1)
        self._tables = self._tabled()
        self.squared_norm = self._squared_norm()
        self.release()

    @property
    def x(self) -> NDArray:
        return self._x[self._inside]

    @property
    def target(self) -> NDArray:
        return self._target[self._inside]

    @property
    def duals(self) -> NDArray:
        return self._duals[:, self._inside]

    def set_duals(self, rows: list[NDArray]) -> None:
        rows = list(compress(rows, self.table.has_member))
        for own, row, exists in zip(self.duals, rows, self._exists[:, self._inside], strict=True):
            own[:] = row * exists

    def duals_of(self, blocks: Sequence[Block]) -> list[NDArray]:
        """Return the duals as the problem's blocks hold them."""
        image, duals = self.table.image, []
        has_members, start = iter(self.table.has_member[:: image.channels]), 0
        for block in blocks:
            dual = np.zeros(block.map.range.shape, block.map.range.dtype)
            for part in dual.reshape(-1, *image.shape):
                if next(has_members):
                    part[...] = image.shaped(self.duals[start:][: image.channels])
                    start += image.channels
            # Rounding in the sweeps' precision may have left it just outside its bounds.
            duals.append(block.functional.prox_conjugate(dual, float(np.finfo(dual.dtype).tiny)))
        return duals

    def _tabled(self) -> tuple[Any, ...]:
        """Return where in the flat arrays each channel and each member finds its taps."""
        real, place, margin = self.real, np.uint64, self._margin
        rows = [k * self._duals.shape[1] + margin for k in range(len(self._duals))]
        firsts = [c * self.points + margin for c in range(self.table.layout.channels)]
        members = self.table.members
        reads = [[(firsts[c] + shift, w) for c, shift, w in member.taps] for member in members]
        readers: list[list[tuple[int, float]]] = [[] for _ in firsts]
        for row, member in zip(rows, members, strict=True):
            for channel, shift, weight in member.taps:
                readers[channel].append((row - shift, weight))

        def places(starts: list[int], taps: list[list[tuple[int, float]]]) -> tuple[Any, ...]:
            # The kernels need as many taps in each entry, so some get taps of no weight.
            most = max(map(len, taps), default=0)
            filled = [each + [(margin, 0.0)] * (most - len(each)) for each in taps]
            return tuple(
                (place(start), tuple(place(p) for p, _ in each), tuple(real(w) for _, w in each))
                for start, each in zip(starts, filled, strict=True)
            )

        most = math.sqrt(np.finfo(real).max)
        groups = [
            (low, high, real(min(radius, most)), real(softness))
            for low, high, radius, softness in self.table.groups
        ]
        return places(firsts, readers), places(rows, reads), tuple(groups)

    def _squared_norm(self) -> float:
        """Bound that of the differences by Schur's test."""
        sums = [0.0] * self.table.layout.channels
        for member in self.table.members:
            row = sum(abs(tap.weight) for tap in member.taps)
            for tap in member.taps:
                sums[tap.channel] += row * abs(tap.weight)
        return max(sums)

    def release(self) -> None:
        """Free what follows from the origin, until it is needed again."""
        self._origin: NDArray | None = None
        self._offsets: Any = None
        self._ahead: Any = None
        self._own: Any = None

    def measure_from(self, origin: NDArray) -> None:
        """Take the differences and bounds of an origin, unless they are at hand."""
        if origin is self._origin:
            return
        table, points = self.table, self.points
        flat = table.layout.flat(origin)
        self._origin, self._ahead = origin, np.zeros_like(self._x)
        self._offsets = np.zeros_like(self._duals)
        for row, member in zip(self._offsets[:, self._inside], table.members, strict=True):
            count = points - max(tap.shift for tap in member.taps)
            first, *others = (
                tap.weight * flat[tap.channel * points + tap.shift :][:count] for tap in member.taps
            )
            for other in others:
                first += other
            if not isinstance(member.center, float):
                first -= member.center[:count]
            row[:count] = first
        own, real = table.own, self.real
        kink, lower, upper = real(0), real(-math.inf), real(math.inf)
        if own.has_weight or own.has_curvature:
            kink = self.padded(table.center - flat)
        if own.has_bounds:
            lower = self.padded(table.center + own.lower - flat)
            upper = self.padded(table.center + own.upper - flat)
        self._own = self.padded(own.weight), self.padded(own.curvature), kink, lower, upper

    def padded(self, values: float | NDArray) -> Any:
        """Return a parameter of each entry as the kernels take it."""
        if isinstance(values, float):
            return self.real(values)
        result = np.zeros_like(self._x)
        result[self._inside] = values
        return result

    def point(self, origin: NDArray) -> NDArray:
        """Return origin + x. An entry on a bound or a kink is exactly on it."""
        self.measure_from(origin)
        layout, own, center = self.table.layout, self.table.own, self.table.center
        flat = layout.flat(origin) + self.x
        _, _, *displacements = self._own
        for displacement, place in zip(displacements, (0.0, own.lower, own.upper), strict=True):
            if displacement.ndim:
                np.copyto(flat, center + place, where=self.x == displacement[self._inside])
        return np.ascontiguousarray(layout.shaped(flat), origin.dtype).reshape(origin.shape)

    def _arrays(self) -> tuple[Any, ...]:
        rows = self._duals, self._offsets, self._exists
        return (
            self._x,
            self._ahead,
            *(each.reshape(-1) for each in rows),
            self._emphasis,
            self._pace,
        )

    def _room(self) -> NDArray:
        return np.empty((len(self._duals) + 1, kernels.CHUNK), self.real)

    def value_and_gap(self) -> tuple[float, float]:
        """Return the cost of the differences, and by how much their duals miss it."""
        return kernels.value_and_gap(self._arrays(), self._tables, self.points, self._room())

    def pace(self, factors: NDArray) -> None:
        """Multiply the dual step at each point by a factor, and divide the primal step by it.

        A difference takes the least factor of the entries that it reads, which keeps the step
        condition (Pock and Chambolle, "Diagonal preconditioning", 2011).
        """
        primal = factors.reshape(-1, self.points).min(axis=0).astype(self.real)
        dual = primal.copy()
        for shift in {tap.shift for member in self.table.members for tap in member.taps} - {0}:
            np.minimum(dual[:-shift], primal[shift:], out=dual[:-shift])
        self._pace = primal, dual

    def run(self, coupling: float | NDArray, sigmas: NDArray) -> None:
        """Take one over-relaxed step for each dual step size in ``sigmas``."""
        steps = np.empty((len(sigmas), 3), self.real)
        steps[:, 0], steps[:, 1], steps[:, 2] = self.squared_norm * sigmas, sigmas, _RELAXATION - 1
        steps[-1, 2] = 0  # so that x and the duals end within their bounds
        fixed = self._arrays(), self._tables, (self._target, self.padded(coupling), self._own)
        threads, batches = self._sharing(len(sigmas))
        for batch in np.array_split(steps, batches) if batches > 1 else [steps]:
            for phase in self._phases(len(batch), threads):
                calls = [(*fixed, batch, spans, self._margin, self._room()) for spans in phase]
                run_together(kernels.sweep, calls)

    def prox(self, coupling: float | NDArray) -> NDArray:
        """Return the displacement that is best for the separable term and the coupling alone."""
        x = np.empty_like(self._x)
        kernels.nearest(self._target, self.padded(coupling), self._own, x)
        return x[self._inside]

    def compliance(self, x: NDArray, coupling: float | NDArray) -> NDArray:
        """Return how far each entry of a result of `prox` gives way to a unit force."""
        weight, curvature, kink, lower, upper = (
            each[self._inside] if each.ndim else each for each in self._own
        )
        is_free = (lower < x) & (x < upper) & ((x != kink) | (weight == 0))
        return is_free / (coupling + curvature)

    def slope(self) -> NDArray:
        """Return the adjoint of the differences at their duals."""
        slope = np.empty_like(self._x)
        kernels.gather(self._duals.reshape(-1), self._tables[0], self.points, slope)
        return slope[self._inside]

    def ascend(self, ahead: NDArray, sigma: float, relaxation: float) -> None:
        """Take a dual half step alone, at that displacement."""
        self._ahead[self._inside] = ahead
        step = np.array([0, sigma, relaxation - 1], self.real)
        kernels.ascend(self._arrays(), self._tables, step, self.points, self._room())

    def _sharing(self, steps: int) -> tuple[int, int]:
        """Return the most threads that are worth waking, and in how many batches they go."""
        for threads in range(thread_count(), 1, -1):
            longest = self.points // (threads * _STRIP_OVER_WEDGE * 2 * self._margin)
            batches = math.ceil(steps / longest) if longest else 0
            if batches and self._x.size * steps >= _WORTH_A_THREAD * threads * batches:
                return threads, batches
        return 1, 1

    def _phases(self, steps: int, threads: int) -> list[list[NDArray]]:
        """Return the entries of each half step, for each of the threads that can run side by side.

        First each thread has a strip that narrows with every half step, so that it needs nothing
        from its neighbours. Then the wedges between the strips are filled in. The result is that of
        one thread.
        """
        reach = self._margin * np.arange(1, 2 * steps + 1)[:, None] * np.array([1, -1])
        cuts = [self.points * index // threads for index in range(threads + 1)]
        strips = [np.array(ends) + reach for ends in pairwise(cuts)]
        strips[0][:, 0], strips[-1][:, 1] = 0, self.points
        return [strips, [cut - reach for cut in cuts[1:-1]]]
