"""The products that `solve` takes on seeded problems, and how one change moves them."""

import sys
from collections import defaultdict

import numpy as np
from harness import ROOT, section

sys.path.append(str(ROOT / "tests"))

from sweep.cost import CHANGES, WRITINGS, draw

SEEDS = range(5000, 5120)
UNEVEN_SEEDS = SEEDS[:20]


def row(name: str, values: list[float], digits: int) -> str:
    median, tenth = np.quantile(values, [0.5, 0.9])
    return f"{name} | {len(values)} | {median:.{digits}f} | {tenth:.{digits}f}"


def sections() -> list[str]:
    products, factors, unfinished = defaultdict(list), defaultdict(list), 0
    for seed in SEEDS:
        recipe = draw(seed)
        first = recipe.solve()
        products[recipe.operator].append(first.nmatvec)
        unfinished += not first.converged
        changes = {"written in another way": WRITINGS[seed % len(WRITINGS)]}
        changes[CHANGES[seed % len(CHANGES)]] = CHANGES[seed % len(CHANGES)]
        if seed in UNEVEN_SEEDS:
            changes["uneven noise"] = "uneven noise"
        for name, change in changes.items():
            ratio = recipe.changed(change).solve().nmatvec / first.nmatvec
            factors[name].append(max(ratio, 1 / ratio))
    return [
        section(
            "Products with the operator",
            f"Whole calls at `tol=1e-3` on {len(SEEDS)} problems of `tests/sweep/cost.py`, with "
            "0.5 to 16 % of white noise. Images are 48 to 96 pixels wide. Products with the "
            "operator or its adjoint include set-up and checks. A run has 3000 steps, and "
            f"{unfinished} did not converge.",
            "operator | problems | median | worst tenth",
            (row(name, values, 0) for name, values in sorted(products.items())),
        ),
        section(
            "Changes to a problem",
            "The factor by which one change moves the products of those problems, up or down. The "
            "size changes by up to 30 %, the noise to between 0.1 and 90 % of the data, and the "
            "precision to single. Uneven noise spans one to four decades.",
            "change | problems | median | worst tenth",
            (row(name, values, 2) for name, values in sorted(factors.items())),
        ),
    ]
