"""The pictures of the unmixing experiment."""

import textwrap
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from pdlops.experiments.problem import CONSTRAINTS
from pdlops.experiments.report import Table, panels, select
from pdlops.plot.curves import COLOURS, convergence
from pdlops.plot.maps import abundance_map

_DASHES = {"averaged": "-", "current": "--"}


def data(clean: np.ndarray, noisy: np.ndarray, bands: list[int], credit: str) -> Figure:
    """Draw the clean and the noisy data in false colour."""
    figure, axes = panels(1, 2)
    figure.set_size_inches(7.0, 1.5 + 3.1 * clean.shape[0] / clean.shape[1])
    titles = "Clean data $f$", r"Noisy data $f^\delta$"
    # One stretch for both pictures and all three bands, so that they can be compared.
    white = np.percentile(clean[:, :, bands], 97)
    for ax, cube, title in zip(axes, (clean, noisy), titles, strict=True):
        ax.imshow(np.clip(cube[:, :, bands] / white, 0, 1))
        ax.set(title=title, xlabel="Column", ylabel="Row")
        ax.label_outer()
    figure.suptitle("Bands {}, {} and {} as red, green and blue".format(*bands))
    return _credited(figure, credit)


def maps(images: dict[str, dict[str, np.ndarray]], chosen: Table, credit: str) -> Figure:
    """Draw a row for each class: its true map, then one for each row of ``chosen``."""
    titles = ["Ground truth"] + [
        f"{_label(constraint, alpha)}\n$n$ = {step}, error {error:.3f}"
        for constraint, alpha, _, step, error, *_ in zip(*chosen.values(), strict=True)
    ]
    figure, flat = panels(len(images), len(titles))
    axes = flat.reshape(len(images), -1)
    for row, (name, columns) in zip(axes, images.items(), strict=True):
        top = max(np.percentile(image, 99.9) for image in columns.values())
        for ax, image in zip(row, columns.values(), strict=True):
            abundance_map(image, vmax=top, ax=ax)
        row[0].set_ylabel(name, fontsize="large")
        figure.colorbar(row[0].images[0], ax=row, label="Abundance", pad=0.01, extend="max")
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize="medium", parse_math=True)
    figure.set_size_inches(10.6, 1.3 + len(images) * 1.8 * image.shape[0] / image.shape[1])
    figure.suptitle(f"Best {chosen['iterate'][0]} iterates, with their relative error")
    return _credited(figure, credit)


def curves(table: Table, delta: float, credit: str) -> Figure:
    """Draw the relative error, the Bregman distance and the residual of every run."""
    figure, axes = panels(1, 3, height=4.4)
    shown = {
        "relative_error": ("Relative error", r"$\|u - u^\dagger\| / \|u^\dagger\|$"),
        "bregman": (r"Bregman distance (zero for $\alpha$ = 0)", r"$D_{R+G}(u, u^\dagger)$"),
        "residual": ("Residual", r"$\|K u - f^\delta\|$"),
    }
    cases = dict(zip(product(CONSTRAINTS, (0, 1)), COLOURS, strict=False))
    for ax, (key, (title, ylabel)) in zip(axes, shown.items(), strict=True):
        for ((constraint, alpha), colour), iterate in product(cases.items(), _DASHES):
            part = select(table, constraint=constraint, alpha=alpha, iterate=iterate)
            style: dict[str, Any] = {"color": colour, "linestyle": _DASHES[iterate], "lw": 1.3}
            convergence(part[key], steps=part["step"], ylabel=ylabel, ax=ax, **style)
        ax.set_title(title)
    for ax in axes[:2]:
        ax.set(yscale="linear", ylim=(0, None))
    axes[2].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes[2].yaxis.set_major_formatter("{x:g}")
    axes[2].yaxis.set_minor_formatter(NullFormatter())
    handles = [Line2D([], [], color=colour, label=_label(*case)) for case, colour in cases.items()]
    handles += [Line2D([], [], color="black", ls=ls, label=name) for name, ls in _DASHES.items()]
    handles.append(axes[2].axhline(delta, color="0.3", ls=":", label=r"noise level $\delta$"))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return _credited(figure, credit)


def _label(constraint: str, alpha: int) -> str:
    return rf"{CONSTRAINTS[constraint]}, $\alpha$ = {alpha}"


def _credited(figure: Figure, credit: str) -> Figure:
    text = textwrap.fill(credit, int(figure.get_figwidth() * 14))
    figure.supxlabel(text, fontsize="small", parse_math=False)
    return figure
