"""``report.json`` and its summary for the terminal."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import pdlops
from pdlops import hsi
from pdlops.hsi.pruning.findings import PruningFindings

FORMAT_VERSION = 1
_LISTED_CLASSES = 12


def build_report(
    cube: hsi.Cube,
    result: hsi.Unmixing,
    *,
    title: str,
    inputs: dict[str, Any],
    options: dict[str, Any],
    notes: list[str],
    seconds: float,
    truth: np.ndarray | None,
    findings: PruningFindings | None,
) -> dict[str, Any]:
    """Describe a run in plain JSON types; docs/files.md lists the fields."""
    rows, cols, bands = cube.shape
    means = result.abundances.mean(axis=(0, 1), where=cube.valid[:, :, None])
    error = None
    if truth is not None:
        error = np.linalg.norm(result.abundances - truth) / np.linalg.norm(truth)
    return {
        "format": "pdlops-unmixing-report",
        "format_version": FORMAT_VERSION,
        "pdlops_version": pdlops.__version__,
        "title": title,
        "simulated": truth is not None,
        "status": str(result.status),
        "converged": result.converged,
        "message": result.message,
        "delta": _finite(result.delta),
        "delta_method": result.delta_method,
        "floor": _finite(result.floor),
        "residual": _finite(result.residual),
        "gap": _finite(result.gap),
        "niter": int(result.niter),
        "seconds": round(seconds, 3),
        "abundance_error": _finite(error),
        "names": list(result.names),
        "mean_abundances": [_finite(mean) for mean in means],
        "mean_brightness": None
        if result.brightness is None
        else _finite(result.brightness.mean(where=cube.valid)),
        "notes": notes,
        "warnings": list(result.warnings),
        "inputs": inputs,
        "options": options,
        "cube": {
            "rows": rows,
            "cols": cols,
            "bands": bands,
            "valid_pixels": int(cube.valid.sum()),
            "unused_bands": (np.flatnonzero(~cube.good_bands) + 1).tolist(),
        },
        "noise": None if result.noise is None else [_finite(level) for level in result.noise],
        "pruning": None if findings is None else _pruning(findings),
    }


def _pruning(findings: PruningFindings) -> dict[str, Any]:
    selection, names = findings.selection, findings.names

    def spectrum(position: int | None) -> dict[str, Any] | None:
        return None if position is None else {"name": names[position], "position": position + 1}

    return {
        "library_size": len(names),
        "kept": [spectrum(position) for position in selection.kept],
        "close_calls": [
            {"kept": spectrum(kept), "rival": spectrum(rival)} for kept, rival in selection.rivals
        ],
        "detection_limit": _finite(selection.detection_limit),
    }


def summary(report: dict[str, Any], folder: Path) -> str:
    """What a person wants to know of a report, in a few lines."""
    cube = report["cube"]
    invalid = cube["rows"] * cube["cols"] - cube["valid_pixels"]
    scene = f"{cube['rows']} x {cube['cols']} pixels" + (f" ({invalid} no-data)" if invalid else "")
    scene += f", {cube['bands'] - len(cube['unused_bands'])} of {cube['bands']} bands used"
    shares = list(zip(report["names"], report["mean_abundances"], strict=True))
    if len(shares) > _LISTED_CLASSES:
        shares.sort(key=lambda share: -(share[1] or 0))
    classes = [f"{name} {100 * (mean or 0):.0f} %" for name, mean in shares]
    if len(classes) > _LISTED_CLASSES:
        classes[_LISTED_CLASSES:] = [f"and {len(classes) - _LISTED_CLASSES} more"]
    delta, floor, residual = (_shown(report[key]) for key in ("delta", "floor", "residual"))
    lines = [
        ("scene", f"{report['title']}: {scene}"),
        ("classes", ", ".join(classes)),
        *(("note", note) for note in report["notes"] if note not in report["warnings"]),
        ("delta", f"{delta} ({report['delta_method']}; the best possible fit leaves {floor})"),
        ("residual", residual),
        ("stopped", f"{report['status']}: {report['message']}"),
    ]
    lines += [("warning", warning) for warning in report["warnings"]]
    if report["abundance_error"] is not None:
        lines.append(("accuracy", f"{100 * report['abundance_error']:.1f} % from the true maps"))
    images = "abundances.hdr" + (", brightness.hdr" if report["options"]["fractions"] else "")
    lines.append(("wrote", f"{images}, abundances.png, report.json and more in {folder}"))
    return "\n".join(f"{label:<9} {text}" for label, text in lines)


def _finite(value: Any) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def _shown(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.7g}"
