"""Draw the README's picture from the README's example."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent

example: dict = {}
exec(re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S)[0], example)
panels = {"truth": example["truth"], "y": example["y"], "r.x": example["r"].x}
figure = Figure(figsize=(6.6, 2.55), layout="constrained")
for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(DOCS / "images" / "readme.png", dpi=90)
