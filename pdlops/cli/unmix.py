"""``pdlops unmix``: abundance maps from a cube and endmembers or a label map."""

import argparse
from pathlib import Path
from typing import Any

from pdlops import hsi
from pdlops.cli.folder import add_folder_options, rehearse, staged
from pdlops.cli.job import Job, add_solver_options, conclude, output_names, solve, write
from pdlops.cli.launch import agree, launched_ranks, on_first, share_cores
from pdlops.hsi.files.loading import load_part

_REPORTED_FLAGS = (
    "key",
    "labels_key",
    "endmembers_key",
    "select",
    "prune",
    "endmember_scale",
    "encoding",
    "names_column",
    "drop_bands",
    "shape",
    "band_axis",
)


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    text = "unmix a hyperspectral cube into abundance maps"
    parser = subparsers.add_parser(
        "unmix",
        help=text,
        description=text,
        usage="%(prog)s CUBE (--endmembers FILE... | --labels FILE) -o DIR [options]",
    )
    parser.add_argument(
        "cube",
        metavar="CUBE",
        nargs="?",
        type=Path,
        help="an ENVI, HDF5, NetCDF-4, GeoTIFF, MATLAB, .npy or ERDAS .lan image",
    )
    group = parser.add_argument_group("input")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--endmembers",
        metavar="FILE",
        type=Path,
        nargs="+",
        action="append",
        help="spectra: CSV, an ENVI library, plot or ROI export, .sed, .sig, ECOSTRESS or USGS "
        "text, .mat or .npy; several files are combined",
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
        "--prune",
        action="store_true",
        help="the endmembers are a library: find those that the scene holds, and unmix with them",
    )
    group.add_argument(
        "--endmember-scale",
        metavar="FACTOR",
        type=float,
        help="multiply the endmembers by this to bring them to the cube's units, such as 10000",
    )
    group.add_argument(
        "--names-column",
        metavar="NAME",
        help="the column that names a table's spectra, by its heading or as '#2'",
    )
    group.add_argument(
        "--drop-bands",
        metavar="RANGE",
        nargs="+",
        action="extend",
        help="leave out these bands of the cube: numbers from 1 or wavelengths, as in "
        "1-4 108 1340-1445nm",
    )
    group.add_argument(
        "--wavelengths",
        metavar="FILE",
        type=Path,
        help="the cube's band centres: a text file, .npy file or ENVI header",
    )
    group.add_argument(
        "--shape",
        metavar=("ROWS", "COLS"),
        type=int,
        nargs=2,
        help="the image's size, for a cube stored as a matrix of bands and pixels",
    )
    group.add_argument(
        "--band-axis",
        metavar="AXIS",
        type=_axis,
        help="the axis of an HDF5, NetCDF-4, MATLAB or .npy cube that holds the bands: 0, 1, 2 or "
        "the name of its dimension",
    )
    group.add_argument("--key", metavar="NAME", help="the cube's MATLAB variable or HDF5 dataset")
    group.add_argument("--labels-key", metavar="NAME", help="the same for the label map")
    group.add_argument("--endmembers-key", metavar="NAME", help="the spectra's MATLAB variable")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of text that is not Unicode, e.g. cp1251"
    )
    add_folder_options(parser)
    add_solver_options(parser)

    def checked_run(arguments: argparse.Namespace) -> int:
        _find_cube(arguments, parser)
        return run(arguments)

    parser.set_defaults(run=checked_run)


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _find_cube(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """In ``--endmembers A B CUBE`` the flag takes every file, and the last is the cube."""
    lists = arguments.endmembers or []
    if arguments.cube is None:
        longer = [files for files in lists if len(files) > 1]
        if len(longer) != 1:
            parser.error("the following arguments are required: CUBE")
        arguments.cube = longer[0].pop()
    arguments.endmembers = [file for files in lists for file in files] or None


def run(arguments: argparse.Namespace) -> int:
    """Read, unmix and write. Under ``mpiexec`` each rank takes some rows, and the first writes."""
    ranks = arguments.ranks = launched_ranks()
    agree(
        ranks,
        {
            name: str(value)
            for name, value in vars(arguments).items()
            if name not in ("run", "ranks")
        },
    )
    for source in ("labels", "endmembers"):
        if getattr(arguments, f"{source}_key") and not getattr(arguments, source):
            raise ValueError(f"--{source}-key applies only with --{source}; leave it out")
    if arguments.names_column and arguments.labels:
        raise ValueError("--names-column applies only with --endmembers; leave it out")
    inputs = [arguments.cube, *(arguments.endmembers or [arguments.labels])]
    inputs += [arguments.wavelengths] if arguments.wavelengths else []
    folder, overwrite = arguments.output, arguments.overwrite
    # A draft folder made now would outlive a job that another rank ends.
    on_first(
        ranks, lambda: rehearse(folder, output_names(arguments), overwrite=overwrite, inputs=inputs)
    )
    share_cores(ranks)
    job = _job(arguments)
    solved = solve(job, arguments)

    def finish() -> int:
        with staged(folder, output_names(arguments), overwrite=overwrite, inputs=inputs) as draft:
            report = write(job, solved, draft)
        return conclude(report, arguments)

    return on_first(ranks, finish)


def _job(arguments: argparse.Namespace) -> Job:
    encoding, credit = arguments.encoding, None
    cube = load_part(
        arguments.cube,
        arguments.ranks,
        key=arguments.key,
        shape=arguments.shape,
        band_axis=arguments.band_axis,
        wavelengths=arguments.wavelengths,
        drop_bands=arguments.drop_bands,
        encoding=encoding,
    )
    if arguments.labels:
        shape = arguments.ranks.sum(cube.shape[0]), cube.shape[1]
        labels = hsi.load_labels(
            arguments.labels, key=arguments.labels_key, shape=shape, encoding=encoding
        )
        ends, credit = hsi.class_means(cube, labels), labels.credit
        if arguments.select:
            ends = ends.select(arguments.select)
    else:
        ends = hsi.load_endmembers(
            arguments.endmembers,
            key=arguments.endmembers_key,
            select=arguments.select,
            bands=cube.shape[2],
            names_column=arguments.names_column,
            encoding=encoding,
        )
    if arguments.endmember_scale is not None:
        ends = ends.scaled(arguments.endmember_scale)
    inputs = {
        "cube": str(arguments.cube),
        "labels": arguments.labels and str(arguments.labels),
        "endmembers": arguments.endmembers and [str(path) for path in arguments.endmembers],
        "wavelengths": arguments.wavelengths and str(arguments.wavelengths),
        **{name: getattr(arguments, name) for name in _REPORTED_FLAGS},
    }
    return Job(
        cube,
        ends,
        title=arguments.cube.name,
        inputs=inputs,
        credit=credit or "",
        prune=arguments.prune,
    )
