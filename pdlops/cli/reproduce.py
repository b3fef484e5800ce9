"""``pdlops reproduce``: the paper's figures and table, with their numbers."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from typing import Any

from pdlops.cli.exit_code import ExitCode
from pdlops.cli.folder import add_folder_options, staged

# Unmixing comes last, since it alone needs data that may be missing.
_EXPERIMENTS = ("sparse", "accelerated", "unmixing")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    text = "compute the paper's figures and table"
    parser = subparsers.add_parser("reproduce", help=text, description=text)
    parser.add_argument(
        "experiment", nargs="?", choices=_EXPERIMENTS, help="which to run (default: all)"
    )
    parser.add_argument(
        "--seeds",
        type=int,
        default=20,
        metavar="N",
        help="random problems behind the medians of the sparse table (default: 20)",
    )
    parser.add_argument(
        "--noise",
        type=float,
        default=0.01,
        metavar="SHARE",
        help="the norm of the noise over that of the data, for unmixing (default: 0.01)",
    )
    parser.add_argument(
        "--download",
        action="store_true",
        help="fetch the Pavia University scene (35 MB) for unmixing if it is not at hand",
    )
    add_folder_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Run the experiments. Each one's files appear when it ends, whatever becomes of the next."""
    if arguments.seeds < 1:
        raise ValueError(f"--seeds must be 1 or more, but is {arguments.seeds}")
    if not 0 < arguments.noise <= 1:
        raise ValueError(f"--noise must be above 0 and at most 1, but is {arguments.noise:g}")
    names = [arguments.experiment] if arguments.experiment else _EXPERIMENTS
    with ExitStack() as unfinished:
        # All are staged first, so that a file in the way stops the command before any work.
        jobs = []
        for name in names:
            module = import_module(f"pdlops.experiments.{name}")
            stage = unfinished.enter_context(ExitStack())
            folder = staged(arguments.output, module.OUTPUTS, overwrite=arguments.overwrite)
            jobs.append((name, module, stage, stage.enter_context(folder)))
        for name, module, stage, draft in jobs:
            with stage:
                report = module.run(
                    *_inputs(name, module.PAPER, arguments), show=not arguments.quiet
                )
                report.write(draft)
            if not arguments.quiet:
                written = f"Wrote {len(module.OUTPUTS)} files to {arguments.output}.\n"
                print(*report.summary, written, sep="\n", flush=True)
    return ExitCode.OK


def _inputs(name: str, protocol: Any, arguments: argparse.Namespace) -> tuple[Any, ...]:
    if name == "sparse":
        return (replace(protocol, seeds=arguments.seeds),)
    if name == "accelerated":
        return (protocol,)
    from pdlops import datasets

    try:
        scene = datasets.pavia_university(download=arguments.download)
    except FileNotFoundError as error:
        kept = "" if arguments.experiment else "the other experiments are written, but "
        raise FileNotFoundError(
            f"{kept}unmixing has no data; fetch it with `pdlops reproduce unmixing --download -o "
            f"{arguments.output}`. In detail: {error}"
        ) from None
    return replace(protocol, noise=arguments.noise), scene
