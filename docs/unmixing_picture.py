"""Draw the manual's abundance maps from the Pavia University crop, found through PDLOPS_DATA."""

from pathlib import Path

from matplotlib.figure import Figure

from pdlops import datasets, hsi, plot

SHOWN = ("Meadows", "Trees", "Bare soil", "Painted metal sheets", "Bitumen")

scene = datasets.pavia_university()
result = hsi.unmix(scene.cube, hsi.class_means(scene.cube, scene.labels), delta="tuned")
figure = Figure(figsize=(9, 2.85), layout="constrained")
first, *others = figure.subplots(1, 1 + len(SHOWN))
plot.false_colour(scene.cube, bands=(55, 30, 5), ax=first).set_title("The scene")
for axes, name in zip(others, SHOWN, strict=True):
    share = result.abundances[:, :, result.names.index(name)]
    plot.abundance_map(share, ax=axes).set_title(name.removeprefix("Painted ").capitalize())
figure.colorbar(others[0].images[0], ax=others, label="Share of the pixel", shrink=0.85, pad=0.01)
figure.supxlabel(scene.credit, fontsize="small")
figure.savefig(Path(__file__).parent / "images" / "unmixing.png", dpi=90)
