"""Problems with some of the measurements left out."""

import math

from pdlops._arrays import Array, entries, generator, like, size_of, total
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.solvers.problem import Problem


def fold_masks(problem: Problem, fraction: float, folds: int, seed: int) -> list[Array]:
    """Return disjoint masks, each one on about ``fraction`` of the measurements and else zero."""
    y = problem.y
    rng = generator(y, seed)
    position = (rng.permutation(size_of(y)).reshape(y.shape) + 0.5) / size_of(y)
    masks = [like(position // fraction == fold, y, real=True) for fold in range(folds)]
    if min(total(mask) for mask in masks) < 1:
        raise ValueError(
            f"{entries(y)} measurements are too few to hold out {fraction:.0%} of them; "
            "give the noise level instead."
        )
    return masks


def without(problem: Problem, held: Array, radius: float | None = None) -> Problem:
    """Return the problem on the other measurements. Its residual still covers all of them."""
    fidelity = problem.data.functional
    if (ball := ask.ellipsoid_form(fidelity)) is None:
        raise ValueError(
            f"Holding out measurements needs the equality or Morozov constraint, not {fidelity!r}. "
            "Leave fidelity out."
        )
    if radius is None:
        radius = ball.radius * math.sqrt(1 - total(held) / entries(held))
    reduced = ask.of_ellipsoid(Ellipsoid(radius, ball.weights * (1 - held)))
    return problem.with_data(functional=reduced)
