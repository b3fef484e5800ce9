"""The noise that a search assumes, from what the user states and what the data show."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlops._arrays import is_distributed, like, norm, random_like, to_host
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.parameter_choice.coloured_noise import Floor, coloured_floor
from pdlops.solvers.parameter_choice.differences import is_tied, local_variances
from pdlops.solvers.parameter_choice.fits import Fitter
from pdlops.solvers.parameter_choice.probes import Probe, sign_probe
from pdlops.solvers.parameter_choice.stated import Stated
from pdlops.solvers.problem import Problem


class NoiseModel(NamedTuple):
    """What the weighted noise looks like, and how large it is."""

    probe: Probe
    norm: float | None
    """Its expected norm, if that is known."""
    floor: Floor | None = None
    """The colour that the data suggest, which a fit has yet to bear out."""
    note: str = ""


def models_for(fitter: Fitter, stated: Stated) -> Iterator[NoiseModel]:
    """Yield the models to try in turn. Only one with a `NoiseModel.floor` can be refuted."""
    if stated.probe is not None:
        yield NoiseModel(stated.probe, stated.norm)
        return
    problem, signs = fitter.problem, sign_probe(fitter.problem)
    if is_distributed(problem.y):
        yield NoiseModel(signs, stated.norm)
        return

    y = to_host(problem.y).reshape(stated.shape) / fitter.data_norm
    floor = coloured_floor(y, to_host(signs.values != 0).reshape(stated.shape))
    if floor is not None and not (floor.is_exchangeable and _has_separate_lines(problem, floor)):
        draw = fitter.whitening * like(floor.values.reshape(problem.y.shape), problem.y)
        probe = Probe(draw * (math.sqrt(floor.samples) / norm(draw)), floor.samples)
        note = (
            f"The noise is coloured, and was measured by differences along axis {floor.axis} of y."
        )
        yield NoiseModel(probe, stated.norm or norm(draw) * fitter.data_norm, floor, note)

    weighted = to_host(fitter.whitening * problem.y).reshape(stated.shape) / fitter.data_norm
    if (variances := local_variances(weighted)) is not None:
        variances = (variances * ~is_tied(y)).reshape(problem.y.shape)
        signs = signs._replace(variances=like(variances, problem.y, real=True))
    yield NoiseModel(signs, stated.norm)


def _has_separate_lines(problem: Problem, floor: Floor) -> bool:
    """Tell whether each line of y may have an x of its own, as with several right-hand sides.

    What differs between them is then signal. The sign is a regularizer that ignores their order.
    """
    count = floor.values.shape[floor.axis]
    if problem.parts or count not in problem.domain.shape:
        return False
    axis = problem.domain.ndim - 1 - problem.domain.shape[::-1].index(count)
    x = problem.primal.project(random_like(problem.domain, seed=9))
    order = np.random.default_rng(9).permutation(count)
    shuffled = like(np.take(to_host(x), order, axis), x)
    values = regularizer_value(problem, x), regularizer_value(problem, shuffled)
    return math.isclose(*values, rel_tol=100 * problem.rounding)
