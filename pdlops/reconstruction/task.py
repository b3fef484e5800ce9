"""What `reconstruct` was given, and the solves that it makes on that, under one clock."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import is_from, norm, random_signs, to_host
from pdlops.functionals.balls import L2Ball
from pdlops.functionals.base import Functional
from pdlops.functionals.elementwise import Box, SquaredL2
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.viewed import on_views
from pdlops.reconstruction.shapes import check_shape
from pdlops.solvers.driver.waiting import Bar, Clock
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.probes import sign_probe
from pdlops.solvers.parameter_choice.stated import stated_noise
from pdlops.solvers.problem.build import build_problem
from pdlops.solvers.result import Result
from pdlops.solvers.solve import solve
from pdlops.solvers.status import ConvergenceWarning, Status

# For every solve. More digits would change no picture.
_TOL, _MOST_STEPS = 1e-3, 5000
# Two vectors are taken for parallel from this cosine on.
_PARALLEL = 0.99


class CutShort(Exception):
    """The time is up, or Ctrl-C has been pressed during a solve, whose result it then holds."""

    def __init__(self, is_interrupt: bool, result: Any = None) -> None:
        self.is_interrupt, self.result = is_interrupt, result


class Effort:
    """Counts the time and the products of all solves, and shows how far they have come."""

    def __init__(self, max_time: float | None, show: bool | None) -> None:
        self.clock, self.show, self.products = Clock(max_time), show, 0
        self.bar = Bar("reconstruct", show, self.clock)

    def announce(self, text: str, fraction: float = 0.0) -> None:
        self.bar.update(fraction, text)

    def pause(self) -> None:
        if self.clock.expired:
            raise CutShort(is_interrupt=False)

    def solve(self, *arguments: Any, **options: Any) -> tuple[Result, list[str]]:
        """Return a result, with the warnings about the data that it came with."""
        # A long solve shows its own bar below ours, but prints nothing.
        show = None if self.show is None or self.show else False
        options = {"tol": _TOL, "niter": _MOST_STEPS, "show": show, **options}
        left = max(self.clock.left, 1e-9)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = solve(*arguments, max_time=left, check_adjoint=False, **options)
        self.products += result.nmatvec
        if result.status == Status.INTERRUPTED or result.reason == "time":
            raise CutShort(result.status == Status.INTERRUPTED, result)
        return result, [str(w.message) for w in caught if w.category is not ConvergenceWarning]


class Samples(NamedTuple):
    """Data, and which of them count."""

    y: NDArray
    valid: NDArray


@dataclass(frozen=True, eq=False)
class Task:
    """A checked problem. Its noise is white and of one level once it is multiplied by `weights`."""

    effort: Effort
    given: tuple[Any, Any]
    """The user's operator and data."""
    stated: dict[str, Any]
    """What the user has said of the noise."""
    box: Functional | None
    shape: tuple[int, ...]
    Op: Any
    """The operator, followed by the filter that whitens the noise if that is coloured."""
    forward: Callable[[NDArray], NDArray]
    unfiltered: Callable[[NDArray], NDArray]
    """Returns the user's own K x - y."""
    samples: Samples
    weights: float | NDArray
    signs: NDArray
    """Random, and zero at the samples that were not measured."""
    gain: float
    """The root mean square of the lengths of the weighted operator's columns."""
    only_samples: bool
    """Whether its rows are orthogonal and of one length, so that it amplifies no error in y."""
    library: Any
    """That of `Problem`."""

    @property
    def count(self) -> int:
        """The number of samples that hold noise."""
        return int(np.count_nonzero(self.signs))

    def without(self, left_out: NDArray) -> "Task":
        samples = self.samples._replace(valid=self.samples.valid & ~left_out)
        return replace(self, samples=samples, signs=self.signs * ~left_out)

    def residual(self, x: NDArray) -> NDArray:
        """Return the weighted K x - y, which is zero at the samples that do not count."""
        self.effort.products += 1
        return self.weights * self.samples.valid * (self.forward(x) - self.samples.y)

    def bounded(self, reg: Functional) -> Functional:
        return reg if self.box is None else reg + self.box

    def solve(self, reg: Functional, **options: Any) -> tuple[Result, list[str]]:
        """Solve on the user's own operator and data."""
        Op, y = self.given
        valid = _unless_all(self.samples.valid)
        return self.effort.solve(Op, y, self.bounded(reg), valid=valid, **options)

    def fit(self, reg: Functional, weight: float, samples: Samples, **options: Any) -> Result:
        """Minimize half the squared weighted residual plus ``weight`` times the regularizer."""
        fidelity = SquaredL2(weights=self.weights**2 / weight)
        options |= {"fidelity": fidelity, "valid": _unless_all(samples.valid)}
        return self.effort.solve(self.Op, samples.y, self.bounded(reg), **options)[0]

    def within(self, reg: Functional, radius: float, **options: Any) -> Result:
        """Minimize the regularizer while the weighted residual is at most ``radius``."""
        fidelity = L2Ball(radius, weights=self.weights)
        options |= {"fidelity": fidelity, "valid": _unless_all(self.samples.valid)}
        return self.effort.solve(self.Op, self.samples.y, self.bounded(reg), **options)[0]


