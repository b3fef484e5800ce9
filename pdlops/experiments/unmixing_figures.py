"""The pictures of the unmixing experiment."""

import textwrap
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from pdlops.experiments.problem import CONSTRAINTS
from pdlops.experiments.report import Table, panels, select
from pdlops.plot.curves import COLOURS
from pdlops.plot.maps import abundance_map


def data(clean: np.ndarray, noisy: np.ndarray, bands: list[int], credit: str) -> Figure:
    """Draw the clean and the noisy data in false colour."""
    figure, axes = panels(1, 2)
    figure.set_size_inches(7.0, 1.5 + 3.1 * clean.shape[0] / clean.shape[1])
    titles = r"Clean data $K x^\dagger$", "Noisy data $y$"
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
    """Draw a row for each measure, and in each panel the two constraints against each other."""
    measures = {
        "relative_error": "Relative error\n" + r"$\|x - x^\dagger\| / \|x^\dagger\|$",
        "residual": "Residual\n" + r"$\|K x - y\|$",
        "bregman": "Bregman distance\n" + r"$D_{R+G}(x, x^\dagger)$",
    }
    cases = list(product((0, 1), ("averaged", "current")))
    figure, flat = panels(len(measures), len(cases), sharex=True, sharey="row")
    figure.set_size_inches(10.6, 7.2)
    errors, residuals, distances = axes = flat.reshape(len(measures), -1)
    for row, (key, ylabel) in zip(axes, measures.items(), strict=True):
        for ax, (alpha, iterate) in zip(row, cases, strict=True):
            for (constraint, name), colour in zip(CONSTRAINTS.items(), COLOURS, strict=False):
                part = select(table, constraint=constraint, alpha=alpha, iterate=iterate)
                ax.semilogx(part["step"], part[key], color=colour, label=name)
            ax.grid(color="0.9")
        row[0].set_ylabel(ylabel)
    for top, middle, bottom, (alpha, iterate) in zip(*axes, cases, strict=True):
        top.set_title(rf"$\alpha$ = {alpha}, {iterate} iterate")
        middle.axhline(delta, color="0.3", ls=":", label=r"Noise level $\delta$")
        bottom.set_xlabel("Step $n$")
        if alpha == 0:
            bottom.text(0.5, 0.5, r"zero for $\alpha$ = 0", ha="center", transform=bottom.transAxes)
    errors[0].set_ylim(bottom=0)
    distances[0].set_ylim(bottom=0)
    residuals[0].set_yscale("log")
    residuals[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    residuals[0].yaxis.set_major_formatter("{x:g}")
    residuals[0].yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*residuals[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return _credited(figure, credit)


def _label(constraint: str, alpha: int) -> str:
    return rf"{CONSTRAINTS[constraint]}, $\alpha$ = {alpha}"


def _credited(figure: Figure, credit: str) -> Figure:
    text = textwrap.fill(credit, int(figure.get_figwidth() * 14))
    figure.supxlabel(text, fontsize="small", parse_math=False)
    return figure
