"""Products with seismic operators until an l1 problem is solved, against PyLops' FISTA."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import problems
from harness import (
    Finished,
    Solver,
    Watch,
    advantage,
    cached,
    cached_per_version,
    headline,
    quietly,
    section,
)
from pylops.optimization.sparsity import fista

import pdlops

GOAL, MOST_STEPS = 1e-5, 20_000
NAMES = {
    "trace_interpolation": "missing traces, f-k spectrum",
    "sparse_radon": "linear Radon transform",
    "spike_deconvolution": "spike deconvolution",
}


@cache
def problem(name: str) -> problems.Problem:
    return problems.PROBLEMS[name]()


@cached
def step_size(name: str) -> float:
    Op = problem(name).Op
    return 1 / float(abs((Op.H @ Op).eigs(1, tol=1e-6)[0]))


def restarted_fista(name: str) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each x and the weight, which first moves towards the one that matches the noise."""
    Op, y, delta, tau = (
        problem(name).Op,
        problem(name).y.ravel(),
        problem(name).delta,
        step_size(name),
    )
    x = ahead = np.zeros_like(Op.rmatvec(y))
    weight, age = 0.05 * abs(Op.rmatvec(y)).max(), 0
    for step in range(10**6):
        residual = Op.matvec(ahead) - y
        if step % 40 == 39 and step < 2000:
            weight *= np.clip(delta / np.linalg.norm(residual), 0.7, 1.4) ** 2
        moved = ahead - tau * Op.rmatvec(residual)
        earlier, x = x, moved * (1 - tau * weight / np.maximum(abs(moved), tau * weight))
        age = 0 if np.vdot(ahead - x, x - earlier).real > 0 else age + 1
        ahead = x + age / (age + 3) * (x - earlier)
        if step >= 2000:
            yield x, weight


def misfit(name: str, x: np.ndarray) -> float:
    return float(np.linalg.norm(problem(name).Op.matvec(x.ravel()) - problem(name).y.ravel()))


def excess(name: str, x: np.ndarray, best: np.ndarray, weight: float) -> float:
    """Return how far the penalized objective is above the best's, relative to the penalty."""
    squares = misfit(name, x) ** 2 - misfit(name, best) ** 2
    return (squares / (2 * weight) + abs(x).sum()) / abs(best).sum() - 1


@cached
def reference(name: str) -> tuple[np.ndarray, float]:
    """Return a solution and its weight."""
    samples = islice(restarted_fista(name), 0, 5 * MOST_STEPS, 1000)
    for (earlier, _), (x, weight) in pairwise(samples):
        if excess(name, earlier, x, weight) < GOAL / 30:
            return x, weight
    raise RuntimeError("the reference run has not settled")


def cost(name: str, solver: Solver, products: Callable[[int], int]) -> int:
    """Return the products at which the goal is first reached, given those after each step."""
    solution, steps = reference(name), 0

    def observe(x: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if excess(name, x, *solution) <= GOAL:
            raise Finished

    with suppress(Finished):
        solver(observe)
        raise RuntimeError(f"a run has not reached the solution of {name}")
    return products(steps)


@cached
def with_fista(name: str) -> int:
    Op, y, weight = problem(name).Op, problem(name).y.ravel(), reference(name)[1]
    options = {"niter": MOST_STEPS, "eps": 2 * weight, "alpha": step_size(name), "tol": 0}
    return cost(name, lambda see: fista(Op, y, callback=see, **options), lambda steps: 2 * steps)


@cached_per_version
def with_pdlops(name: str) -> int:
    Op = problem(name).Op
    counter = pdlops.MatrixFree(Op.__matmul__, Op.H.__matmul__, Op.dims, dtype=Op.dtype)
    job = replace(problem(name), Op=counter, delta=misfit(name, reference(name)[0]))
    return cost(
        name,
        lambda see: see(quietly(job.solve, niter=MOST_STEPS, callbacks=[Watch(see)]).x),
        lambda _: counter.matvec_count + counter.rmatvec_count,
    )


@cached_per_version
def plain_call(name: str) -> int:
    return problem(name).solve().nmatvec


def prepare() -> dict[str, tuple[int, int, int]]:
    return {NAMES[name]: (with_pdlops(name), with_fista(name), plain_call(name)) for name in NAMES}


def sections() -> list[str]:
    counts = prepare()
    ours, theirs, _ = zip(*counts.values(), strict=True)
    headline("matrix-free l1, seismic", "PyLops' FISTA, told the weight", ours, theirs, "products")
    return [
        section(
            "Matrix-free l1",
            "Products until the penalized objective is within 1e-5 of the known least, relative to "
            "the l1 term. PyLops' `fista` is told the weight and the operator's norm.",
            "problem | pdlops | FISTA | pdlops takes | plain call",
            [
                f"{label} | {own} | {peer} | **{advantage(peer / own, 'products')}** | {plain}"
                for label, (own, peer, plain) in counts.items()
            ],
        )
    ]
