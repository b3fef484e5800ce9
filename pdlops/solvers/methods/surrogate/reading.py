"""Whether a problem has a model that the compiled solver can take."""

from typing import NamedTuple

import numpy as np

from pdlops.solvers.methods.surrogate.gram import Model, Squares, model_of, squares_of
from pdlops.solvers.methods.surrogate.regularizer import (
    Regularizer,
    regularizer_of,
    with_field,
    without_field,
)
from pdlops.solvers.methods.surrogate.subspace import Subspace
from pdlops.solvers.problem import Problem


class Reading(NamedTuple):
    """A problem as the model solver sees it."""

    image: Problem
    """The same without the field of TGV."""
    squares: Squares
    regularizer: Regularizer
    model: Model


def reading_of(problem: Problem) -> Reading | None:
    """Return that, if there is one. The operator is probed last, once all else fits."""
    if not type(problem.domain) is type(problem.y) is np.ndarray:
        return None
    image, squares = without_field(problem) if problem.parts else problem, squares_of(problem)
    if image is None or squares is None:
        return None
    regularizer = with_field(image, problem.split[-1]) if problem.parts else regularizer_of(image)
    if regularizer is None:
        return None
    if not (regularizer.groups or regularizer.own.has_weight or regularizer.own.has_curvature):
        return None
    model = model_of(image, squares.weights)
    # Without differences, only Newton's method does better than the other methods.
    if model is None or not (regularizer.groups or isinstance(model, Subspace)):
        return None
    return Reading(image, squares, regularizer, model)
