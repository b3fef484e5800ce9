"""Readers of spectra, which return ``Endmembers``, and the writer of tables."""
