"""Solve seeded hard problems, and count the statuses that are true and false.

The exit code is 1 if any is false, or a solver raises.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from sweep.cases import MODES, draw
from sweep.judge import OUTCOMES, Verdict, judge, trusted
from sweep.terms import objective


def condition_group(case):
    limits = [power for power in (2, 4, 6, 8) if case.condition <= 10**power]
    return f"up to 1e{limits[0]}" if limits else "worse than 1e8"


def attempt(case, options):
    """Return the result, or None if the solver raised, and the verdict."""
    changes = {"niter": options.niter} if options.niter else {}
    if options.loosen != 1:
        changes["tol"] = case.tol * options.loosen
    try:
        result = case.solve(options.mode, **changes)
    except Exception as error:
        if options.verbose:
            raise
        return None, Verdict("error", repr(error))
    return result, judge(case, result)


def print_details(case, result):
    x, best = case.point(result.x), case.optimum
    print(f"    {result.method}: {result.message}")
    print(f"    objective {objective(case.terms, x):.12g}, gap {result.gap:.2g}")
    print(f"    best      {best.value:.12g} +- {best.error:.2g}")
    print(
        "    violations", [f"{t.kind} {t.violation(x):.2g}" for t in case.terms if t.is_constraint]
    )


def print_table(title, counts):
    print(f"\n{title:30}" + "".join(f"{word:>13}" for word in ("cases", *OUTCOMES)))
    for name, row in sorted(counts.items()):
        print(f"{name:30}{row.total():13}" + "".join(f"{row[word]:13}" for word in OUTCOMES))


def seed_parser(description):
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--count", type=int, default=100, help="number of cases")
    add("--start", type=int, default=0, help="first seed")
    add("--seeds", type=int, nargs="+", help="these seeds instead")
    return parser


def parse():
    parser = seed_parser(__doc__)
    add = parser.add_argument
    add("--mode", choices=MODES, default="solve", help="plain is solve(precondition=False)")
    add("--niter", type=int, help="most steps; by default the solver's own limit")
    add("--cache", type=Path, help="folder that keeps the reference solutions")
    add("--only", default="", help="skip the cases whose description lacks this text")
    add("--loosen", type=float, default=1, help="solve at this multiple of the tol that is judged")
    add("--verbose", action="store_true", help="describe every case, and let exceptions through")
    return parser.parse_args()


def main():
    options, began = parse(), time.process_time()
    tables, seeds, unreferenced = defaultdict(lambda: defaultdict(Counter)), defaultdict(list), []
    for seed in options.seeds or range(options.start, options.start + options.count):
        try:
            case = draw(seed, options.cache)
        except ValueError as error:
            print(f"ERROR seed {seed} was refused: {error}")
            seeds["error"].append(seed)
            continue
        if options.only not in str(case):
            continue
        result, (outcome, reason) = attempt(case, options)
        status = str(result.status) if result else "raised"
        if outcome != "right" or options.verbose:
            steps = f" after {result.niter} steps" if result else ""
            print(f"{outcome.upper()} {case}\n    {status}{steps}. {reason}", flush=True)
        if options.verbose:
            print_details(case, result)
        seeds[outcome].append(seed)
        if case.feasible is not False and not trusted(case):
            unreferenced.append(seed)
        for title, names in {
            "regularizer": [case.regularizer],
            "fidelity": [case.fidelity],
            "feature": case.features,
            "condition number": [condition_group(case)],
            "status": [status, "total"],
        }.items():
            for name in names:
                tables[title][name][outcome] += 1
    for title, counts in tables.items():
        print_table(title, counts)
    print(f"\nWithout an accurate reference ({len(unreferenced)}):", *unreferenced)
    for outcome in OUTCOMES[1:]:
        print(f"{outcome.capitalize()} ({len(seeds[outcome])}):", *seeds[outcome])
    print(f"{time.process_time() - began:.0f} s of processor time")
    return int(bool(seeds["false"] or seeds["error"]))


if __name__ == "__main__":
    sys.exit(main())
