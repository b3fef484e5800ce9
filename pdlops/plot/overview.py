"""One figure for any result."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pdlops.plot.curves import COLOURS, convergence, reconstruction
from pdlops.plot.views import View, draw_picture, on_host, scale_for, views_of
from pdlops.solvers.result import Result, shape_for_figures
from pdlops.solvers.uncertainty.spread import Spread

Panel = tuple[str, Callable[[Axes], Any]]
"""A title, and what draws under it."""

_COLUMNS = 4
_FEW_STEPS = 30  # on a logarithmic axis their labels would overlap
_CERTIFICATE = ("infeasibility", "gap", "optimality")


class _Unknown(NamedTuple):
    """All that is drawn of one unknown, in one shape."""

    x: np.ndarray
    true: np.ndarray | None = None
    std: np.ndarray | None = None
    low: np.ndarray | None = None
    high: np.ndarray | None = None


def result(r: Result | Spread, y: Any = None, truth: Any = None) -> Figure:
    r"""Draw a result beside the data and the truth, above the history of the run.

    A signal is drawn as a curve, an image as a picture, and a volume by its three middle slices.
    A real array of shape (rows, columns, 3) or (3, rows, columns) is taken for a colour image.
    Complex signals show their real and imaginary parts, and complex images their magnitude and
    phase. Each of several unknowns is drawn on its own. Missing samples are orange.
    A flat x is shown in the shape that its regularizer reads it in. What `bootstrap` returns adds
    the 95 % interval to a signal, and a map of the standard deviation to an image.

    The last row has the residual :math:`\|K x - y\|` at each step and, for `solve`, the three
    relative errors of the certificate, which must all fall below ``tol``.

    Parameters
    ----------
    r : Result or Spread
        What a solver or `bootstrap` returned.
    y : array, optional
        The data.
    truth : array or dict, optional
        The true x, or for several unknowns a dictionary of those that are known. It adds the
        error, and lends its shape to an x that is flat.

    Returns
    -------
    Figure
        A new pyplot figure, for ``pyplot.show()`` or ``figure.savefig(path)``.

    Examples
    --------
    >>> import numpy as np, pylops, pdlops
    >>> truth = np.pad(np.ones((8, 8)), 4)
    >>> Blur = pylops.Smoothing2D((3, 3), truth.shape)
    >>> y = Blur @ truth + 0.02 * np.random.default_rng(0).standard_normal(truth.shape)
    >>> r = pdlops.solve(Blur, y, pdlops.TV(truth.shape), noise_std=0.02, tol=1e-3)
    >>> figure = pdlops.plot.result(r, y=y, truth=truth)
    >>> [ax.get_title() for ax in figure.axes[:3]]
    ['Data', 'Result', 'Truth']
    """
    from matplotlib import pyplot

    spread = None
    if isinstance(r, Spread):
        spread, r = r, r.result
    if not isinstance(r, Result):
        raise TypeError(
            f"r is a {type(r).__name__}; pass the Result that a solver returned, not its x. "
            "Draw a list of results with plot.path."
        )
    unknowns = _with_truth(r, truth)
    if spread is not None and spread.count > 1:
        unknowns = _with_spread(unknowns, spread)
    rows = [row for name, unknown in unknowns.items() for row in _unknown_rows(name, unknown)]
    data = [] if y is None else _data_panels(_shaped_data(r, y, next(iter(unknowns.values())).x))
    grid = _arranged(data, rows)

    across = max(map(len, grid))
    size = (max(3.3 * across, 8.0), 2.9 * len(grid) + 2.9)
    figure = pyplot.figure(figsize=size, layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=(len(grid), 0.8))
    cells = halves[0].subgridspec(len(grid), across)
    for down, row in enumerate(grid):
        for along, panel in enumerate(row):
            if panel is not None:
                ax = figure.add_subplot(cells[down, along])
                panel[1](ax)
                ax.set_title(panel[0], fontsize="medium", parse_math=False)

    checks = {key: r.history[key] for key in _CERTIFICATE if len(r.history.get(key, ()))}
    cells = halves[1].subgridspec(1, 1 + bool(checks))
    ax = convergence(r, ax=figure.add_subplot(cells[0]))
    if 0 < ax.dataLim.y1 < 10 * ax.dataLim.y0:  # as after a warm start
        ax.set_yscale("linear")
    if checks:
        ax = figure.add_subplot(cells[1])
        convergence(checks, steps=r.history["checked_at"], ylabel="Certificate", ax=ax, marker=".")
    if r.niter < _FEW_STEPS:
        for ax in figure.axes[-cells.ncols :]:
            ax.set_xscale("linear")
            ax.locator_params(axis="x", integer=True)
    figure.suptitle(f"{str(r.status).replace('_', ' ').capitalize()} after {r.niter} steps")
    return figure


def _with_truth(r: Result, truth: Any) -> dict[str, _Unknown]:
    """Pair each unknown with its truth, in one shape. A single unknown has the name ""."""
    found = {name: on_host(x) for name, x in (r.parts or {"": r.x}).items()}
    if truth is None:
        return {name: _Unknown(_shaped(r, name, x)) for name, x in found.items()}
    if not isinstance(truth, Mapping):
        truth, ends = on_host(truth), np.cumsum([x.size for x in found.values()])
        if truth.size != ends[-1]:
            raise ValueError(
                f"truth has {truth.size} entries and x has {ends[-1]}; pass the true x, or for "
                "several unknowns a dictionary."
            )
        pieces = np.split(truth.ravel(), ends[:-1]) if len(found) > 1 else [truth]
        truth = dict(zip(found, pieces, strict=True))
    if not truth.keys() <= found.keys():
        names = "a single unknown" if "" in found else f"the unknowns {list(found)}"
        raise ValueError(f"truth has the keys {list(truth)}, but the result has {names}.")
    unknowns = {}
    for name, x in found.items():
        if name in truth:
            both = _alike(x, on_host(truth[name]))
            unknowns[name] = _Unknown(*(_shaped(r, name, each) for each in both))
        else:
            unknowns[name] = _Unknown(_shaped(r, name, x))
    return unknowns


def _shaped(r: Result, name: str, x: np.ndarray) -> np.ndarray:
    shape = shape_for_figures(r, name or None)
    if x.ndim == 1 and shape and math.prod(shape) == x.size:
        return on_host(x.reshape(shape))
    return x


def _with_spread(unknowns: dict[str, _Unknown], spread: Spread) -> dict[str, _Unknown]:
    """Give each unknown its part of the deviation, and if it is real of the interval."""
    is_real = not any(np.iscomplexobj(unknown.x) for unknown in unknowns.values())
    arrays = {"std": spread.std}
    if is_real:
        arrays["low"], arrays["high"] = spread.interval(0.95)
    flat = {key: on_host(array).ravel() for key, array in arrays.items()}
    result, start = {}, 0
    for name, (x, true, *_) in unknowns.items():
        own = {key: array[start : start + x.size].reshape(x.shape) for key, array in flat.items()}
        result[name], start = _Unknown(x, true, **own), start + x.size
    return result


def _alike(x: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if x.shape != true.shape and (x.size != true.size or min(x.ndim, true.ndim) > 1):
        raise ValueError(f"truth has shape {true.shape} and x has {x.shape}; pass the true x.")
    shape = max(x.shape, true.shape, key=len)
    return x.reshape(shape), true.reshape(shape)


def _shaped_data(r: Result, y: Any, x: np.ndarray) -> np.ndarray:
    """Give flat data the shape of the operator's output, or failing that of x."""
    data, dual = on_host(y), on_host(r.v)
    if data.size != dual.size:
        raise ValueError(
            f"y has {data.size} samples, but the result was fitted to {dual.size}; pass its data."
        )
    shapes = [each.shape for each in (data, dual, x) if each.ndim > 1 and each.size == data.size]
    return data.reshape(shapes[0]) if shapes else data


