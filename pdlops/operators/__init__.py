"""Forward models, and what lets any operator into the solvers."""
