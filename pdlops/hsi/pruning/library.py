"""`prune`: from a cube and a library to the endmembers of the scene."""

import numpy as np
from numpy.typing import ArrayLike

from pdlops._runtime.threads import one_blas_thread
from pdlops._runtime.warnings import warn
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers, columns_of
from pdlops.hsi.inputs import as_cube
from pdlops.hsi.matching import match, on_bands_of
from pdlops.hsi.pruning.findings import PruningFindings, listed
from pdlops.hsi.pruning.groups import group_pixels
from pdlops.hsi.pruning.selection import select

# A band that one spectrum lacks is lost to all, and a large library lacks nearly every band
# somewhere. The spectra with most gaps are set aside to keep this share of a typical one's bands.
_SHARE_OF_BANDS_KEPT = 0.6


def prune(cube: Cube | ArrayLike, library: Endmembers | ArrayLike) -> Endmembers:
    r"""Find the spectra of a library that a scene holds.

    Similar pixels are averaged into the columns of :math:`Y`, and a local search over subsets
    :math:`S` of the library :math:`A` minimizes

    .. math::
        \log \min_{X \ge 0} \|W (A_S X - Y)\|^2 + \lambda |S|.

    The weights :math:`W` and the penalty :math:`\lambda` are estimated from the noise and the
    residual, so a material may differ from its library spectrum by a factor and a smooth error.
    This is the collaborative sparse model of Iordache, Bioucas-Dias and Plaza (IEEE Transactions
    on Geoscience and Remote Sensing, 2014), with a count in place of their convex penalty.

    Parameters
    ----------
    cube : Cube, array of shape (rows, cols, bands), or file opened by ``spectral``
        Read in blocks, so a memory map is never loaded whole.
    library : Endmembers or array of shape (bands, n)
        It is put on the cube's bands as `unmix` does.

    Returns
    -------
    Endmembers
        At most 30 of the library's spectra, unchanged and in its order. Their ``notes`` name the
        close calls, and say how much of another material could have been missed.

    Warns
    -----
    UserWarning
        If the data do not settle the choice, or the library fits the scene poorly.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> library = rng.random((60, 100))
    >>> cube = rng.dirichlet([1, 1, 1], (20, 20)) @ library[:, [4, 41, 76]].T
    >>> prune(cube + 0.01 * rng.standard_normal(cube.shape), library).names
    ['Endmember 5', 'Endmember 42', 'Endmember 77']
    """
    library = library if isinstance(library, Endmembers) else Endmembers(library)
    kept, findings = pruned(as_cube(cube), library)
    for warning in findings.warnings():
        warn(warning)
    return kept


def pruned(cube: Cube, library: Endmembers) -> tuple[Endmembers, PruningFindings]:
    """`prune` with all that it found. It issues no Python warning."""
    usable = _usable(on_bands_of(cube, library, [])[cube.good_bands])
    cube, matched, _ = match(cube, columns_of(library, usable))
    # Matching may have left out the only bands in which a spectrum is not zero.
    is_seen = matched.matrix.any(axis=0)
    usable = np.array(usable)[is_seen].tolist()
    with one_blas_thread():
        groups = group_pixels(cube)
        # Ranks on different processors could settle a close call differently.
        selection = cube._ranks.first(select(matched.matrix[:, is_seen], groups))
    findings = PruningFindings(selection.renumbered(usable), library.names)

    kept = columns_of(library, findings.selection.kept)
    kept.notes = [*library.notes, *findings.notes(), *findings.warnings()]
    if unused := sorted(set(range(len(library.names))) - set(usable)):
        kept.notes.append(
            f"Pruning passed over {len(unused)} spectra that are zero or lack many of the cube's "
            f"bands: {listed([findings.label(i) for i in unused])}."
        )
    return kept, findings


def _usable(matrix: np.ndarray) -> list[int]:
    """The spectra to choose from, given their values on the cube's good bands."""
    known = np.isfinite(matrix)
    counts = known.sum(axis=0)
    if not counts.any():
        return list(range(len(counts)))  # for `match` to refuse
    fullest_first = np.argsort(-counts, kind="stable")
    shared = np.logical_and.accumulate(known[:, fullest_first], axis=1).sum(axis=0)
    enough = shared >= _SHARE_OF_BANDS_KEPT * np.median(counts[counts > 0])
    return sorted(fullest_first[enough].tolist())
