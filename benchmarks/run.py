"""Run the benchmarks, and write docs/performance.md and the README's table from their results.

Each topic's last result is kept under build/, so topics can be run again one at a time. Untimed
work is cached in the folder PDLOPS_BENCH_CACHE, by default under build/ too.
"""

import argparse
import datetime
import importlib
import json
import multiprocessing
import os
import platform
import re
import sys
import textwrap
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

from harness import HEADLINES, RESULTS, ROOT, table

import pdlops

TOPICS = [
    "total_variation",
    "products",
    "fredholm",
    "sparse_recovery",
    "matrix_free_l1",
    "pylops_tutorials",
    "stopping_rules",
    "unmixing_speed",
    "unmixing_accuracy",
    "unmixing_library",
    "size",
    "scaling",
]
PACKAGES = ["numpy", "scipy", "numba", "pylops", "pyproximal", "spgl1", "cvxpy"]

README_TABLE = re.compile(r"(?<=<!-- benchmarks: start -->\n).*?(?=<!-- benchmarks: end -->)", re.S)

INTRODUCTION = """# Performance

pdlops against the strongest peer that we know for each kind of problem. A row of several problems
gives their geometric mean, and the one where pdlops does worst.

{summary}

pdlops gets the norm of the noise and is not tuned, and its set-up and checks are counted. Where a
race is **stopped by the known answer**, which no user has, the table also gives a **plain call**:
`solve` with no option, which goes on until it has certified `tol=1e-6`. Compilation is left out.
"""

METHOD = """## Running the benchmarks

```console
$ pip install ".[benchmarks]"
$ python benchmarks/run.py --prepare   # references, the peers' tuning and counts; cached
$ python benchmarks/run.py             # on an idle machine; writes this page
```

They need the [real scenes](data.md) under `PDLOPS_DATA`.
{machines}
"""


def processor() -> str:
    details = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return found[1] if found else platform.processor()


def machine() -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{datetime.date.today()}: {processor()}, {os.cpu_count()} cores, {platform.system()} "
        f"{platform.machine()}, Python {platform.python_version()}; "
        f"pdlops {pdlops.__version__}, {versions}"
    )


def prepare(name: str) -> None:
    if untimed := getattr(importlib.import_module(name), "prepare", None):
        untimed()


def measure(name: str) -> None:
    text = "\n".join(importlib.import_module(name).sections())
    print(text, flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    result = {"text": text, "headlines": HEADLINES, "machine": machine()}
    (RESULTS / f"{name}.json").write_text(json.dumps(result), "utf-8")


def succeeds(job: Callable[[str], None], name: str) -> bool:
    began = time.perf_counter()
    # A new process, so that one topic's threads and heap do not colour the next one's times.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        error = process.submit(job, name).exception()
    if error:
        traceback.print_exception(error)
    outcome = "FAILED after" if error else "took"
    print(f"{name} {outcome} {time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True)
    return not error


def write_pages() -> None:
    paths = [RESULTS / f"{name}.json" for name in TOPICS]
    if missing := [path.stem for path in paths if not path.exists()]:
        print(f"The page is left as it is, until these have run: {' '.join(missing)}")
        return
    results = [json.loads(path.read_text("utf-8")) for path in paths]
    rows = [row for result in results for row in result["headlines"]]
    summary = table("problem | peer | pdlops | at worst", rows)
    readme, marked = README_TABLE.subn(
        lambda _: f"\n{summary}\n\n", (ROOT / "README.md").read_text("utf-8")
    )
    if not marked:
        sys.exit("README.md needs <!-- benchmarks: start --> and <!-- benchmarks: end --> lines")
    machines = "; and on ".join(sorted({result["machine"] for result in results}))
    parts = [INTRODUCTION.format(summary=summary), *(result["text"] for result in results)]
    page = "\n".join(
        [*parts, METHOD.format(machines=textwrap.fill(f"Measured on {machines}.", 100))]
    )
    (ROOT / "docs" / "performance.md").write_text(page, "utf-8")
    (ROOT / "README.md").write_text(readme, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--prepare", action="store_true", help="do only the untimed work")
    only.add_argument("--page", action="store_true", help="only write the last results out")
    options = parser.parse_args()
    if unknown := set(options.names) - set(TOPICS):
        parser.error(f"no topic is called {min(unknown)}; pick from {', '.join(TOPICS)}")
    names = [] if options.page else options.names or TOPICS
    if names and not os.environ.get("PDLOPS_DATA"):
        parser.error("the benchmarks need real scenes: set PDLOPS_DATA (docs/data.md)")
    job = prepare if options.prepare else measure
    if failed := [name for name in names if not succeeds(job, name)]:
        sys.exit(f"These failed, so the page is left as it is: {' '.join(failed)}")
    if not options.prepare:
        write_pages()


if __name__ == "__main__":
    main()
