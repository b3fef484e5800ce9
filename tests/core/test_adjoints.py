"""Which inexact adjoints get a warning, and which are refused."""

import numpy as np
import pytest
import scipy.sparse
from scipy import ndimage

import pdlops

N, VIEWS = 32, 20
DISC = (np.hypot(*(np.indices((N, N)) - 14.0)) < 9).astype(float).ravel()


def projector(width):
    """Parallel rays, each pixel spread over the detector by a hat of this half-width."""
    i, j = np.indices((N, N)).reshape(2, -1) - (N - 1) / 2
    bins, views = np.arange(-23.0, 24.0)[:, None], []
    for angle in np.linspace(0.05, np.pi, VIEWS, endpoint=False):
        hats = np.maximum(1 - abs(bins - i * np.cos(angle) - j * np.sin(angle)) / width, 0)
        views.append(scipy.sparse.csr_array(hats / hats.sum(axis=0)))
    return scipy.sparse.vstack(views).tocsr()


SHARP, SOFT = projector(0.55), projector(1.2)


def image(v):
    return (SOFT.T @ v).reshape(N, N)


@pytest.mark.parametrize("dims", [N * N, (N, N)], ids=["flat", "shaped"])
@pytest.mark.parametrize(("A", "B"), [(SHARP, SOFT), (SOFT, SHARP)], ids=["softer", "sharper"])
def test_an_unmatched_back_projector_warns_and_reconstructs(A, B, dims):
    u = np.random.default_rng(0).standard_normal(N * N)
    assert abs((B @ u) @ (A @ u) / ((SHARP @ u) @ (SHARP @ u)) - 1) > 0.2
    Op = pdlops.MatrixFree(lambda x: A @ x.ravel(), B.T.dot, dims)
    y, reg = A @ DISC, pdlops.TV((N, N)) + pdlops.Box(0)
    with pytest.warns(UserWarning, match="adjoint of Op is only approximate"):
        r = pdlops.solve(Op, y, reg, delta=0.02 * np.linalg.norm(y), tol=1e-2)
    assert np.linalg.norm(r.x.ravel() - DISC) < 0.15 * np.linalg.norm(DISC)


def smear(x):
    return ndimage.convolve1d(x, [0.0, 1.0, 0.5], mode="wrap")


@pytest.mark.parametrize(
    ("forward", "adjoint"),
    [
        (SOFT.dot, lambda v: 0.7 * image(v).ravel()),
        (SOFT.dot, lambda v: image(v).T.ravel()),
        (SOFT.dot, lambda v: image(v)[::-1].ravel()),
        (SOFT.dot, lambda v: np.roll(image(v), 2, axis=0).ravel()),
        (smear, smear),
    ],
    ids=["scaled", "transposed", "mirrored", "shifted", "kernel not flipped"],
)
def test_a_wrong_adjoint_is_refused_even_if_smooth_images_hide_it(forward, adjoint):
    with pytest.raises(ValueError, match="adjoint of Op is wrong"):
        pdlops.solve(pdlops.MatrixFree(forward, adjoint, N * N), forward(DISC), pdlops.L1())
