"""Curves along a run, and a recovered signal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from pdlops.plot.views import LARGEST_DRAWN
from pdlops.solvers.result import Result

# The palette of Okabe and Ito, which colour-blind readers can tell apart, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.")
_CURVE = "pdlops curve"
_WIDEST_SPIKE = 5  # entries, on average


def convergence(
    values: Result | Mapping[str, ArrayLike] | ArrayLike,
    *,
    steps: ArrayLike | None = None,
    ylabel: str | None = None,
    mark_minimum: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw errors against the step, on logarithmic axes. Values that do not fit leave a gap.

    Parameters
    ----------
    values : Result, mapping or array
        Of a result, the residuals are drawn, with delta as a dotted line. Of a mapping, such as
        ``result.history`` or ``theory.Recorder.history``, every curve is.
    steps : array, optional
        The step of each value; by default the mapping's own, or 1, 2, ...
    ylabel : str, optional
        What the values measure.
    mark_minimum : bool
        Whether to put a dot where each curve has fallen furthest. A start at zero does not count.
    ax : Axes, optional
        Where to draw; by default pyplot's current axes.
    **style
        For ``Axes.plot``, such as ``label`` or ``color``.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> from matplotlib.figure import Figure
    >>> r = pdlops.condat_vu(np.eye(2), [3.0, 0.0], pdlops.L1(), delta=1.0, niter=20)
    >>> ax = pdlops.plot.convergence(r, ax=Figure().add_subplot())
    >>> [line.get_label() for line in ax.lines[:2]]
    ['last iterate', 'averaged iterate']
    """
    level = None
    if isinstance(values, Result):
        level, ylabel = values.delta, ylabel or r"Residual $\|Kx - y\|$"
        names = {"residual": "last iterate", "residual_avg": "averaged iterate"}
        values = {names[key]: curve for key, curve in values.history.items() if key in names}
    curves = _curves(values, steps)
    ax, style = _axes(ax), normalize_kwargs(style, Line2D)
    for name, (at, curve) in curves.items():
        drawn = sum(line.get_gid() == _CURVE for line in ax.lines)
        rounds, turn = divmod(drawn, len(COLOURS))
        look = {"color": COLOURS[turn], "linestyle": _DASHES[rounds % len(_DASHES)], **style}
        look["label"] = ", ".join(filter(None, (style.get("label"), name)))
        fits = (curve > 1 / LARGEST_DRAWN) & (curve < LARGEST_DRAWN)
        (line,) = ax.plot(at, np.where(fits, curve, np.nan), **{**look, "gid": _CURVE})
        if mark_minimum and curve.size and fits[best := best_index(curve)]:
            ax.plot(at[best], curve[best], "o", color=line.get_color(), mec="white", zorder=3)
    if level:
        ax.axhline(level, color="0.3", linestyle=":", label=rf"$\delta$ = {level:.3g}")
    ax.set(xlabel="Step $n$", ylabel=ylabel or ax.get_ylabel() or "Error")
    # A logarithmic axis needs a point to go by, which a run without steps does not give.
    points = [line.get_xydata() for line in ax.lines if line.get_gid() == _CURVE]
    if any((np.asarray(each) > 0).all(axis=1).any() for each in points):
        ax.set(xscale="log", yscale="log")
    ax.grid(color="0.9")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def reconstruction(
    x: Result | ArrayLike, truth: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a recovered signal entry by entry, over the true one. Complex ones show magnitudes.

    Parameters
    ----------
    x : Result or array
        The signal, or a result whose last iterate it is.
    truth : array, optional
        The true signal.
    ax : Axes, optional
        Where to draw; by default pyplot's current axes.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> from matplotlib.figure import Figure
    >>> r = pdlops.solve(np.eye(3), [3.0, 0.1, 0.0], pdlops.L1(), delta=0.2)
    >>> ax = pdlops.plot.reconstruction(r, truth=[3, 0, 0], ax=Figure().add_subplot())
    >>> [line.get_label() for line in ax.lines]
    ['truth', 'reconstruction']
    """
    signals = [np.asarray(x.x if isinstance(x, Result) else x)]
    signals += [] if truth is None else [np.asarray(truth)]
    shapes = [signal.shape for signal in signals]
    if any(sum(size > 1 for size in shape) > 1 for shape in shapes):
        raise ValueError(f"a signal has one axis, but got {shapes}; use plot.result or ax.imshow")
    if signals[0].size != signals[-1].size:
        raise ValueError(f"x and truth have shapes {shapes}; give signals of one length")
    is_complex = any(np.iscomplexobj(signal) for signal in signals)
    found, *true = (abs(s).ravel() if is_complex else s.ravel() for s in signals)
    ax = _axes(ax)
    # Stems suit a few spikes, and would hide the shape of anything else.
    shape = (true or [found])[0]
    is_large = abs(shape) > 1e-3 * abs(shape).max(initial=0)
    peaks = np.sum(np.diff(is_large.astype(int), prepend=0) > 0)
    spiky = is_large.sum() <= min(shape.size / 2, 200, _WIDEST_SPIKE * peaks)
    if true and spiky:
        support = np.flatnonzero(true[0])
        ax.vlines(support, 0, true[0][support], color="0.6", linewidth=1)
        ax.plot(support, true[0][support], "o", color="black", mfc="none", ms=8, label="truth")
    elif true:
        ax.plot(true[0], "--", color="black", linewidth=1, label="truth", zorder=3)
    elif spiky:
        ax.vlines(np.arange(found.size), 0, found, color=COLOURS[0], linewidth=1)
    ax.plot(found, "." if spiky else "-", color=COLOURS[0], label="reconstruction")
    ax.set(xlabel="Index", ylabel="Magnitude" if is_complex else "Value")
    ax.legend(fontsize="small")
    return ax


def best_index(curve: ArrayLike) -> int:
    """Return where a curve lies lowest relative to its peak so far: its minimum after the peak.

    The Bregman distance of a norm is zero at x = 0, so the plain minimum would be the start. On a
    plateau the first point counts, since rounding alone would pick among the rest.
    """
    curve = np.asarray(curve, float)
    known = np.isfinite(curve)
    peak = np.maximum.accumulate(np.where(known, curve, 0.0))
    usable = known & (peak > 0)
    fall = np.divide(curve, peak, out=np.full(curve.shape, np.inf), where=usable)
    return int(np.argmax(fall <= fall.min() + 1e-9 * abs(fall.min())))


def _curves(values: Any, steps: ArrayLike | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Pair each named curve with its steps."""
    named = dict(values) if isinstance(values, Mapping) else {"": values}
    recorded, checked = named.pop("step", None), named.pop("checked_at", None)
    curves = {}
    for name, given in named.items():
        curve = np.asarray(given, float)
        at = recorded if steps is None else steps
        if at is None:
            # A solver's history has residuals at every step and the rest at its checks.
            at_checks = checked is not None and len(checked) == curve.size
            at = checked if at_checks else np.arange(1, curve.size + 1)
        if curve.ndim != 1 or np.shape(at) != curve.shape:
            raise ValueError(
                f"{name or 'values'} has shape {curve.shape} and the steps {np.shape(at)}; "
                "give one value for each step"
            )
        curves[str(name)] = np.asarray(at), curve
    return curves


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.gca()
    return ax