def _data_panels(data: np.ndarray) -> list[Panel]:
    """The data are there for orientation, so one view of them is enough."""
    view = views_of(data)[0]
    values, title = view.of(data), _title("Data", view)
    if data.ndim == 1:
        return [(title, partial(_draw_samples, values))]
    scale, positive = scale_for(view, values), values[values > 0]
    if (
        view.component == "magnitude"
        and positive.size
        and positive.max() > 30 * np.median(positive)
    ):
        # On a linear scale a spectrum is one bright dot.
        lowest = np.percentile(positive, 1)
        scale = {"cmap": "gray", "norm": LogNorm(lowest, positive.max())}
        values = np.maximum(values, lowest)
    return [(title, partial(draw_picture, picture=values, scale=scale))]


def _draw_samples(values: np.ndarray, ax: Axes) -> None:
    ax.plot(values, color=COLOURS[1], linewidth=0.8, marker=".", markersize=2)
    ax.set_xlabel("Sample")


def _unknown_rows(name: str, unknown: _Unknown) -> list[list[Panel]]:
    """Return, for each view of an unknown, its panel and those of the truth, error and spread."""
    x, true = unknown.x, unknown.true
    rows: list[list[Panel]] = []
    error = ""
    if true is not None and (size := np.linalg.norm(np.nan_to_num(true))):
        error = f", {100 * np.linalg.norm((x - true)[~np.isnan(true)]) / size:.3g} % in all"
    # A real truth says that the imaginary part of x is only error.
    for view in views_of(x if true is None else true):
        title = _title(str(name) or "Result", view)
        shown = [view.of(each) for each in (x, true) if each is not None]
        if x.ndim == 1:
            draw = partial(_draw_signal, unknown, view)
            rows.append([(title + error.replace(", ", ", error "), draw)])
            continue
        whole = view._replace(where=())
        scale = scale_for(view, *(whole.of(each) for each in (x, true) if each is not None))
        row: list[Panel] = [(title, partial(draw_picture, picture=shown[0], scale=scale))]
        if true is not None:
            row.append(
                (_title("Truth", view), partial(draw_picture, picture=shown[1], scale=scale))
            )
            if view.component != "phase":
                row.append((f"Error{error}", partial(_draw_error, (x - true)[view.where])))
        if unknown.std is not None and view.component != "phase":
            row.append(("Standard deviation", partial(_draw_error, unknown.std[view.where])))
        rows.append(row)
    return rows


