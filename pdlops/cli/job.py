"""One unmixing run, from a cube and endmembers to files, a summary and an exit code."""

import argparse
import json
import sys
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdlops import Status, hsi
from pdlops._arrays.ranks import ALONE
from pdlops._runtime.atomic import atomic_path
from pdlops.cli.exit_code import ExitCode
from pdlops.cli.report import build_report, summary
from pdlops.hsi.files.spectra.table import write_endmembers
from pdlops.hsi.matching import match
from pdlops.hsi.part import composite, outline
from pdlops.hsi.pruning.library import pruned
from pdlops.hsi.unmixing.options import DELTA_WORDS, checked_options
from pdlops.hsi.unmixing.solve import unmix_matched

OUTPUTS = (
    "abundances.img",
    "abundances.hdr",
    "residual.img",
    "residual.hdr",
    "endmembers.csv",
    "abundances.png",
    "report.json",
)
_OPTIONS = ("delta", "method", "prior", "sum_to_one", "fractions", "alpha", "niter", "tol")


@dataclass(frozen=True)
class Job:
    """What to unmix, and what to say about where it came from."""

    cube: hsi.Cube
    ends: hsi.Endmembers
    title: str
    inputs: dict[str, Any] = field(default_factory=dict)
    credit: str = ""
    truth: np.ndarray | None = None
    """The abundances of a simulated scene."""
    prune: bool = False
    """Whether ``ends`` is a library, of which only the spectra in the scene are to be used."""


def output_names(arguments: argparse.Namespace) -> tuple[str, ...]:
    """The files that a run writes, and an earlier run's brightness map, which must not stay."""
    header = arguments.output / "brightness.hdr"
    is_earlier = header.is_file() and b"pdlops brightness of" in header.read_bytes()
    return (
        ("brightness.img", header.name, *OUTPUTS) if arguments.fractions or is_earlier else OUTPUTS
    )


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that become arguments of ``hsi.unmix``."""
    group = parser.add_argument_group("problem and solver")
    group.add_argument(
        "--delta",
        type=_delta,
        default="auto",
        help="the bound on the residual: a number in the cube's units, 'auto' (from the noise; "
        "the default), 'tuned' (from held-out bands; for real scenes) or 'floor' (each "
        "pixel fitted on its own, FCLS)",
    )
    group.add_argument(
        "--method",
        choices=("converged", "entropic"),
        default="converged",
        help="solve to a tolerance (the default), or take --niter steps of the entropic iteration",
    )
    group.add_argument(
        "--prior", choices=("smooth", "tv"), default="smooth", help="'tv' keeps edges"
    )
    group.add_argument(
        "--no-sum-to-one",
        dest="sum_to_one",
        action="store_false",
        help="keep only non-negativity: the abundances of a pixel need not sum to one",
    )
    group.add_argument(
        "--fractions",
        action="store_true",
        help="for scenes whose brightness varies: fit without sum-to-one, then write each "
        "pixel's fractions and its brightness",
    )
    group.add_argument("--niter", type=int, metavar="N", help="the most steps to take")
    group.add_argument("--tol", type=float, help="the relative duality gap to reach")
    group.add_argument("--alpha", type=float, help="the smooth term's weight (entropic only)")


def _delta(text: str) -> float | str:
    if text in DELTA_WORDS:
        return text
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, 'auto', 'tuned' or 'floor'"
        ) from None


class Solved(NamedTuple):
    """All that is written of a run."""

    cube: hsi.Cube
    picture: hsi.Cube
    """A cube with the bands of the false-colour picture."""
    used: hsi.Endmembers
    result: hsi.Unmixing
    report: dict[str, Any]


def solve(job: Job, arguments: argparse.Namespace) -> Solved | None:
    """Unmix. Of several ranks, the first gets the whole scene's maps and the others None."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    started, ranks = time.perf_counter(), job.cube._ranks
    checked = checked_options(**options)
    ends, findings = pruned(job.cube, job.ends) if job.prune else (job.ends, None)
    cube, used, notes = match(job.cube, ends)
    result = unmix_matched(cube, used, notes, checked, show=not (arguments.quiet or ranks.rank))
    if findings:
        result = replace(result, warnings=findings.warnings() + result.warnings)
    whole = (cube, cube, result) if ranks is ALONE else _collected(cube, result)
    if whole is None:
        return None
    cube, picture, result = whole
    report = build_report(
        cube,
        result,
        title=job.title,
        inputs=job.inputs,
        options=options,
        notes=list(dict.fromkeys(result.notes)),
        seconds=time.perf_counter() - started,
        truth=job.truth,
        findings=findings,
    )
    return Solved(cube, picture, used, result, report)


