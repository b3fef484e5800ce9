"""What the options say about the noise."""

import math
from dataclasses import dataclass

import numpy as np

from pdlops._arrays import Array, largest, like, norm, reshaped, to_host
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.differences import independent_samples, norm_uncertainty
from pdlops.solvers.parameter_choice.probes import Probe, sign_probe
from pdlops.solvers.parameter_choice.record import Record
from pdlops.solvers.problem import Block, Problem
from pdlops.solvers.problem.samples import filled

# The norm of the noise exceeds its mean by this many deviations in one draw of 30 000.
_PLAUSIBLE_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Stated:
    """A problem whose ball has the weights that the options imply, and the level that they give."""

    problem: Problem
    shape: tuple[int, ...]
    """That of y as the user holds it, which may have axes where the operator's result has none."""
    deviation: float | Array | None = None
    """The standard deviation of the noise, for all samples or for each."""
    norm: float | None = None
    """The expected norm of the weighted noise."""
    uncertainty: float = 0.0
    """The relative standard deviation of that norm."""
    probe: Probe | None = None
    """A draw of the weighted noise, if its colour is known."""
    note: str = ""
    unfiltered: Block | None = None
    """The data term as the user posed it, if the problem's has been whitened."""
    record: Record | None = None

    @property
    def most_plausible(self) -> float:
        """The largest norm that chance can give such noise."""
        return (self.norm or 0.0) * (1 + _PLAUSIBLE_DEVIATIONS * self.uncertainty)

    def deviation_at(self, noise_norm: float) -> float | Array:
        """Return the deviation of noise that has this norm, and the stated relative weights."""
        if self.deviation is None or not self.norm:
            return noise_norm / math.sqrt(self.problem.samples)
        return self.deviation * (noise_norm / self.norm)

    def level(self, noise_norm: float) -> str:
        """Describe noise of this norm, in the terms in which it was stated."""
        if self.norm and not isinstance(self.deviation, float):
            return f"a noise level of {noise_norm / self.norm:.3g} times the stated one"
        deviation = self.deviation_at(noise_norm)
        return f"a noise_std of {deviation:.3g} (a noise norm of {noise_norm:.3g})"


def stated_noise(problem: Problem, options: Options, shape: tuple[int, ...]) -> Stated:
    """Check ``noise`` or ``noise_std``, and put their ball in place."""
    if options.noise is not None:
        return _from_record(problem, Record(options.noise, shape))
    if options.noise_std is None:
        return Stated(problem, shape)
    noise_std, root = filled(options.noise_std, problem.valid), math.sqrt(problem.samples)
    positive = np.ndim(noise_std) > 0 or isinstance(options.delta, str)
    deviation = checks.numbers(noise_std, "noise_std", positive=positive)
    if isinstance(deviation, float):
        ball = Ellipsoid(deviation * root)
    elif largest(deviation) == -largest(-deviation):  # a round ball has quicker methods
        ball = Ellipsoid(root, 1 / largest(deviation))
    else:
        ball = Ellipsoid(root, 1 / deviation)
    problem = problem.with_fidelity(ask.of_ellipsoid(ball))
    return Stated(problem, shape, deviation, ball.radius, norm_uncertainty(problem.samples))


def _from_record(problem: Problem, record: Record) -> Stated:
    radius = record.deviation * math.sqrt(problem.samples)
    probe, note, unfiltered, independent = None, "", None, 1.0
    if record.axes:
        unfiltered, problem = problem.data, record.whitened(problem)
        signs = sign_probe(problem).values
        draw = record.whitened_draw(to_host(reshaped(signs, record.shape)))
        independent = independent_samples(draw) / draw.size
        values = like(draw.reshape(signs.shape), signs) * abs(signs)
        samples = independent * problem.samples
        probe = Probe(values * (math.sqrt(samples) / norm(values)), samples)
        note = (
            f"The record of the noise is coloured along the axes {list(record.axes)}, so delta "
            "bounds the residual after whitening."
        )
    # The record's own level is an estimate too.
    counts = problem.samples, record.values.size
    uncertainty = math.hypot(*(norm_uncertainty(independent * count) for count in counts))
    problem = problem.with_fidelity(ask.of_ellipsoid(Ellipsoid(radius)))
    return Stated(
        problem,
        record.shape,
        record.deviation,
        radius,
        uncertainty,
        probe,
        note,
        unfiltered,
        record,
    )
