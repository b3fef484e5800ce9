"""The abundances of a scene, and the compiled passes that improve and certify them."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pdlops._runtime.threads import run_together, strip_edges
from pdlops.hsi.unmixing.ambiguity import duplicate_groups
from pdlops.hsi.unmixing.certificate import Conditioning
from pdlops.hsi.unmixing.kernels import sweep
from pdlops.hsi.unmixing.kernels.pixel import CHOLESKY, RIDGE, WIDTH
from pdlops.hsi.unmixing.kernels.sweep import BLACK, CERTIFY, RED
from pdlops.hsi.unmixing.scene import ReducedScene

# A table per face takes 2**n of them, and an explicit inverse needs a fair condition number.
_MOST_TABULATED_CLASSES = 12
_WORST_TABULATED_CONDITION = 1e10


@dataclass
class PixelMetric:
    """A quadratic term for each number of neighbours, and each thread's tables of its faces."""

    matrices: np.ndarray
    tables: np.ndarray
    built: np.ndarray


class Grid:
    """Abundances u on a scene, in units where the misfit's Hessian H has norm one.

    The misfit is ``||E u - y||^2 / unit``. Arrays have the layout of ``kernels.sweep``. A pass
    reads only the rows next to its own, and every figure is a sum over rows, so neither depends
    on how the rows are shared out among threads or MPI ranks. Whatever changes u keeps its spare
    rows equal to the neighbouring ranks'.
    """

    def __init__(self, scene: ReducedScene, sum_to_one: bool) -> None:
        self.scene, self.sum_to_one = scene, sum_to_one
        rows, cols, self.n = scene.coords.shape
        n, m = self.n, -(-self.n // WIDTH) * WIDTH
        self.ranks, self.pixels = scene.ranks, int(scene.total(scene.valid))
        self.longest_side = max(self.ranks.sum(rows), cols)

        # On the simplex the mean endmember drops out, and with it most of the condition number.
        centre = scene.factor.mean(axis=1) if sum_to_one else np.zeros(n)
        centred = scene.factor - centre[:, None]
        groups = duplicate_groups(scene.factor)
        all_alike = n == 1 or [len(group) for group in groups] == [n]
        self.unit = float(np.linalg.norm(scene.factor if all_alike else centred, 2)) ** 2
        self.hessian, self._factor = np.zeros((n, m)), np.zeros((n, m))
        self.hessian[:, :n], self._factor[:, :n] = centred.T @ centred / self.unit, scene.factor.T
        # Equal shares are optimal for identical endmembers, so penalising any other split changes
        # no minimum, and it keeps H regular.
        self.distinct = np.ones(n, bool)
        for group in groups:
            size = 1.0 if sum_to_one else self.hessian[group[0], group[0]]
            self.hessian[np.ix_(group, group)] += size * (np.eye(len(group)) - 1 / len(group))
            self.distinct[group[1:]] = False
        if not sum_to_one:  # likewise, none of a zero spectrum is optimal
            shade = np.flatnonzero(~scene.factor.any(axis=0))
            self.hessian[shade, shade] = 1.0
        # No step moves along the constant vector, so its curvature is free to choose.
        self._regular = self.hessian[:, :n] + sum_to_one / n
        curvatures, self._axes = np.linalg.eigh(self._regular)
        self.curvatures = np.maximum(curvatures, 0.0)

        inside = np.pad(scene.valid, 1).astype(np.int8)
        self.ranks.fill_borders(inside)
        around = inside[:-2, 1:-1] + inside[2:, 1:-1] + inside[1:-1, :-2] + inside[1:-1, 2:]
        self.degree = np.full(inside.shape, -1, np.int8)
        self.degree[1:-1, 1:-1][scene.valid] = around[scene.valid]
        self.ranks.fill_borders(self.degree)
        self.u, self.linear = (np.zeros((rows + 2, cols + 2, m)) for _ in range(2))
        squares, step = np.zeros(rows), max(1, 8192 // cols)
        for start in range(0, rows, step):
            # An offset that cube and endmembers share must go before the product, or digits do.
            block = slice(start, start + step)
            data = scene.coords[block] - centre
            data[~scene.valid[block]] = 0.0
            np.matmul(data, centred / self.unit, out=self.linear[1:-1, 1:-1, :n][block])
            squares[block] = np.vecdot(*[data.reshape(len(data), -1)] * 2)
        data_norm, factor = math.sqrt(scene.total(squares) / self.unit), centred / self.unit**0.5
        self.conditioning = Conditioning.of(
            self._regular, factor, data_norm, self.pixels, sum_to_one
        )

        self.strips = list(pairwise(strip_edges(rows, rows * cols, least=2500).tolist()))
        self._work = np.zeros((len(self.strips), CHOLESKY + n + 32, m))
        self._members = np.zeros((len(self.strips), n + 32), np.intp)
        self.exact = self.metric(0.0, 0.0)

    @property
    def abundances(self) -> np.ndarray:
        """A (rows, cols, n) view of u."""
        return self.u[1:-1, 1:-1, : self.n]

    @property
    def refinements(self) -> int:
        """How often to solve an uncoupled problem: each time mends rounding and the ridge."""
        least = self.conditioning.curvature
        # An error shrinks by RIDGE / (RIDGE + curvature). With no curvature it costs nothing.
        return 2 if least > 1e-9 else 4 if least > 1e-12 or not least else 16

    def mass(self) -> float:
        """The sum of all abundances."""
        return self.scene.total(self.u[1:-1])

    def metric(self, coupling: float, damping: float) -> PixelMetric:
        """The quadratic terms that make a sweep successive over-relaxation.

        A pixel with d neighbours has curvature ``a = h + coupling d`` along an eigenvector of H.
        Young's best relaxation factor for it amounts to the curvature ``(a + sqrt(a^2 - c^2)) / 2``
        with ``c = coupling d (1 - damping)``; ``1 - damping`` is the spectral radius of Jacobi's
        method for the Laplacian. Anything above a / 2 makes each sweep a descent.
        """
        n, m = self.hessian.shape
        coupled = coupling * np.arange(5.0)[:, None]
        low, high = (self.curvatures + coupled * share for share in (damping, 2 - damping))
        values = (self.curvatures + coupled + np.sqrt(low * high)) / 2 + RIDGE
        matrices = np.zeros((5, n, m))
        matrices[:, :, :n] = (self._axes * values[:, None, :]) @ self._axes.T
        # A pixel on its own gets H itself, since eigenvectors lose the digits of dark endmembers.
        ridge = np.diag(RIDGE * self.conditioning.scales**2)
        matrices[coupled[:, 0] == 0, :, :n] = self._regular + ridge
        condition = values[1].max() / values[1].min()
        tabulate = n <= _MOST_TABULATED_CLASSES and condition < _WORST_TABULATED_CONDITION
        shape = (len(self.strips), 5 << n if tabulate else 0)
        return PixelMetric(matrices, np.empty((*shape, n + 1, m)), np.zeros(shape, bool))

    def sweep(self, linear: np.ndarray, coupling: float, metric: PixelMetric) -> None:
        """Update the red pixels and then the black ones."""
        inner, boundary_rows = self._sweep_schedules
        for schedules in (inner, [boundary_rows]):
            self._visit(schedules, self.u, linear, self.degree, coupling, metric)
            self.ranks.fill_borders(self.u)

    def gap(self, linear: np.ndarray, coupling: float) -> float:
        """The duality gap, with the dual variable of the coupling term set to ``grad u``.

        That linearises the coupling, and the dual function is then a sum of exact minima over
        single pixels.
        """
        schedules = [_schedule(range(*strip), CERTIFY) for strip in self.strips]
        own = self._visit(schedules, self.u, linear, self.degree, coupling, self.exact)
        return float(self.ranks.sum(own))

    def true_gap(self, gap: float, weight: float) -> float:
        """A computed gap, plus all that rounding may have hidden from it."""
        if self.sum_to_one:
            norms = np.full(self.n, math.sqrt(self.pixels / self.n))
        else:
            own = self.u[1:-1]
            norms = np.sqrt(self.ranks.sum(np.einsum("ijk,ijk->k", own, own)[: self.n]))
        return self.conditioning.bound(gap, weight, norms)

    def measure(self) -> tuple[float, float]:
        """Return the misfit within the endmembers' span, and ``||grad u||^2``."""
        sums = np.zeros((len(self.u), 2 + WIDTH))
        shared = self.u, self.degree, self._factor, self.scene.coords, sums
        run_together(sweep.measure, [(*strip, *shared) for strip in self.strips])
        misfit, roughness = self.ranks.sum(np.array([sums[:, 0].sum(), sums[:, 1].sum()]))
        return float(misfit) / self.unit, float(roughness)

    def fit_pixels(self) -> None:
        """From u = 0, set each pixel to its own best fit."""
        if self.sum_to_one:
            self.abundances[:, :, 0] = self.scene.valid
        for _ in range(self.refinements):
            self.sweep(self.linear, 0.0, self.exact)

    def fit_list(self, start: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Solve the uncoupled problems in rows 1 onward, as a scene of one row.

        On the simplex each keeps the sum of its start.
        """
        sums = start.sum(axis=1, keepdims=True) if self.sum_to_one else np.ones((len(start), 1))
        start, linear = (rows / np.maximum(sums, 1e-100) for rows in (start, linear))
        u, linear = (np.pad(rows[None], ((1, 1), (0, 1), (0, 0))) for rows in (start, linear))
        schedule = np.array([[1, RED], [1, BLACK]], np.intp)
        self._visit([schedule], u, linear, np.zeros(u.shape[:2], np.int8), 0.0, self.exact)
        return sums * u[1, :-1]

    @cached_property
    def _sweep_schedules(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Black trails red by a row, so that a sweep crosses memory once.

        The outer rows of a strip wait for the red rows of the next strip, and go last.
        """
        inner, boundary_rows = [], set()
        # The kernel colours the board from this rank's first row.
        red, black = (BLACK, RED) if self.scene.first_row % 2 else (RED, BLACK)
        for first, last in self.strips:
            tasks = []
            for row in range(first, last):
                tasks += [(row, red), (row - 1, black)] if row > first + 1 else [(row, red)]
            inner.append(np.array(tasks, np.intp))
            boundary_rows |= {first, last - 1}
        return inner, _schedule(sorted(boundary_rows), black)

    def _visit(
        self,
        schedules: list[np.ndarray],
        u: np.ndarray,
        linear: np.ndarray,
        degree: np.ndarray,
        coupling: float,
        metric: PixelMetric,
    ) -> float:
        gaps = np.zeros(len(u))
        shared = u, linear, degree, self.hessian, coupling, self.sum_to_one, metric.matrices, gaps
        own = zip(schedules, self._work, self._members, metric.tables, metric.built, strict=False)
        run_together(sweep.visit, [(schedule, *shared, *rest) for schedule, *rest in own])
        return float(gaps.sum())


def _schedule(rows: range | list[int], task: int) -> np.ndarray:
    return np.column_stack([rows, np.full(len(rows), task)]).astype(np.intp)
