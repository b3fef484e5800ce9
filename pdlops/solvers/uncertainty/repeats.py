"""Problems like a solved one, with data that a repeat of the measurement might have given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, generator, inner, like, quotient, to_host
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Counts, Separable, relative
from pdlops.solvers.driver.reporting import NEAR_IF_CONVERGED
from pdlops.solvers.methods.base import Answer
from pdlops.solvers.parameter_choice.choice import Choice
from pdlops.solvers.parameter_choice.probes import sign_probe
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.samples import filled
from pdlops.solvers.result import Result
from pdlops.solvers.uncertainty.runs import has_imaginary_part

# The solvers' own probes use lower streams, and must not come back as noise.
_FIRST_STREAM = 100


@dataclass(frozen=True)
class Repeats:
    """A source of such problems."""

    residual: Array
    """Of the solved problem."""
    draw: Callable[[np.random.Generator], Problem]
    description: str

    def problem(self, seed: int, index: int) -> Problem:
        return self.draw(generator(self.residual, seed, _FIRST_STREAM + index))


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Return the options for `solve`, and a ``noise_std`` that is for the draws alone."""
    options, delta = dict(options), options.get("delta", 0.0)
    has_number = not isinstance(delta, str) and checks.number(delta, "delta") > 0
    if has_number or options.get("fidelity") is not None:
        noise_std = options.pop("noise_std", None)
        return options, noise_std
    if not isinstance(delta, str) and all(
        options.get(key) is None for key in ("noise_std", "noise")
    ):
        raise ValueError(
            "bootstrap draws noise like that in y, but was told of none. Pass noise_std, noise, a "
            'fidelity, or delta="tuned" to have it estimated.'
        )
    return options, None


def repeats_of(
    problem: Problem, answer: Answer, result: Result, choice: Choice, noise_std: Any
) -> Repeats:
    """Choose the noise to draw, and the data term that smooths as much as the solved one did."""
    residual = problem.data.forward(answer.x)
    counts = ask.counts_of(problem.data.functional)
    if counts is not None:
        if noise_std is not None:
            raise ValueError("The counts of a KLBall set their own noise; leave noise_std out.")
        return _of_counts(problem, residual, answer, counts)
    clean, ball = problem.y + residual, ask.ellipsoid_form(problem.data.functional)
    alike = problem
    if ball is not None and result.weight is not None:
        squares = Separable(curvature=ball.weights**2 / result.weight)
        alike = problem.with_data(functional=ask.of_separable(squares))

    if ball is None and noise_std is None:

        def flipped(rng: np.random.Generator) -> Problem:
            signs = like(rng.choice([-1.0, 1.0], residual.shape), residual)
            return alike.with_data(shift=clean + signs * residual)

        return Repeats(residual, flipped, "the residual, under random signs, as their noise")

    deviation = _deviation(problem, choice, noise_std)
    scale = deviation if problem.valid is None else deviation * problem.valid
    unit_noise, kind = _colour(problem.y, choice)

    def noisy(rng: np.random.Generator) -> Problem:
        return alike.with_data(shift=clean + scale * like(unit_noise(rng), clean))

    if isinstance(deviation, float):
        return Repeats(residual, noisy, f"{kind}, of standard deviation {deviation:.3g}")
    return Repeats(residual, noisy, f"{kind}, with a level for each sample")


def _of_counts(problem: Problem, residual: Array, answer: Answer, counts: Counts) -> Repeats:
    """Return the repeats with Poisson's noise about the fitted mean."""
    mean = counts.mean(residual)
    # At a solution the dual is the multiplier times 1 - counts / mean.
    v, *_ = answer.duals
    excess = mean - counts.values
    factor = counts.gain * relative(
        max(inner(v, excess), 0.0), inner(excess, quotient(excess, mean))
    )
    ball = problem.data.functional
    misfit, radius = ask.misfit_of(ball, residual) or 0.0, ask.radius_of(ball) or 0.0
    binds = 0 < factor < math.inf and misfit > (1 - NEAR_IF_CONVERGED) * radius

    def poisson(rng: np.random.Generator) -> Problem:
        drawn = counts.gain * like(rng.poisson(to_host(mean) / counts.gain), mean) - counts.pedestal
        if not binds:
            return problem.with_data(shift=drawn).with_fidelity(ball)
        penalty = ask.divergence(replace(counts, y=drawn), factor)
        return problem.with_data(functional=penalty, shift=drawn)

    return Repeats(residual, poisson, "Poisson noise")


def _deviation(problem: Problem, choice: Choice, noise_std: Any) -> float | Array:
    """Return that of each sample: as given or estimated, or else such that noise fills the ball."""
    known = choice.noise_std if noise_std is None else noise_std
    if known is not None:
        checked = checks.numbers(filled(known, problem.valid), "noise_std")
        return checks.parameter(checked, problem.y, "noise_std")
    ball: Any = ask.ellipsoid_form(problem.data.functional)
    size = ball.radius
    if choice.trials:  # a tuned ball lacks the noise that was fitted
        size = min(choice.trials, key=lambda trial: abs(trial.residual - ball.radius)).noise_norm
    level = size / math.sqrt(sign_probe(problem).samples or 1)
    if ball.is_round:
        return level / ball.weights
    return quotient(like(level, ball.weights), ball.weights)


def _colour(y: Array, choice: Choice) -> tuple[Callable[[np.random.Generator], NDArray], str]:
    """Return a source of noise like y with unit variance, and its kind in words."""
    record, noise_sample, parts = (
        choice.stated.record,
        choice.noise_sample,
        1 + has_imaginary_part(y),
    )

    def white(rng: np.random.Generator) -> NDArray:
        values = rng.standard_normal((parts, *y.shape))
        return values[0] if parts == 1 else (values[0] + 1j * values[1]) / math.sqrt(2)

    def normalized(values: NDArray) -> NDArray:
        return values.reshape(y.shape) / math.sqrt(np.mean(abs(values[values != 0]) ** 2))

    if record is not None and record.axes:

        def recorded(rng: np.random.Generator) -> NDArray:
            return normalized(record.whitened_draw(white(rng).reshape(record.shape)))

        return recorded, "Gaussian noise that has the spectrum of the record"
    if noise_sample is not None:
        lines = np.moveaxis(noise_sample.values, noise_sample.axis, -1)

        def mixed(rng: np.random.Generator) -> NDArray:
            mixture = lines @ rng.standard_normal((lines.shape[-1],) * 2)
            return normalized(np.moveaxis(mixture * (lines != 0), -1, noise_sample.axis))

        return mixed, "Gaussian noise that has the colour found in y"
    return white, "white Gaussian noise"
