"""The linear mixing model."""

import numpy as np
import pylops
from numpy.typing import ArrayLike

from pdlops._arrays import to_host
from pdlops._input import checks


class Endmember(pylops.LinearOperator):
    r"""Mix spectra at every pixel: :math:`[K u]_{b,i,j} = \sum_c E_{b,c}\, u_{c,i,j}`.

    Parameters
    ----------
    E : array of shape (bands, classes)
        One spectrum per column. Its floating-point type becomes the operator's.
    pixels : tuple of int
        Size of the scene, usually (rows, cols). ``dims`` is ``(classes, *pixels)`` and ``dimsd``
        is ``(bands, *pixels)``.

    Examples
    --------
    >>> Endmember(np.ones((5, 2)), (3, 4)).dimsd
    (5, 3, 4)
    """

    def __init__(self, E: ArrayLike, pixels: int | tuple[int, ...]) -> None:
        spectra = to_host(checks.as_array(E, "E"))
        if spectra.ndim != 2 or not spectra.size:
            raise ValueError(f"E has shape {spectra.shape}; pass a (bands, classes) matrix.")
        self.E = spectra.astype(spectra.dtype if spectra.dtype.kind in "fc" else np.float64)
        grid = checks.sizes(pixels, "pixels")
        bands, classes = self.E.shape
        super().__init__(
            Op=pylops.MatrixMult(self.E, otherdims=grid, dtype=self.E.dtype),
            dims=(classes, *grid),
            dimsd=(bands, *grid),
            name="E",
        )

    def _mixing(self) -> np.ndarray:
        return self.E