def _unless_all(valid: NDArray) -> NDArray | None:
    return None if valid.all() else valid.ravel()


def posed(effort: Effort, Op: Any, y: Any, bounds: Any, options: Options) -> Task:
    """Check the input, with the errors of `solve` and some of its own."""
    if is_from(Op, "pylops_mpi") or (isinstance(Op, dict) and not hasattr(Op, "shape")):
        raise TypeError(
            "reconstruct takes one operator for one picture, on one process. For several unknowns "
            "or pylops-mpi's operators, use solve."
        )
    box = _box(bounds)
    problem = build_problem(Op, y, box, options)
    if type(problem.domain) is not np.ndarray:
        raise TypeError("reconstruct works on the CPU; move y there, and pass an Op that takes it.")
    if problem.library is not None:
        Op, y = on_views(Op, problem.library), to_host(y)
    if options.noise is not None and options.noise_std is not None:
        raise ValueError("noise_std and noise each describe the noise; pass one of them.")
    axes = max(problem.y.shape, np.shape(y), key=len)
    stated = stated_noise(problem, options, axes)
    white, shape = stated.problem, problem.shown(problem.domain).shape
    linear = white.data.map
    check_shape(shape, axes, lambda: linear.adjoint(white.y))

    def forward(x: NDArray) -> NDArray:
        return white.with_column(linear.forward(x))

    weights = 1.0 if white.squares is None else white.squares.weights
    valid = np.ones(white.y.shape, bool) if white.valid is None else white.valid > 0
    signs, probe = sign_probe(white).values * valid, random_signs(white.domain, 26)
    image = linear.forward(probe)
    back = linear.adjoint(image)
    again = linear.forward(back)  # K K* keeps the image's direction if the rows are orthogonal
    only_samples = norm(back) ** 2 >= _PARALLEL * norm(image) * norm(again)
    is_filtered = stated.unfiltered is not None
    effort.products += problem.data.map.products
    return Task(
        effort=effort,
        given=(Op, y),
        stated={"noise_std": options.noise_std, "noise": options.noise},
        box=box,
        shape=shape,
        Op=MatrixFree(forward, linear.adjoint, shape, dtype=white.y.dtype) if is_filtered else Op,
        forward=forward,
        unfiltered=lambda x: problem.with_column(problem.data.forward(x)),
        samples=Samples(white.with_column(white.y), white.with_column(valid)),
        weights=weights if isinstance(weights, float) else white.with_column(weights),
        signs=white.with_column(signs),
        gain=norm(weights * image) / norm(probe),
        only_samples=only_samples,
        library=problem.library,
    )


def _box(bounds: Any) -> Functional | None:
    if bounds is None:
        return None
    if (
        not (isinstance(bounds, tuple | list | np.ndarray) and np.iterable(bounds))
        or len(bounds) != 2
    ):
        raise TypeError(f"bounds is {bounds!r}; pass (lo, hi), with None for an open side.")
    return None if bounds[0] is None and bounds[1] is None else Box(*bounds)
