"""Why a run ended."""

from enum import StrEnum


class Status(StrEnum):
    """Why a run ended. Only ``CONVERGED`` says that the problem was solved.

    Members compare equal to their lower-case names, so ``r.status == "converged"`` works.

    Examples
    --------
    >>> import pdlops
    >>> r = pdlops.solve([[1.0, 2.0]], [2.0], pdlops.L1(), delta=0.1)
    >>> r.status is pdlops.Status.CONVERGED, r.status == "converged"
    (True, True)
    """

    CONVERGED = "converged"
    """The constraint and the optimality certificate both hold to the tolerance."""
    MAX_ITERATIONS = "max_iterations"
    """The steps or the time ran out, or more would not help; see ``Result.reason``."""
    INFEASIBLE = "infeasible"
    """No x meets the constraint."""
    UNBOUNDED = "unbounded"
    """The objective falls without end, so there is no minimum."""
    STOPPED = "stopped"
    """A stopping rule or a callback ended the run."""
    INTERRUPTED = "interrupted"
    """Ctrl-C ended the run."""
    DIVERGED = "diverged"
    """An iterate became NaN or infinite."""


class ConvergenceWarning(UserWarning):
    """A run that was asked for a solution ended without one.

    Examples
    --------
    To make it an exception, as here for bounds that keep x from fitting the data:

    >>> import warnings, pdlops
    >>> with warnings.catch_warnings(action="error", category=pdlops.ConvergenceWarning):
    ...     try:
    ...         pdlops.solve([[1.0]], [5.0], pdlops.Box(0, 1), delta=0.1)
    ...     except pdlops.ConvergenceWarning:
    ...         print("not solved")
    not solved
    """
