"""``pdlops unmix``: abundance maps from a cube and endmembers or a label map."""

import argparse
from pathlib import Path
from typing import Any

from pdlops import hsi
from pdlops.cli.folder import add_folder_options, staged
from pdlops.cli.job import OUTPUTS, Job, add_solver_options, conclude, solve_and_write


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    text = "unmix a hyperspectral cube into abundance maps"
    parser = subparsers.add_parser(
        "unmix",
        help=text,
        description=text,
        usage="%(prog)s CUBE (--endmembers FILE | --labels FILE) -o DIR [options]",
    )
    parser.add_argument(
        "cube", metavar="CUBE", type=Path, help="an ENVI, ERDAS .lan, MATLAB, .npy or GeoTIFF image"
    )
    group = parser.add_argument_group("input")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--endmembers",
        metavar="FILE",
        type=Path,
        action="append",
        help="spectra: an ENVI library or ASCII plot, ECOSTRESS text, CSV, .mat or .npy; "
        "repeat the flag to combine files",
    )
    source.add_argument(
        "--labels",
        metavar="FILE",
        type=Path,
        help="a map of class numbers (0: unlabelled), whose class means become the endmembers",
    )
    group.add_argument(
        "--select",
        metavar="NAME",
        nargs="+",
        action="extend",
        help="keep only these endmembers; * matches any text and '#3' is the third",
    )
    group.add_argument(
        "--endmember-scale",
        metavar="FACTOR",
        type=float,
        help="multiply the endmembers by this to bring them to the cube's units, such as 10000",
    )
    group.add_argument("--key", metavar="NAME", help="the cube's MATLAB variable")
    group.add_argument("--labels-key", metavar="NAME", help="the label map's MATLAB variable")
    group.add_argument("--endmembers-key", metavar="NAME", help="the spectra's MATLAB variable")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of text that is not Unicode, e.g. cp1251"
    )
    add_folder_options(parser)
    add_solver_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Read, unmix and write."""
    for source in ("labels", "endmembers"):
        if getattr(arguments, f"{source}_key") and not getattr(arguments, source):
            raise ValueError(f"--{source}-key applies only with --{source}; leave it out")
    inputs = [arguments.cube, *(arguments.endmembers or [arguments.labels])]
    with staged(arguments.output, OUTPUTS, overwrite=arguments.overwrite, inputs=inputs) as draft:
        report = solve_and_write(_job(arguments), arguments, draft)
    return conclude(report, arguments)


def _job(arguments: argparse.Namespace) -> Job:
    encoding, credit = arguments.encoding, None
    cube = hsi.load_cube(arguments.cube, key=arguments.key, encoding=encoding)
    if arguments.labels:
        labels = hsi.load_labels(
            arguments.labels, key=arguments.labels_key, shape=cube.shape[:2], encoding=encoding
        )
        ends, credit = hsi.class_means(cube, labels), labels.credit
    else:
        ends = hsi.load_endmembers(
            arguments.endmembers,
            key=arguments.endmembers_key,
            bands=cube.shape[2],
            encoding=encoding,
        )
    if arguments.select:
        ends = ends.select(arguments.select)
    if arguments.endmember_scale is not None:
        ends = ends.scaled(arguments.endmember_scale)
    plain = ("key", "labels_key", "endmembers_key", "select", "endmember_scale", "encoding")
    inputs = {
        "cube": str(arguments.cube),
        "labels": arguments.labels and str(arguments.labels),
        "endmembers": arguments.endmembers and [str(path) for path in arguments.endmembers],
        **{name: getattr(arguments, name) for name in plain},
    }
    return Job(cube, ends, title=arguments.cube.name, inputs=inputs, credit=credit or "")
