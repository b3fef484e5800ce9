"""The source condition, Bregman distances and error bounds of the primal-dual iterations.

They are those of Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov
and equality constrained regularization". All of them need the true solution, so they serve studies
on simulated data.
"""

from pdlops.theory.accelerated import AcceleratedBounds
from pdlops.theory.bound import Bound
from pdlops.theory.distances import Distances
from pdlops.theory.ergodic import CondatVuBounds
from pdlops.theory.recorder import Recorder
from pdlops.theory.source import Source, source_element

__all__ = [
    "AcceleratedBounds",
    "Bound",
    "CondatVuBounds",
    "Distances",
    "Recorder",
    "Source",
    "source_element",
]
