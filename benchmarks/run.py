"""Run every benchmark and write docs/performance.md, or run those named and print their tables."""

import argparse
import datetime
import importlib
import multiprocessing
import os
import platform
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

from harness import DOCS

BENCHMARKS = [
    "step_cost",
    "sparse_recovery",
    "total_variation",
    "stopping_rules",
    "unmixing_step",
    "unmixing_speed",
    "unmixing_size",
    "unmixing_accuracy",
    "scaling",
    "compilation",
]
PACKAGES = [
    "pdlops",
    "numpy",
    "scipy",
    "numba",
    "pylops",
    "pyproximal",
    "sigpy",
    "odl",
    "spgl1",
    "cvxpy",
    "pylops-mpi",
]

INTRODUCTION = """# Performance

This page and its pictures are written by one command, which needs an idle machine and the
[real scenes](data.md) under `PDLOPS_DATA`:

```console
$ pip install ".[benchmarks]"
$ python benchmarks/run.py
```

pdlops and its peers run side by side in one process per topic, so read the ratios rather than the
times. Compilation is left out of them and [stated apart](#compilation). Name a topic, as in
`python benchmarks/run.py total_variation`, to print its tables alone.

Measured on {date}: {processor}, {cores} cores, {system}, Python {python}; {versions}.
"""


def processor() -> str:
    details = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return found[1] if found else platform.processor()


def introduction() -> str:
    return INTRODUCTION.format(
        date=datetime.date.today(),
        processor=processor(),
        cores=os.cpu_count(),
        system=f"{platform.system()} {platform.machine()}",
        python=platform.python_version(),
        versions=", ".join(f"{name} {version(name)}" for name in PACKAGES),
    )


def tables(name: str) -> str:
    return "\n".join(importlib.import_module(name).sections())


def measure(name: str) -> str:
    print(f"Running {name}", file=sys.stderr, flush=True)
    # A new process, so that one topic's threads and heap do not colour the next one's times.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        text = process.submit(tables, name).result()
    print(text, flush=True)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {min(unknown)}; pick from {', '.join(BENCHMARKS)}")
    if names:
        for name in names:
            measure(name)
        return
    if not os.environ.get("PDLOPS_DATA"):
        parser.error("the unmixing benchmarks need real scenes: set PDLOPS_DATA (docs/data.md)")
    page = "\n".join([introduction(), *map(measure, BENCHMARKS)])
    (DOCS / "performance.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
