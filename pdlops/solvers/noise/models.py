"""The noise that a search assumes, from what the user states and what the data show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdlops._arrays import is_distributed, like, norm, random_like, reshaped, to_host
from pdlops.solvers.convergence.duality import regularizer_value
from pdlops.solvers.noise.estimate import fine_scales, is_plain_noise, is_telling
from pdlops.solvers.noise.floor import Floor, coloured_floor, tied_floor
from pdlops.solvers.noise.probes import fine_probe, sign_probe
from pdlops.solvers.noise.stated import Stated
from pdlops.solvers.noise.trials import Fitter, Probe
from pdlops.solvers.problem import Problem

# With nothing to go by, the search starts as if the noise were this share of the data.
_BLIND_GUESS = 0.1
# Differences can start it at up to this many times a stated level, in case that is too low.
_MOST_OVER_STATED = 1.5


@dataclass(frozen=True)
class NoiseModel:
    """What the weighted noise looks like, and how large it is."""

    probe: Probe
    norm: float | None
    """Its expected norm, if that is known."""
    guess: float
    """The norm to start from."""
    is_white: bool = False
    """Whether it is taken to be white for want of anything else."""
    is_blind: bool = False
    """Whether the guess rests on nothing."""
    may_be_less: bool = True
    """Whether fits that predict the data to better than `norm` are to be believed."""
    fine: float = 0.0
    """The norm by `fine_scales`, or zero."""
    is_plain: bool = False
    """Whether those scales hold white Gaussian noise and no trace of detail."""
    floor: Floor | None = None
    """The colour that the data suggest, which a fit has yet to bear out."""
    note: str = ""


def models_for(fitter: Fitter, stated: Stated) -> Iterator[NoiseModel]:
    """Yield the models to try in turn. Only one with a `NoiseModel.floor` can be refuted."""
    if stated.probe is not None and stated.norm is not None:
        yield NoiseModel(stated.probe, stated.norm, stated.norm)
        return
    problem, signs = fitter.problem, sign_probe(fitter.problem)
    if is_distributed(problem.y):
        yield _white(fitter, stated, signs)
        return

    y = to_host(problem.y).reshape(stated.shape) / fitter.data_norm
    measured = to_host(signs.values != 0).reshape(stated.shape)
    floor = coloured_floor(y, measured)
    if floor is not None and not (floor.is_exchangeable and _has_separate_lines(problem, floor)):
        note = (
            f"The noise is coloured, and was measured by differences along axis {floor.axis} of y."
        )
        yield replace(_like(fitter, stated, floor.values, floor.samples), floor=floor, note=note)

    deviations = tied_floor(y) if measured.all() else None
    if deviations is None:
        yield _white(fitter, stated, signs)
    else:
        draw = deviations * to_host(signs.values).real.reshape(stated.shape)
        yield replace(_like(fitter, stated, draw, int(np.count_nonzero(draw))), may_be_less=False)


def _like(fitter: Fitter, stated: Stated, draw: np.ndarray, samples: float) -> NoiseModel:
    """Return the model of noise like this draw, which is in units of the norm of the data."""
    y = fitter.problem.y
    weighted = fitter.whitening * like(draw.reshape(y.shape), y)
    probe = Probe(weighted * (math.sqrt(samples) / norm(weighted)), samples)
    measured = norm(weighted) * fitter.data_norm
    return NoiseModel(probe, stated.norm or measured, measured)


def _white(fitter: Fitter, stated: Stated, signs: Probe) -> NoiseModel:
    y, fine = fitter.problem.y, 0.0
    if not is_distributed(y):
        y = reshaped(y, stated.shape)
    if isinstance(fitter.whitening, float) and fitter.whitening == 1:
        fine = fine_scales(y, signs.samples)
    telling = fine if is_telling(y, fine) else 0.0
    is_plain = telling > 0 and is_plain_noise(y)
    model = NoiseModel(signs, stated.norm, fine, is_white=True, fine=telling, is_plain=is_plain)
    if (found := fine_probe(fitter, signs)) is not None:
        return replace(model, probe=found[0], guess=found[1])
    if stated.norm is not None:
        return replace(model, guess=min(max(telling, stated.norm), _MOST_OVER_STATED * stated.norm))
    if not fine:
        return replace(model, guess=_BLIND_GUESS * fitter.data_norm, is_blind=True)
    return model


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
