"""The noise that a search assumes, from what the user states and what the data show."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlops._arrays import is_distributed, like, norm, random_like, to_host
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.parameter_choice.coloured_noise import NoiseSample, coloured_noise_in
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
    noise_sample: NoiseSample | None = None
    """The colour that the data suggest, which a fit has yet to bear out."""
    note: str = ""


def models_for(fitter: Fitter, stated: Stated) -> Iterator[NoiseModel]:
    """Yield the models to try in turn. Only one with a `NoiseModel.noise_sample` can be refuted."""
    if stated.probe is not None:
        yield NoiseModel(stated.probe, stated.norm)
        return
    problem, signs = fitter.problem, sign_probe(fitter.problem)
    if is_distributed(problem.y):
        yield NoiseModel(signs, stated.norm)
        return

    y = to_host(problem.y).reshape(stated.shape) / fitter.data_norm
    noise_sample = coloured_noise_in(y, to_host(signs.values != 0).reshape(stated.shape))
    if noise_sample is not None and not (
        noise_sample.is_exchangeable and _has_separate_lines(problem, noise_sample)
    ):
        draw = fitter.whitening * like(noise_sample.values.reshape(problem.y.shape), problem.y)
        probe = Probe(draw * (math.sqrt(noise_sample.samples) / norm(draw)), noise_sample.samples)
        axis = noise_sample.axis
        note = f"The noise is coloured, and was measured by differences along axis {axis} of y."
        yield NoiseModel(probe, stated.norm or norm(draw) * fitter.data_norm, noise_sample, note)

    weighted = to_host(fitter.whitening * problem.y).reshape(stated.shape) / fitter.data_norm
    if (variances := local_variances(weighted)) is not None:
        variances = (variances * ~is_tied(y)).reshape(problem.y.shape)
        signs = signs._replace(variances=like(variances, problem.y, real=True))
    yield NoiseModel(signs, stated.norm)


def _has_separate_lines(problem: Problem, noise_sample: NoiseSample) -> bool:
    """Tell whether each line of y may have an x of its own, as with several right-hand sides.

    What differs between them is then signal. The sign is a regularizer that ignores their order.
    """
    count = noise_sample.values.shape[noise_sample.axis]
    if problem.parts or count not in problem.domain.shape:
        return False
    axis = problem.domain.ndim - 1 - problem.domain.shape[::-1].index(count)
    x = problem.primal.project(random_like(problem.domain, seed=9))
    order = np.random.default_rng(9).permutation(count)
    shuffled = like(np.take(to_host(x), order, axis), x)
    values = regularizer_value(problem, x), regularizer_value(problem, shuffled)
    return math.isclose(*values, rel_tol=100 * problem.rounding)
