"""Readers and writers of cubes, label maps and endmembers, one format a module."""

from pdlops.hsi.files.envi_writer import save_abundances
from pdlops.hsi.files.loading import load_cube, load_endmembers, load_labels

__all__ = ["load_cube", "load_endmembers", "load_labels", "save_abundances"]
