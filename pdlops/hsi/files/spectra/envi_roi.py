"""ENVI's text exports of regions of interest (ROIs): a line for each pixel."""

import re

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra.values import check_count, numbers_below


def recognises(source: InputFile) -> bool:
    """Whether the text has the export's header."""
    return bool(re.search(r"(?im)^\W*(envi output of rois|number of rois:|roi npts:)", source.head))


def read_endmembers(source: InputFile) -> Endmembers:
    """Return the mean spectrum of each region."""
    # The regions are described all at the top, or each above its pixels.
    is_header = [bool(re.match(r'[\s"]*;', line)) for line in source.lines]
    header = "\n".join(line for line, flag in zip(source.lines, is_header, strict=True) if flag)
    lines = ["" if flag else line for line, flag in zip(source.lines, is_header, strict=True)]
    names = [name.strip('\t ,"') for name in re.findall(r"(?i)roi name:(.*)", header)]
    counts = [int(count) for count in re.findall(r"(?i)roi npts:\W*(\d+)", header)]
    if not names or len(names) != len(counts):
        raise ValueError("each region needs a line '; ROI name:' and a line '; ROI npts:'")
    headings = re.search(r"(?im)^(?!.*roi name:).*?(\b(b|band ?)\d+\b.*)", header)
    if headings is None:
        raise ValueError(
            "it lists the regions' pixels but no band values; export them again with the bands, "
            "or make a label map of them and give that with --labels"
        )
    bands = len(re.findall(r"(?i)\b(?:b|band ?)\d+\b", headings[1]))
    columns = re.findall(r"(?i)(?:file |map |band )?\w+", headings[0])
    table = numbers_below(lines, 0, len(columns))[:, -bands:]
    check_count(len(table), sum(counts), "pixels")
    if len(table) > sum(counts):
        raise ValueError(f"its regions have {sum(counts)} pixels (npts), but it lists {len(table)}")
    missing = nodata.missing(table)
    # As in a cube, a band without any value must not spoil every pixel.
    table = np.where(missing, np.nan, table)
    valid = ~(missing[:, ~missing.all(axis=0)].any(axis=1) | nodata.filled(table))
    region = np.repeat(np.arange(len(names)), counts)
    present = np.unique(region[valid])
    if not present.size:
        raise ValueError("none of its regions has a pixel with values")
    notes = [*source.notes, f"Took the mean of each region in {source.path.name}."]
    if empty := [name for i, name in enumerate(names) if i not in present]:
        notes.append(f"Skipped regions without a valid pixel: {', '.join(empty)}.")
    means = np.column_stack([table[valid & (region == i)].mean(axis=0) for i in present])
    return Endmembers(means, names=[names[i] for i in present], notes=notes)
