"""Progress bars for terminals and notebooks that stay out of logs."""

import sys
from typing import Any


def progress_bar(total: int | None, label: str, *, enabled: bool = True, unit: str = "step") -> Any:
    """Return a tqdm bar that draws only where a person is watching."""
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr
    watched = in_notebook or (stream is not None and stream.isatty())
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        file=stream,
        leave=False,
        disable=not (enabled and watched),
    )
