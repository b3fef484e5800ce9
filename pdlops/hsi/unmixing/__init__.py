"""Linear unmixing under a bound on the misfit.

The stages, each a sum or a stack over blocks of rows:

- ``scene`` reduces the cube to classes x pixels and gathers the bands' moments;
- ``grid`` fits each pixel on its own, which gives the ``least_residual``;
- ``noise`` and ``risk`` choose the weight of the prior, on a sample of tiles;
- ``priors`` and ``morozov`` solve to a ``certificate``, or ``entropic`` takes the paper's steps.

Under MPI the cube is a ``CubePart``: sums then span the ranks, and the spare rows around each
rank's arrays mirror its neighbours' rows, so the iterates are those of one process.

``scene_fit`` joins them. It and ``kernels`` load numba, so they are imported on first use.
"""

from pdlops.hsi.unmixing.result import Unmixing
from pdlops.hsi.unmixing.solve import unmix

__all__ = ["Unmixing", "unmix"]
