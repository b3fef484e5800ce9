"""What the command's exit code says."""

from enum import IntEnum


class ExitCode(IntEnum):
    """Only ``OK`` says that the command did what was asked."""

    OK = 0
    ERROR = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
