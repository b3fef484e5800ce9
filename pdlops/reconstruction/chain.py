"""From the operator and the data to a picture."""

import math
from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pdlops._arrays import norm, shared
from pdlops._input.protocols import DataLike, OperatorLike
from pdlops._runtime.warnings import warn
from pdlops.functionals.base import Functional
from pdlops.reconstruction.pictures import Picture
from pdlops.reconstruction.pilot import Pilot, pilots, provisional
from pdlops.reconstruction.stages import improvements
from pdlops.reconstruction.task import CutShort, Effort, Task, posed
from pdlops.solvers.options import Options
from pdlops.solvers.result import Result
from pdlops.solvers.status import ConvergenceWarning, Status


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Reconstruction(Result):
    """The `Result` of the solve that gave x, with its regularizer and the samples that it used."""

    reg: Functional
    valid: Any


def reconstruct(
    Op: OperatorLike,
    y: DataLike,
    *,
    bounds: tuple[Any, Any] | None = None,
    valid: DataLike | None = None,
    noise_std: float | DataLike | None = None,
    noise: DataLike | None = None,
    max_time: float | None = None,
    show: bool | None = None,
) -> Reconstruction:
    r"""Recover a signal, image or volume from :math:`y = K x + \text{noise}`, with nothing to tune.

    It chooses a classical regularizer and its delta from the data, which gives a pilot. Each
    further stage groups the similar patches of the last picture, and takes the inverse of their
    covariances as a quadratic prior. The picture of least estimated risk is returned, which may be
    the pilot. The same call gives the same picture.

    Each stage is a convex problem, and "converged" is said of the one that gave x, at ``tol=1e-3``.
    The chain as a whole is not convex. After Ctrl-C or ``max_time`` the best picture so far is
    returned, with a `ConvergenceWarning`.

    Parameters
    ----------
    Op : operator
        K, as in `solve`, on NumPy arrays. ``Op.dims`` is the shape of x: up to three axes, and one
        more of two to four channels, such as colours.
    y : array
        The data, real or complex.
    bounds : (lo, hi), optional
        Numbers or arrays between which x lies; None leaves a side open. They make x real.
    valid, noise_std, noise, max_time, show
        As in `solve` with ``delta="tuned"``. Outliers are found and left out.

    Returns
    -------
    Result
        Its ``message`` says what was chosen and why, and ``nmatvec`` counts the whole chain. It
        also has ``reg``, the regularizer that gave x with its bounds, and ``valid``, which is False
        at the samples that were left out. They were estimated from y, so `bootstrap` with them
        would be too sure.

    References
    ----------
    Lebrun, Buades and Morel, "A nonlocal Bayesian image denoising algorithm", SIAM Journal on
    Imaging Sciences 6, 2013.

    Examples
    --------
    >>> import numpy as np, pylops, pdlops
    >>> waves = np.sin(np.add.outer(0.5 * np.arange(32), 0.3 * np.arange(32)))
    >>> y = waves + 0.2 * np.random.default_rng(0).standard_normal(waves.shape)
    >>> r = pdlops.reconstruct(pylops.Identity(waves.shape), y)
    >>> r.converged, bool(np.std(r.x - waves) < 0.1)
    (True, True)
    """
    effort = Effort(max_time, show)
    options = Options(delta="tuned", valid=valid, noise_std=noise_std, noise=noise)
    with closing(effort.bar):
        result, warnings = _best(posed(effort, Op, y, bounds, options))
    for text in warnings:
        warn(text)
    if show:
        print(result.message)
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    return result


def _best(task: Task) -> tuple[Reconstruction, list[str]]:
    """Run the chain as far as it gets, and return its best picture with the pilot's warnings."""
    pilot = stage = stop = None
    try:
        for pilot in pilots(task):  # noqa: B007 (the last one stays)
            pass
        assert pilot is not None
        for stage in improvements(pilot):  # noqa: B007
            pass
    except CutShort as cut:
        pilot, stop = pilot or provisional(task, cut.result), cut
    except KeyboardInterrupt:
        if pilot is None:
            raise
        stop = CutShort(is_interrupt=True)
    # Among gaps, what a pilot takes for a flaw of the data is mostly the signal that it misses.
    is_moot = stage is not None and pilot.leaves_gaps
    return _reported(pilot, stage, stop), [] if is_moot else pilot.warnings


def _reported(pilot: Pilot, stage: Picture | None, stop: CutShort | None) -> Reconstruction:
    task, first = pilot.task, pilot.picture
    chosen, reasons = stage or first, [f"The pilot is {first.name}.", *pilot.reasons]
    result, method = chosen.result, f"{first.name} by {first.result.method}"
    if stage is not None:
        fall = 1 - stage.risk(pilot.level) / first.risk(pilot.level)
        reasons.append(
            f"x is {stage.name} under a prior from similar patches, whose estimated risk is "
            f"{fall:.1%} below the pilot's."
        )
        reasons += [f"The pilot's search noted: {text}" for text in pilot.warnings]
        method = f"a pilot of {first.name}, then a prior from patches by {result.method}"
        misfit = math.sqrt(stage.mean_square * task.count)
        told = {name: getattr(first.result, name) for name in ("delta_method", "noise_std")}
        residual = norm(task.unfiltered(result.x) * task.samples.valid)
        result = replace(result, residual=residual, delta=misfit, misfit=misfit, **told)
    elif stop is None:
        reasons.append("x is the pilot, since a prior from patches did not promise a better one.")
    message = " ".join([*reasons, result.message])
    if stop is not None:
        limit = task.effort.clock.limit
        cause = "Interrupted" if stop.is_interrupt else f"Reached max_time={limit:g} s"
        message = f"{cause}, so x is the best picture so far. {' '.join(reasons)}"
        status = Status.INTERRUPTED if stop.is_interrupt else Status.MAX_ITERATIONS
        result = replace(result, status=status, reason=None if stop.is_interrupt else "time")
    result = replace(result, message=message, method=method, nmatvec=task.effort.products)
    values = {
        each.name: shared(getattr(result, each.name), task.library) for each in fields(result)
    }
    return Reconstruction(
        **values, reg=task.bounded(chosen.reg), valid=np.array(task.samples.valid)
    )
