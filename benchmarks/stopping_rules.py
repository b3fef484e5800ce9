"""How close each stopping rule comes to the best iterate of the run that it stops."""

from collections import defaultdict

import numpy as np
from harness import cached_per_version, section

import pdlops
from pdlops.experiments.problem import SparseProblem

SEEDS, STEPS, DELTA = 20, 3000, 3.1
METHODS = {
    "`condat_vu`": (pdlops.CondatVu, pdlops.L1(), (False, True)),
    "`accelerated_pdhg`": (pdlops.AcceleratedPDHG, pdlops.ElasticNet(0.1), (False,)),
}


def least_errors(kind: type, reg: object, problem: SparseProblem, y: np.ndarray) -> np.ndarray:
    """Return the least error of any last iterate, and of any averaged one."""
    solver, iterates = kind(problem.matrix), []
    solver.callback = iterates.append
    solver.solve(y, reg, niter=STEPS)
    means = np.cumsum(iterates, axis=0) / np.arange(1, STEPS + 1)[:, None]
    return np.linalg.norm(np.array([iterates, means]) - problem.solution, axis=2).min(axis=1)


@cached_per_version
def ratios(seed: int, delta: float) -> dict[tuple[str, str, str], float]:
    problem, found = SparseProblem.draw(seed), {}
    y = problem.matrix @ problem.solution + delta * problem.noise
    for method, (kind, reg, averagings) in METHODS.items():
        best = least_errors(kind, reg, problem, y)
        for averaged in averagings:
            rules = (
                pdlops.APriori(delta),
                pdlops.Discrepancy(delta, averaged=averaged),
                pdlops.HeldOut(averaged=averaged),
            )
            for rule in rules:
                result = kind(problem.matrix).solve(y, reg, niter=STEPS, stop=rule)
                error = np.linalg.norm((result.x_avg if averaged else result.x) - problem.solution)
                key = method, "x_avg" if averaged else "x", type(rule).__name__
                found[key] = error / best[int(averaged)]
    return found


def prepare() -> list[dict[tuple[str, str, str], float]]:
    return [ratios(seed, DELTA) for seed in range(SEEDS)]


def sections() -> list[str]:
    draws, cells = prepare(), defaultdict(list)
    for key in draws[0]:
        values = [draw[key] for draw in draws]
        cells[f"{key[0]}, `{key[1]}`"].append(f"{np.median(values):.2f} ({max(values):.1f})")
    return [
        section(
            "Stopping rules",
            f"The paper's sparse problem at delta {DELTA}: the error in x where a rule stops, over "
            f"the least within {STEPS} steps. The median of {SEEDS} seeds, and the worst.",
            "solver and iterate | `APriori` | `Discrepancy` | `HeldOut`",
            [" | ".join([label, *row]) for label, row in cells.items()],
        )
    ]
