"""Solve seeded problems of 3000 to 20 000 unknowns, and count the statuses that are true and false.

The exit code is 1 if any is false.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from sweep.large import draw
from sweep.run import print_table, seed_parser


def parse():
    parser = seed_parser(__doc__)
    add = parser.add_argument
    add("--niter", type=int, default=5000, help="most steps")
    add("--plain", action="store_true", help="see if precondition=False takes half the products")
    add("--uneven", action="store_true", help="give the balls weights that span decades")
    add("--single", action="store_true", help="draw all cases in single precision")
    add("--verbose", action="store_true", help="describe every case")
    return parser.parse_args()


def main():
    options, tables = parse(), defaultdict(lambda: defaultdict(Counter))
    for seed in options.seeds or range(options.start, options.start + options.count):
        case = draw(seed, options.uneven, options.single)
        r = case.solve(niter=options.niter)
        outcome, reason = case.judge(r)
        if outcome != "right" or options.verbose:
            cost = f"{r.niter} steps, {r.nmatvec} products, {r.method}"
            print(f"{outcome.upper()} {case}\n    {r.status}: {cost}. {reason}", flush=True)
        if options.plain and case.feasible:
            plain = case.solve(niter=r.nmatvec // 4, precondition=False)
            if plain.converged and 2 * plain.nmatvec < r.nmatvec:
                print(f"SLOW {case}\n    {r.nmatvec} against {plain.nmatvec} products, {r.method}")
        kind = f"{'feasible' if case.feasible else 'infeasible'}, {case.dtype.__name__}"
        rows = {"regularizer": [case.regularizer], "feature": case.features, "problem": [kind]}
        for title, names in rows.items():
            for name in names:
                tables[title][name][outcome] += 1
    for title, counts in tables.items():
        print_table(title, counts)
    return int(any(row["false"] for row in tables["problem"].values()))


if __name__ == "__main__":
    sys.exit(main())
