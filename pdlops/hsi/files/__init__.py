"""Readers and writers of cubes, label maps and endmembers, one format a module.

``images`` and ``spectra`` do not import each other. Beside them lies what both need: text, memory
maps, and the formats that can hold either (ENVI, HDF5, MATLAB and .npy).
"""

from pdlops.hsi.files.images.envi_writer import save_abundances
from pdlops.hsi.files.loading import load_cube, load_endmembers, load_labels

__all__ = ["load_cube", "load_endmembers", "load_labels", "save_abundances"]
