"""The ``pdlops`` command: arguments in, files and a summary out."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import pdlops
from pdlops._arrays.ranks import ALONE, Ranks
from pdlops.cli import demo, reproduce, unmix
from pdlops.cli.exit_code import ExitCode

__all__ = ["main"]

# Each has add_parser(subparsers), which sets ``run``: a function from arguments to an exit code.
_SUBCOMMANDS = (demo, unmix, reproduce)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(ExitCode.USAGE, f"pdlops: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code. A failure is one line on standard error."""
    parser = _Parser(prog="pdlops", description=pdlops.__doc__)
    parser.add_argument("--version", action="version", version=f"pdlops {pdlops.__version__}")
    subparsers = parser.add_subparsers(title="commands", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.add_parser(subparsers)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # class names in any script
    # A command that works across MPI ranks puts them here.
    arguments = argparse.Namespace(ranks=ALONE)
    try:
        parser.parse_args(argv, arguments)
        return int(arguments.run(arguments))
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _fail(arguments.ranks, "interrupted")
        return ExitCode.INTERRUPTED
    except Exception as error:
        if os.environ.get("PDLOPS_TRACEBACK"):
            arguments.ranks.settle_failure()
            raise
        _fail(arguments.ranks, f"error: {' '.join(_explained(error).splitlines())}")
        return ExitCode.ERROR


def _fail(ranks: Ranks, reason: str) -> None:
    """Say why, once, and leave no rank waiting."""
    say = partial(print, f"pdlops: {reason}", file=sys.stderr, flush=True)
    ranks.settle_failure(say)
    if not ranks.rank:
        say()


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use fewer endmembers or a smaller tile"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (PDLOPS_TRACEBACK=1 shows where)"
