"""Services of the process: files, optional imports, compilation, progress bars and warnings."""
