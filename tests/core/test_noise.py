import numpy as np
import pylops
import pytest
from oracle import gaussian

import pdlops


def estimate(op, clean, spread, reg=None, seed=0):
    """Return the estimated delta over the true one, and the method."""
    noise = spread * gaussian(np.random.default_rng(seed), clean.shape, np.iscomplexobj(clean))
    solver = pdlops.RestartedPDHG(op)
    solver.setup(clean + noise, reg or pdlops.L1(), delta="auto")
    r = solver.result()
    return r.delta / np.linalg.norm(noise), r.delta_method


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("columns", "rank"), [(60, 60), (250, 20)])
def test_tall_operator(columns, rank, is_complex, scale):
    rng = np.random.default_rng(1)
    A = gaussian(rng, (400, rank), is_complex) @ rng.standard_normal((rank, columns))
    ratio, method = estimate(A, scale * A @ rng.standard_normal(columns), scale)
    assert (ratio, method) == (pytest.approx(1, abs=0.06), "range")


@pytest.mark.parametrize("spread", [1e-3, 0.1])
@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("dims", [(4000,), (64, 64), (3, 40, 40), (16, 16, 16)])
def test_image_like_data(dims, phase, spread):
    radius = np.linalg.norm(
        np.meshgrid(*(np.linspace(-1, 1, n) for n in dims), indexing="ij"), axis=0
    )
    image = phase * 1e4 * (np.cos(2 * radius) + np.tanh(4 * (radius - 0.7)))
    ratio, method = estimate(pylops.Identity(dims), image, 1e4 * spread)
    assert (ratio, method) == (pytest.approx(1, abs=0.1), "differences")


@pytest.mark.parametrize("noise", [0.003, 0.05])
def test_wide_operator(noise):
    rng = np.random.default_rng(2)
    A, x = rng.standard_normal((250, 400)), np.zeros(400)
    x[:12] = rng.standard_normal(12)
    ratio, method = estimate(A, A @ x, noise * np.linalg.norm(x))
    assert (ratio, method) == (pytest.approx(1, abs=0.25), "held_out")


@pytest.mark.parametrize(
    "op", [np.eye(3), np.eye(60), gaussian(np.random.default_rng(3), (40, 90))]
)
def test_it_says_when_it_cannot(op):
    with pytest.raises(ValueError, match=r"cannot tell noise from signal.*pass delta"):
        estimate(op, np.random.default_rng(4).standard_normal(len(op)), 0.1)


def test_exact_data_and_the_report():
    A = np.random.default_rng(0).standard_normal((60, 5))
    r = pdlops.solve(A, A @ np.arange(5), pdlops.L1(), delta="auto")
    assert (r.delta, r.delta_method) == (0, "range")
    np.testing.assert_allclose(r.x, np.arange(5), atol=1e-5)
    r = pdlops.solve(A, A @ np.arange(5), pdlops.L1(), noise_std=0.5)
    assert (r.delta, r.delta_method) == (pytest.approx(0.5 * 60**0.5), "noise_std")
