"""The quadratic prior that a picture's own patches suggest.

The patches p of a group, each without its mean, have the covariance C = mean of p p*. With a floor
f for the variance that the picture fails to show, their precision is M = (C + f I)^-1, less its
part along the means. Each position takes the mean M of the groups that it is in, and

    <x, Q x> = sum over positions of <p(x), M p(x)> / cells of a patch.

Q is a band matrix with a stencil of twice a patch's width. Its upper half is stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pdlops._runtime.threads import run_together
from pdlops.functionals.quadratic import Quadratic
from pdlops.operators.semidefinite import Semidefinite
from pdlops.reconstruction.patches import Patches, in_batches, in_parts

# The floor grows by this share of a group's mean variance, which bounds the condition number of M.
_RELATIVE_FLOOR = 0.002
# Below so many entries of the bands, threads cost a product more than they save.
_FEW_ENTRIES = 2e6


@dataclass(frozen=True, eq=False)
class Bands:
    """The Hermitian Q with Q[i, i + offsets[k]] = factor * values[k, i]."""

    values: NDArray
    offsets: NDArray
    diagonal: NDArray
    factor: float

    def __call__(self, x: NDArray) -> NDArray:
        from pdlops.reconstruction import kernels  # loads numba

        x = np.array(x, np.result_type(x, self.values, float))
        out = np.empty_like(x)
        parts = in_parts(x.size) if self.values.size > _FEW_ENTRIES else [(0, x.size)]
        product = partial(kernels.multiply, self.values, self.offsets, self.diagonal, x, out)
        run_together(product, parts)
        out *= self.factor
        return out


def patch_prior(
    patches: Patches, x: NDArray, groups: NDArray, floor: float, pause: Callable[[], None]
) -> Quadratic:
    """Return the prior of x's patches in these groups, for a least deviation ``floor``.

    ``pause`` is called often, and may raise to end the work.
    """
    from pdlops.reconstruction import kernels  # loads numba

    cells = patches.cells
    # The pairs of cells in the order of their bands, so that threads can share those out.
    rows, columns = np.triu_indices(len(cells), 1)
    order = np.argsort(cells[columns] - cells[rows], kind="stable")
    rows, columns = rows[order], columns[order]
    offsets, firsts, planes = np.unique(
        cells[columns] - cells[rows], return_index=True, return_inverse=True
    )
    scaled = x.ravel().astype(np.result_type(x, float)) / floor
    single = np.complex64 if np.iscomplexobj(x) else np.float32
    precisions = np.empty((len(groups), len(rows)), single)

    def estimate(some: slice) -> None:
        members = scaled[groups[some, :, None] + cells]
        precisions[some] = _precisions(members, patches.means)[:, rows, columns]

    in_batches(estimate, len(groups), pause)

    starts = np.arange(0, groups.size + 1, groups.shape[1])
    members = np.ones(groups.size, bool), groups.ravel(), starts
    owners = scipy.sparse.csr_array(members, (len(groups), x.size)).tocsc()
    counts = np.diff(owners.indptr)
    weights = patches.coverage() * (counts > 0)
    shares = (weights / counts.clip(1) * (x.size / len(cells) / weights.sum())).astype(np.float32)
    values, edges = np.zeros((len(offsets), x.size), single), np.append(firsts, len(rows))
    add = partial(
        kernels.assemble, precisions, owners.indptr, owners.indices, np.flatnonzero(counts), shares
    )
    parts = (edges[list(part)] for part in in_parts(len(offsets)))
    run_together(add, [(a, cells[rows[a:b]], planes[a:b], values) for a, b in parts])
    return _quadratic(values, offsets, floor**-2)


def _precisions(members: NDArray, means: NDArray) -> NDArray:
    """Return M for each group of patches, in units of the least deviation."""
    _, count, size = members.shape
    members = members - members @ means
    covariances = members.transpose(0, 2, 1) @ members.conj() / count
    floors = 1 + _RELATIVE_FLOOR * np.einsum("gii->g", covariances).real[:, None, None] / size
    return np.linalg.inv(covariances + floors * np.eye(size)) - means / floors


def _quadratic(values: NDArray, offsets: NDArray, factor: float) -> Quadratic:
    """Complete Q with the diagonal that makes a constant free, despite the bands' rounding."""
    size = values.shape[1]
    diagonal = -Bands(values, offsets, np.zeros(size), 1.0)(np.ones(size)).real
    sums = abs(diagonal)
    for band, offset in zip(values, offsets, strict=True):  # Gershgorin's discs
        sums += (sizes := abs(band))
        sums[offset:] += sizes[:-offset]
    product = Bands(values, offsets, diagonal, factor)
    highest, is_complex = factor * float(sums.max()), values.dtype.kind == "c"
    return Quadratic(Semidefinite(size, is_complex, product, highest, 0.0, factor * diagonal))
