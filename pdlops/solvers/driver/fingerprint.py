"""Telling whether a checkpoint belongs to the run at hand."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, namespace, norm, random_like, real_part, size_of, total, type_of
from pdlops.functionals.interface import Functional, radius_of
from pdlops.solvers.methods.base import Iteration
from pdlops.solvers.problem import Block, Problem

# Between BLAS kernels, a sample that sums 20 000 terms moves by up to 50 rounding units.
_UNITS_IN_A_SAMPLE = 64
# Double precision can afford more, for data that have been through a longer computation.
_LEAST_SAMPLE_TOLERANCE = 1e-12
# The error of a norm grows with the length: to one unit for 4000 of 16 million single entries.
_ENTRIES_PER_UNIT = 1000
# A prox may be a difference of terms as large as its argument, whose rounding it then carries.
_UNITS_IN_A_PROX = 16
_SINGLE = float(np.finfo(np.float32).eps)
_DECIMAL = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?)")


class _FromProx(float):
    """A number of a digest, with the norm of the point whose prox it describes."""

    argument: float


def identify(iteration: Iteration, stop: Any) -> dict[str, list[Any]]:
    """Describe a run by what its parts do to seeded probes, since they may be opaque.

    Numbers are compared to rounding, so that a checkpoint survives a change of machine. The
    values of y are left to `Rounding.differing_samples`, since one can hide in a sum's rounding.
    """
    problem = iteration.problem
    size = problem.data_norm or 1.0
    probe = random_like(problem.domain, seed=5)
    image = problem.data.map.forward(probe)
    probe = probe * (size / (norm(image) or 1.0))

    def term(block: Block) -> list[float]:
        argument = block.forward(probe)
        return _sketch(argument) + _behaviour(block.functional, argument)

    return {
        "solver": [iteration.name],
        "data": [type_of(problem.y).name, list(problem.y.shape)],
        "operator": [list(problem.domain.shape), *_sketch(image)],
        "delta or fidelity": [
            radius_of(problem.data.functional),
            *_behaviour(problem.data.functional, size * random_like(problem.y, seed=6)),
        ],
        "regularizer": [_behaviour(problem.primal, probe), *map(term, problem.split)],
        "smooth term": [_sketch(problem.gradient(probe)) if problem.smooth else None],
        "step size or geometry": iteration.settings(),
        "stopping rule": [repr(stop)],
    }


def _sketch(x: Array) -> list[float]:
    """Return the norm, and two numbers of its size that depend on the direction and sign."""
    size, half = norm(x), namespace(x).where(real_part(random_like(x, seed=7)) > 0, x, 0)
    return [size, norm(half), size + total(real_part(half)) / size_of(x) ** 0.5 / 2]


def _behaviour(functional: Functional, x: Array) -> list[float]:
    """Sketch the prox at a short and a long step, and at a point far outside any constraint."""
    scale = norm(x) / size_of(x) ** 0.5 or 1.0
    cases = ((x, 1e-2 * scale), (x, 1.0), (1e4 * x, 1e3 * scale))
    numbers: list[float] = []
    for point, step in cases:
        for number in map(_FromProx, _sketch(functional.prox(point, step))):
            number.argument = norm(point)
            numbers.append(number)
    return numbers


@dataclass(frozen=True)
class Rounding:
    """How far the numbers of one problem may differ between machines."""

    unit: float
    length: int
    """The most entries that a norm runs over."""

    @classmethod
    def of(cls, problem: Problem, y: NDArray) -> "Rounding":
        unit = max(problem.rounding, _SINGLE) if _was_single(y) else problem.rounding
        return cls(unit, max(size_of(problem.domain), y.size))

    def differing_samples(self, y: NDArray, stored: NDArray) -> NDArray:
        """Return the flat indices of the samples that differ by more than rounding.

        A sample's error follows its own size or, where its terms cancel, that of a typical one.
        """
        sizes = abs(stored).astype(float)
        typical = np.linalg.norm(sizes) / np.sqrt(np.count_nonzero(sizes) or 1)
        tolerance = max(_UNITS_IN_A_SAMPLE * self.unit, _LEAST_SAMPLE_TOLERANCE)
        return np.flatnonzero(abs(y - stored) > tolerance * (sizes + typical))

    def agree(self, mine: Any, stored: Any) -> bool:
        """Compare parts of two digests. Numbers need only be close, those within a text too."""
        if isinstance(mine, list):
            same_length = isinstance(stored, list) and len(stored) == len(mine)
            return same_length and all(map(self.agree, mine, stored))
        if isinstance(mine, float) and isinstance(stored, float):
            relative = max(10 * self.unit ** (2 / 3), self.unit * self.length / _ENTRIES_PER_UNIT)
            absolute = _UNITS_IN_A_PROX * self.unit * getattr(mine, "argument", 0.0)
            return abs(mine - stored) <= relative * abs(mine) + absolute
        if isinstance(mine, str) and isinstance(stored, str) and _DECIMAL.search(mine):
            return self.agree(_words_and_numbers(mine), _words_and_numbers(stored))
        return bool(mine == stored)


def _was_single(y: NDArray) -> bool:
    """Tell whether the data have been through single precision, whatever their type is now."""
    are_counts = np.array_equal(y, y.round()) and abs(y).max() < 1 / _SINGLE
    with np.errstate(over="ignore"):
        return not are_counts and np.array_equal(y, y.astype(np.complex64))


def _words_and_numbers(text: str) -> list[str | float]:
    return [float(part) if _DECIMAL.fullmatch(part) else part for part in _DECIMAL.split(text)]
