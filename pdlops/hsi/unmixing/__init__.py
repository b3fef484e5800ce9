"""Linear unmixing under a bound on the misfit."""
