"""Seeded images and signals. Images have values from 0 to 1."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage import color, data, transform, util

# These come with scikit-image, so nothing is downloaded.
PHOTOGRAPHS = ("astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins", "gravel")
PHOTOGRAPHS += ("immunohistochemistry", "moon", "page", "rocket", "text")


@cache
def _gray(name):
    image = util.img_as_float(getattr(data, name)())
    return color.rgb2gray(image) if image.ndim == 3 else image


def photograph(rng, side):
    image = _gray(rng.choice(PHOTOGRAPHS))
    crop = int(rng.uniform(0.5, 1) * min(image.shape))
    top, left = (rng.integers(length - crop + 1) for length in image.shape)
    window = image[top : top + crop, left : left + crop]
    return transform.resize(window, (side, side), anti_aliasing=crop > side)


def phantom(rng, side):
    """Shepp and Logan's, or ellipses on a ramp."""
    if rng.random() < 0.3:
        return transform.resize(_gray("shepp_logan_phantom"), (side, side))
    i, j = np.indices((side, side)) / side
    image = rng.uniform(0, 0.5) * i + rng.uniform(0, 0.3) * j
    for _ in range(rng.integers(4, 12)):
        (row, column), (tall, wide) = rng.uniform(0.1, 0.9, 2), rng.uniform(0.04, 0.25, 2)
        image += rng.uniform(-0.5, 0.5) * (np.hypot((i - row) / tall, (j - column) / wide) < 1)
    return 0.05 + 0.9 * (image - image.min()) / np.ptp(image)


def spikes(rng, side):
    """Stars, each a square of two by two so that it is one pixel on a grid half as fine."""
    stars = rng.uniform(0.2, 1, (side // 2,) * 2) * (rng.random((side // 2,) * 2) < 0.01)
    return np.kron(stars, np.ones((2, 2)))


def in_air(image):
    """Cut a disc out of the image, as a scanner needs."""
    i, j = np.indices(image.shape) - (len(image) - 1) / 2
    return image * (np.hypot(i, j) < 0.42 * len(image))


def section(rng, shape):
    """Folded layers with a fault, as departures of the log impedance from its trend."""
    depth, position = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    depth += rng.uniform(0, 0.08) * np.sin(rng.uniform(2, 7) * position + rng.uniform(0, 6))
    depth += rng.uniform(0, 0.06) * (position + 0.2 * depth > rng.uniform(0.3, 0.8))
    tops = np.sort(rng.uniform(0, 1, rng.integers(8, 16)))
    layers = 0.1 * rng.standard_normal(tops.size + 1)[np.searchsorted(tops, depth)]
    return layers - layers.mean()


def signal(rng, kind, size):
    """Bumps or steps on a line."""
    t = (np.arange(size) + 0.5) / size
    places, heights = rng.uniform(0.15, 0.85, 3), rng.uniform(0.4, 1, 3)
    if kind == "bumps":
        return heights @ np.exp(-(((t - places[:, None]) / rng.uniform(0.08, 0.25, (3, 1))) ** 2))
    return (heights * [1, -0.6, 1]) @ (t > np.sort(places)[:, None])


def coarse(image):
    """Average blocks of two by two."""
    return ndimage.uniform_filter(image, 2, origin=-1)[::2, ::2]
