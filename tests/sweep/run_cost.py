"""Solve seeded problems, change one thing in each, and report how the products change.

The exit code is 1 if a run does not converge.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from sweep.cost import CHANGES, WRITINGS, draw
from sweep.run import seed_parser

LIMITS = {**dict.fromkeys(WRITINGS, 1.5), **dict.fromkeys(CHANGES, 3.0), "uneven noise": 10.0}
"""A larger factor on the products is a cliff."""


def parse():
    parser = seed_parser(__doc__)
    add = parser.add_argument
    add("--changes", nargs="*", choices=LIMITS, help="by default a writing and a change, in turn")
    return parser.parse_args()


def print_table(title, groups, limits=None):
    print(
        f"\n{title:20}"
        + "".join(f"{head:>12}" for head in ("cases", "median", "worst tenth", "cliffs"))
    )
    for name, values in sorted(groups.items()):
        cliffs = np.sum(np.array(values) > limits[name]) if limits else ""
        median, tenth = np.quantile(values, [0.5, 0.9])
        print(f"{name:20}{len(values):12}{median:12.4g}{tenth:12.4g}{cliffs:>12}")


def main():
    options, products, factors, unfinished = parse(), defaultdict(list), defaultdict(list), 0
    for seed in options.seeds or range(options.start, options.start + options.count):
        recipe = draw(seed)
        first = recipe.solve()
        products[recipe.operator].append(first.nmatvec)
        unfinished += not first.converged
        in_turn = WRITINGS[seed % len(WRITINGS)], CHANGES[seed % len(CHANGES)]
        for change in in_turn if options.changes is None else options.changes:
            other = recipe.changed(change).solve()
            unfinished += not other.converged
            factors[change].append(
                max(other.nmatvec / first.nmatvec, first.nmatvec / other.nmatvec)
            )
            if factors[change][-1] > LIMITS[change]:
                print(
                    f"{recipe}\n    {change}: {first.nmatvec} to {other.nmatvec}, {other.method}",
                    flush=True,
                )
    print_table("products", products)
    print_table("factor", factors, LIMITS)
    print(f"\n{unfinished} runs did not converge")
    return int(bool(unfinished))


if __name__ == "__main__":
    sys.exit(main())
