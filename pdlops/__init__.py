"""Primal-dual solvers for linear inverse problems on matrix-free PyLops operators."""

from pdlops.solvers.status import ConvergenceWarning, Status

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "Status"]
