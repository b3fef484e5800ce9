"""What an experiment hands back: tables, the pictures drawn from them, and a summary."""

import csv
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from pdlops._runtime.atomic import atomic_path

Table: TypeAlias = dict[str, np.ndarray]
"""Columns of one length, by their headings."""


@dataclass
class Report:
    """An experiment's output. Each figure has the table of the same name beside it."""

    name: str
    summary: list[str]
    tables: dict[str, Table]
    figures: dict[str, Figure] = field(repr=False)

    def write(self, folder: Path) -> None:
        """Write the files that `file_names` lists."""
        for name, table in self.tables.items():
            columns = ([_cell(value) for value in column.tolist()] for column in table.values())
            with atomic_path(folder / f"{name}.csv") as path, path.open("w", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(table)
                writer.writerows(zip(*columns, strict=True))
        for name, figure in self.figures.items():
            with atomic_path(folder / f"{name}.png") as path:
                figure.savefig(path)
        with atomic_path(folder / f"{self.name}_summary.txt") as path:
            path.write_text("\n".join(self.summary) + "\n", encoding="utf-8")


def file_names(name: str, figures: Iterable[str], tables: Iterable[str]) -> tuple[str, ...]:
    """List an experiment's files; ``tables`` are those without a figure."""
    pairs = (f"{figure}.{kind}" for figure in figures for kind in ("png", "csv"))
    return (*pairs, *(f"{table}.csv" for table in tables), f"{name}_summary.txt")


def stacked(parts: Iterable[Mapping[str, Any]]) -> Table:
    """Join rows, or blocks of rows in which a single value stands for a whole column."""
    blocks = [
        dict(zip(part, np.broadcast_arrays(*map(np.atleast_1d, part.values())), strict=True))
        for part in parts
    ]
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def select(table: Table, **wanted: Any) -> Table:
    """Return the rows that have the given values."""
    rows = np.logical_and.reduce([table[key] == value for key, value in wanted.items()])
    return {key: column[rows] for key, column in table.items()}


def panels(rows: int, columns: int, *, height: float = 3.6, **options: Any) -> tuple[Figure, Any]:
    """Return a figure that needs no display, and its axes as a flat array."""
    figure = Figure(figsize=(4.8 * columns, height * rows), dpi=120, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def _cell(value: Any) -> Any:
    return f"{value:.8g}" if isinstance(value, float) else value
