"""Hyperspectral cubes, endmember libraries and unmixing."""

from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import load_cube, load_endmembers, load_labels, save_abundances
from pdlops.hsi.labels import Labels
from pdlops.hsi.means import class_means
from pdlops.hsi.pruning import prune
from pdlops.hsi.unmixing import Unmixing, unmix

__all__ = [
    "Cube",
    "Endmembers",
    "Labels",
    "Unmixing",
    "class_means",
    "load_cube",
    "load_endmembers",
    "load_labels",
    "prune",
    "save_abundances",
    "unmix",
]
