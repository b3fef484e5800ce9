"""Hyperspectral cubes, endmember libraries and unmixing."""

from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers

__all__ = ["Cube", "Endmembers"]
