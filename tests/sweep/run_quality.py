"""Choose delta on seeded problems with flawed data, and report the errors, warnings and products.

An error is over the least that any delta gives. The exit code is 1 if one is above `WORST`.
"""

import json
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from sweep.quality.cases import IMAGING, Case, draw
from sweep.run import seed_parser

import pdlops

WORST = 5.0
MODES = {
    "tuned": {"delta": "tuned"},
    "auto": {"delta": "auto"},
    "l1": {"delta": "tuned", "fidelity": pdlops.L1Ball()},
}


class Outcome(NamedTuple):
    name: str
    operator: str
    flaw: str
    ratio: float
    warnings: list[str]
    products: int

    @property
    def is_silent_failure(self):
        return self.ratio > 2 and not self.warnings


def outcome_of(case: Case, mode="tuned", cache=None):
    """A refusal counts as a warning, with the error of x = 0."""
    file = cache and cache / f"{case.seed} {case.flaw}.json"
    least = json.loads(file.read_text()) if file and file.exists() else case.least_error()
    if file:
        file.write_text(json.dumps(least))
    try:
        r, warnings = case.solve(niter=2000, **MODES[mode])
        error, products = case.error(r.x), r.nmatvec
    except ValueError as refusal:
        error, products, warnings = 1.0, 0, [str(refusal)]
    return Outcome(str(case), case.operator, case.flaw, error / least, warnings, products)


def run(seed, options):
    outcome = outcome_of(draw(seed, options.flaw), options.mode, options.cache)
    if outcome.ratio > 2 or options.verbose:
        print(f"{outcome.ratio:6.2f} {outcome.name}", *outcome.warnings, sep="\n    ", flush=True)
    return outcome


def print_table(title, groups):
    heads = ["cases", "median", "mean", "worst tenth", "worst"]
    heads += ["over 2", "silent", "warned", "products"]
    print(f"\n{title:20}" + "".join(f"{head:>12}" for head in heads))
    for name, outcomes in sorted(groups.items()):
        ratios = np.array([each.ratio for each in outcomes])
        errors = np.median(ratios), ratios.mean(), np.quantile(ratios, 0.9), ratios.max()
        cells = [
            len(outcomes),
            *(f"{error:.3f}" for error in errors),
            np.sum(ratios > 2),
            sum(each.is_silent_failure for each in outcomes),
            sum(bool(each.warnings) for each in outcomes),
            round(np.median([each.products for each in outcomes])),
        ]
        print(f"{name:20}" + "".join(f"{cell:>12}" for cell in cells))


def parse():
    parser = seed_parser(__doc__)
    add = parser.add_argument
    add("--mode", choices=MODES, default="tuned", help="l1 is tuned with fidelity=L1Ball()")
    add("--flaw", help="give every case this flaw, such as outliers or none")
    add("--cache", type=Path, help="folder that keeps the least errors")
    add("--jobs", type=int, default=1, help="processes")
    add("--verbose", action="store_true", help="describe every case")
    return parser.parse_args()


def main():
    options, tables = parse(), defaultdict(lambda: defaultdict(list))
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
    seeds = options.seeds or range(options.start, options.start + options.count)
    with ProcessPoolExecutor(options.jobs) as pool:
        for outcome in pool.map(partial(run, options=options), seeds):
            tables["operator"][outcome.operator].append(outcome)
            tables["flaw"][outcome.flaw].append(outcome)
            tables["in all"]["all"].append(outcome)
            if outcome.flaw == "none" and outcome.operator in IMAGING:
                tables["in all"]["images, white noise"].append(outcome)
    for title, groups in tables.items():
        print_table(title, groups)
    return int(any(outcome.ratio > WORST for outcome in tables["in all"]["all"]))


if __name__ == "__main__":
    sys.exit(main())
