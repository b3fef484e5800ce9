"""Readers of cubes and label maps, which return a ``Raster``, and the writer of maps."""
