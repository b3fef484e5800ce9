"""Draw the README's picture of the tooth, by running the tutorial as far as its thumbnail."""

import json
from pathlib import Path

DOCS = Path(__file__).parent

notebook = json.loads((DOCS.parent / "tutorials" / "2_tomography.ipynb").read_text("utf-8"))
names: dict = {}
for cell in notebook["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), names)
    if "thumbnail" in cell["metadata"].get("tags", ()):
        break
names["fig"].savefig(DOCS / "images" / "tooth.png", dpi=90)