def _collected(
    part: hsi.Cube, result: hsi.Unmixing
) -> tuple[hsi.Cube, hsi.Cube, hsi.Unmixing] | None:
    cube, picture = outline(part), composite(part, part._ranks.first(_picture_bands(part)))
    maps: dict[str, Any] = {
        name: part._ranks.collect(rows)
        for name in ("abundances", "residual_map", "brightness")
        if (rows := getattr(result, name)) is not None
    }
    if cube is None or picture is None:
        return None
    return cube, picture, replace(result, **maps)


def _picture_bands(part: hsi.Cube) -> list[int]:
    if part._ranks.rank:
        return []  # only the rank that draws need load matplotlib
    from pdlops.plot.maps import composite_bands

    return composite_bands(part)


def write(job: Job, solved: Solved | None, folder: Path) -> dict[str, Any]:
    """Write the files into ``folder`` and return the report."""
    assert solved is not None
    cube, picture, used, result, report = solved
    images = [
        ("abundances", result.abundances, result.names),
        ("residual", result.residual_map[:, :, None], ["Residual norm"]),
    ]
    if result.brightness is not None:
        images.append(("brightness", result.brightness[:, :, None], ["Brightness"]))
    for name, maps, names in images:
        description = f"pdlops {name} of {job.title} ({result.status}). {job.credit}"
        hsi.save_abundances(folder / f"{name}.hdr", maps, names, like=cube, description=description)
    write_endmembers(folder / "endmembers.csv", _on_all_bands(used, cube))
    _write_figure(folder / "abundances.png", job, picture, result)
    with atomic_path(folder / "report.json") as draft:
        draft.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    return report


def conclude(report: dict[str, Any], arguments: argparse.Namespace) -> ExitCode:
    """Print the summary, and return whether the run did what was asked."""
    if not arguments.quiet:
        print(summary(report, arguments.output))
    status = report["status"]
    # The entropic method is asked for a number of steps, not for a solution.
    if report["converged"] or (arguments.method == "entropic" and status == Status.MAX_ITERATIONS):
        return ExitCode.OK
    print(
        f"pdlops: not converged ({status}); the files hold the last iterate. {report['message']}",
        file=sys.stderr,
    )
    return ExitCode.NOT_CONVERGED


def _on_all_bands(used: hsi.Endmembers, cube: hsi.Cube) -> hsi.Endmembers:
    """With NaN at the bands left out, the table fits this cube again when it is read back."""
    matrix = np.full((cube.shape[2], len(used.names)), np.nan)
    matrix[cube.good_bands] = used.matrix
    return hsi.Endmembers(
        matrix,
        names=used.names,
        wavelengths=cube.wavelengths,
        wavelength_units=cube.wavelength_units,
    )


def _write_figure(path: Path, job: Job, cube: hsi.Cube, result: hsi.Unmixing) -> None:
    from pdlops.plot import unmixing_overview

    outcome = f"{result.status.replace('_', ' ')}, residual {result.residual:.4g}"
    figure = unmixing_overview(cube, result, title=f"{job.title}: {outcome}", credit=job.credit)
    with atomic_path(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the other outputs have the name
        figure.savefig(draft)
