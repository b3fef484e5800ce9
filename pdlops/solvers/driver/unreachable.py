"""Counts that no x can explain."""

import numpy as np

from pdlops._arrays import how_many, is_split, random_like, to_host
from pdlops.functionals import interface as ask
from pdlops.solvers.problem import Problem


def unreachable_count(problem: Problem) -> str:
    """Describe the counts at which Op x + background is zero for every x; empty if there are none.

    Each makes the divergence infinite, however close the other samples come.
    """
    y, stuck = problem.y, ask.needs_signal(problem.data.functional)
    if stuck is None:
        return ""
    for seed in (14, 15):
        if not how_many(stuck):
            return ""
        stuck = stuck & (problem.data.map.forward(random_like(problem.domain, seed)) == 0)
    if not (number := how_many(stuck)):
        return ""
    where = f"{number} sample(s) of y hold counts"
    if not is_split(y):
        index = tuple(np.argwhere(to_host(stuck))[0].tolist())
        where = f"y[{', '.join(map(str, index))}] holds the count {to_host(y)[index]:g}"
        where += f", as {number - 1} more sample(s) hold counts," if number > 1 else ""
    return (
        f"{where} where Op x is zero for every x, so the divergence is infinite. Leave such "
        "samples out with valid=, or give KLBall their mean as background=."
    )