def _draw_signal(unknown: _Unknown, view: View, ax: Axes) -> None:
    found = view.of(unknown.x)
    shade = partial(ax.fill_between, range(found.size), color=COLOURS[0], alpha=0.3, linewidth=0)
    if unknown.low is not None and unknown.high is not None:
        shade(unknown.low, unknown.high, label="95 % interval")
    elif unknown.std is not None:
        shade(found - unknown.std, found + unknown.std, label="standard deviation")
    reconstruction(found, None if unknown.true is None else view.of(unknown.true), ax=ax)


def _draw_error(difference: np.ndarray, ax: Axes) -> None:
    size = abs(difference)
    if size.ndim == 3:
        size = np.linalg.norm(size, axis=2 if size.shape[2] == 3 else 0)
    draw_picture(ax, size, {"cmap": "magma", "vmin": 0})


def _title(name: str, view: View) -> str:
    return f"{name}, {view.label}" if view.label else name


def _arranged(data: list[Panel], rows: list[list[Panel]]) -> list[list[Panel | None]]:
    """Keep each comparison with the truth on a line of its own; let single panels flow."""
    if max(map(len, rows)) > 1:
        margins = [data] + [[None] * len(data)] * (len(rows) - 1)
        return [[*margin, *row] for margin, row in zip(margins, rows, strict=True)]
    panels = data + [row[0] for row in rows]
    across = math.ceil(len(panels) / math.ceil(len(panels) / _COLUMNS))
    return [list(panels[start : start + across]) for start in range(0, len(panels), across)]
