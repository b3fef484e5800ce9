"""The paper's entropic iteration for unmixing, on the reduced dual."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pdlops._runtime.threads import one_blas_thread, run_together, strip_edges
from pdlops.hsi.cube import Cube
from pdlops.hsi.inputs import as_cube
from pdlops.hsi.unmixing.scene import ReducedScene, reduce_cube


class EntropicIteration:
    r"""Entropic mirror descent for equality (delta = 0) or Morozov constrained unmixing.

    From the uniform mixture and v = 0, each step takes

    .. math::
        u^+ \propto u \exp(-\tau (E^T v + \alpha \nabla^T \nabla u)), \qquad
        z = v + \Sigma (E (2 u^+ - u) - y), \qquad v^+ = \max(0, 1 - \sigma\delta / \|z\|)\, z.

    With E = Q R, v stays of the form Q a + c (y - Q Q^T y) / p, where p is the norm of that
    remainder. So only a, one value per class and pixel, and the scalar c are kept. A diagonal
    step is the scalar step 1 on the bands weighted by its square root.

    Parameters
    ----------
    cube : Cube or array of shape (rows, cols, bands)
    matrix : array of shape (good bands, n)
    delta, alpha : float
    sigma : float or array of shape (good bands,)
        The dual step; one per band only if delta is zero.
    tau : float, optional
        By default ``0.99 / (max_c sum_b sigma_b E_bc^2 + 8 alpha)``.
    averages : bool
        Whether to keep the averaged iterates, which costs memory traffic.
    scene : ReducedScene, optional
        ``reduce_cube(cube, matrix)``, if it is at hand.

    Examples
    --------
    >>> run = EntropicIteration([[[0.8, 0.2]]], np.eye(2), sigma=0.5)
    >>> run.advance(200).abundances().round(6)
    array([[[0.8, 0.2]]])
    """

    def __init__(
        self,
        cube: Cube | ArrayLike,
        matrix: np.ndarray,
        *,
        sigma: ArrayLike,
        tau: float | None = None,
        delta: float = 0.0,
        alpha: float = 0.0,
        averages: bool = False,
        scene: ReducedScene | None = None,
    ) -> None:
        from pdlops.hsi.unmixing.kernels.entropic import WIDTH

        cube, sigma = as_cube(cube), np.asarray(sigma, float)
        self.tau = checked_tau(matrix, sigma, tau, alpha, diagonal_allowed=delta == 0)
        self.delta, self.alpha, self.niter = float(delta), float(alpha), 0
        self._scene = scene = scene or reduce_cube(cube, matrix)
        if sigma.ndim:
            scene, sigma = reduce_cube(cube, matrix, band_weights=np.sqrt(sigma)), 1.0
        self._sigma, self._factor = float(sigma), scene.factor
        self._remainder = math.sqrt(scene.total(scene.outside))
        self._dual_outside, self._shrink = 0.0, 1.0

        rows, cols, n = scene.coords.shape
        shape = (rows + 2, n, -(-cols // WIDTH) * WIDTH)
        self._u = _aligned(shape, 1 / n)
        self._spare = _aligned(shape, 1 / n) if alpha else self._u
        self._dual, self._data = _aligned(shape, 0.0), _aligned(shape, 0.0)
        self._image(self._data)[:] = scene.coords
        self._sums = _aligned((2 if averages else 0, *shape), 0.0)
        self._inside = np.zeros((rows + 2, shape[2] + 2))
        self._inside[1:-1, 1 : cols + 1] = scene.valid
        scene.ranks.fill_borders(self._inside)

    def advance(self, steps: int) -> "EntropicIteration":
        """Take more steps. The iterates do not depend on the number of threads."""
        from pdlops.hsi.unmixing.kernels.entropic import SPACING, WIDTH, step_strips

        rows, cols, n = self._scene.coords.shape
        edges = strip_edges(rows, rows * cols, least=4000)
        work = _aligned((len(edges) - 1, (n + 16) * WIDTH), 0.0)  # spaced, to share no cache line
        squares = np.zeros(rows + 2)
        fixed = self._dual, self._data, self._sums, self._inside, self._factor
        next_rows = np.zeros((len(work), SPACING), np.intp)
        for _ in range(steps):
            next_rows[:, 0] = edges[:-1]
            sizes = self.tau, self._sigma, self.alpha, self._shrink
            shared = edges, next_rows, self._u, self._spare, *fixed, sizes, squares
            run_together(step_strips, [(*own, *shared) for own in enumerate(work)])
            self._u, self._spare = self._spare, self._u
            if self.alpha:
                self._scene.ranks.fill_borders(self._u)
            if self.delta:
                self._shrink_dual(self._scene.total(squares))
            self.niter += 1
        return self

    def abundances(self, *, averaged: bool = False) -> np.ndarray:
        """The last u, or the mean of u^1 .. u^k, as (rows, cols, n) with NaN at invalid pixels."""
        u = self._sum(0) / self.niter if averaged else self._u
        return np.where(self._scene.valid[:, :, None], self._image(u), np.nan)

    @one_blas_thread()
    def adjoint_dual(self, *, averaged: bool = False) -> np.ndarray:
        """E^T v as (rows, cols, n), for the last v or the mean of v^1 .. v^k."""
        dual = self._shrink * self._dual
        if averaged:
            dual = (self._sum(1) + dual) / self.niter
        return self._image(dual) @ self._factor

    def residual(self, *, averaged: bool = False) -> float:
        """``||E u - y||`` over the valid pixels."""
        squares = self._scene.squared_residuals(self.abundances(averaged=averaged))
        return math.sqrt(self._scene.total(squares))

    def _shrink_dual(self, square_inside: float) -> None:
        self._dual_outside = self._shrink * self._dual_outside - self._sigma * self._remainder
        norm = math.sqrt(square_inside + self._dual_outside**2)
        radius = self._sigma * self.delta
        self._shrink = 1 - radius / norm if norm > radius else 0.0

    def _sum(self, which: int) -> np.ndarray:
        if not (self._sums.size and self.niter):
            raise ValueError("averaged iterates need averages=True and at least one step")
        return self._sums[which]

    def _image(self, array: np.ndarray) -> np.ndarray:
        return array[1:-1, :, : self._scene.valid.shape[1]].transpose(0, 2, 1)


def checked_tau(
    matrix: np.ndarray,
    sigma: np.ndarray,
    tau: float | None,
    alpha: float,
    *,
    diagonal_allowed: bool,
) -> float:
    """Check the steps against the paper's condition, in the l1-to-l2 norm, and return tau."""
    if sigma.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"sigma is one number or one for each of the {len(matrix)} bands in use, "
            f"but has shape {sigma.shape}"
        )
    if not (np.isfinite(sigma) & (sigma > 0)).all():
        raise ValueError(f"sigma must be positive and finite, but has {sigma.min()}..{sigma.max()}")
    if sigma.ndim and not diagonal_allowed:
        raise ValueError("a sigma per band needs delta=0; give one number, or use pdlops.condat_vu")
    limit = 1 / float((sigma.reshape(-1, 1) * matrix**2).sum(axis=0).max() + 8 * alpha)
    if tau is not None and not 0 < tau < limit:
        raise ValueError(
            f"tau = {tau:g} breaks the step condition 0 < tau < {limit:g} = "
            "1 / (max_c sum_b sigma_b E_bc^2 + 8 alpha); lower it or leave it out"
        )
    return 0.99 * limit if tau is None else float(tau)


def _aligned(shape: tuple[int, ...], value: float) -> np.ndarray:
    """A filled array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.full(size + 8, value)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
