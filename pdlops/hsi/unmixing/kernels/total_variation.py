"""The steps of ADMM that concern total variation, on the arrays of ``kernels.sweep``.

``field`` (2, rows + 2, cols + 2, padded classes) is the Douglas-Rachford variable p, for the edges
to the right and downward. Its projection q onto the unit disc is the dual variable.
"""

from typing import Any

import numpy as np

from pdlops._runtime.jit import kernel
from pdlops.hsi.unmixing.kernels.lanes import full, load, maximum, sqrt, store, total
from pdlops.hsi.unmixing.kernels.pixel import WIDTH

Array = np.ndarray


@kernel(_nrt=False, forceinline=True)
def _with_scale(field: Array, at: int) -> Any:
    """p at one place, and the factor that projects it onto the unit disc."""
    right, below = load(field, at, WIDTH), load(field, field.size // 2 + at, WIDTH)
    return right, below, 1.0 / sqrt(maximum(right * right + below * below, 1.0))


@kernel(_nrt=False)
def update_field(
    first: int,
    last: int,
    u: Array,
    degree: Array,
    field: Array,
    mixture: tuple[float, float, float],
    sums: Array,
) -> None:
    """Replace p by a mixture of p, q and grad u; or, if ``sums`` is not empty, measure instead.

    The measures of a row are TV(u) and ``TV(u) - <q, grad u>``.
    """
    of_field, of_dual, of_gradient = mixture
    m = u.shape[2]
    pitch = u.shape[1] * m
    for row in range(first, last):
        variation, slack = full(0.0, WIDTH), full(0.0, WIDTH)
        for col in range(1, u.shape[1] - 1):
            if degree[row, col] < 0:
                continue
            has_right, has_below = degree[row, col + 1] >= 0, degree[row + 1, col] >= 0
            for j in range(0, m, WIDTH):
                at = row * pitch + col * m + j
                x = load(u, at, WIDTH)
                dx = (load(u, at + m, WIDTH) - x) * np.float64(has_right)
                dy = (load(u, at + pitch, WIDTH) - x) * np.float64(has_below)
                px, py, scale = _with_scale(field, at)
                if not sums.size:
                    weight = of_field + of_dual * scale
                    store(field, at, weight * px + of_gradient * dx)
                    store(field, u.size + at, weight * py + of_gradient * dy)
                else:
                    length = sqrt(dx * dx + dy * dy)
                    variation = variation + length
                    slack = slack + (length - scale * (px * dx + py * dy))
        if sums.size:
            sums[row, 0], sums[row, 1] = total(variation), total(slack)


@kernel(_nrt=False)
def add_divergence(
    first: int,
    last: int,
    field: Array,
    of_dual: float,
    of_field: float,
    linear: Array,
    out: Array,
    above: Array,
) -> None:
    """``out = linear + div(of_dual q + of_field p)``; ``above`` is a row of scratch."""
    m = linear.shape[2]
    pitch = linear.shape[1] * m
    for row in range(first - 1, last):
        for j in range(0, m, WIDTH):
            left = full(0.0, WIDTH)
            for place in range(m + j, pitch - m, m):
                at = row * pitch + place
                px, py, scale = _with_scale(field, at)
                weight = of_dual * scale + of_field
                right, below = px * weight, py * weight
                if row >= first:
                    divergence = (right - left) + (below - load(above, place, WIDTH))
                    store(out, at, load(linear, at, WIDTH) + divergence)
                store(above, place, below)
                left = right
