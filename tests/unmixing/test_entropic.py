"""The compiled entropic iteration against the printed algorithm and the general solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from unmixing_cases import cvxpy_unmix, differences, scene

import pdlops
from pdlops import hsi
from pdlops.hsi.unmixing.entropic import EntropicIteration

BANDS = 20
DIAGONAL = np.linspace(0.2, 1.5, BANDS)


def as_printed(cube, ends, sigma, tau, delta, alpha, steps):
    """Every u and E^T v, on the valid pixels."""
    valid = np.isfinite(cube).all(axis=2)
    laplacian = sum(d.T @ d for d in differences(valid))
    f = cube[valid]
    u, v = np.full((len(f), ends.shape[1]), 1 / ends.shape[1]), np.zeros_like(f)
    primal, dual = [], []
    for _ in range(steps):
        exponent = -tau * (v @ ends + alpha * laplacian @ u)
        new = np.maximum(u * np.exp(exponent - exponent.max(axis=1, keepdims=True)), 1e-15)
        new /= new.sum(axis=1, keepdims=True)
        v = v + sigma * ((2 * new - u) @ ends.T - f)
        if delta:
            v *= max(0, 1 - sigma * delta / np.linalg.norm(v))
        u = new
        primal.append(u)
        dual.append(v @ ends)
    return np.array(primal), np.array(dual), valid


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize(("sigma", "delta"), [(0.5, 0.0), (DIAGONAL, 0.0), (0.5, 1.0), (0.5, 50.0)])
@pytest.mark.parametrize(
    "case", [{"shape": (5, 19), "masked": 0.2}, {"shape": (1, 16), "n": 24}, {"shape": (3, 1)}]
)
def test_matches_the_printed_algorithm(case, sigma, delta, alpha):
    cube, ends, _ = scene(bands=BANDS, **case)
    run = EntropicIteration(cube, ends, sigma=sigma, delta=delta, alpha=alpha, averages=True)
    primal, dual, valid = as_printed(cube, ends, sigma, run.tau, delta, alpha, 60)
    for steps in (1, 1, 58):
        k = run.advance(steps).niter
        for averaged, first in ((False, k - 1), (True, 0)):
            u, adjoint = primal[first:k].mean(axis=0), dual[first:k].mean(axis=0)
            assert_allclose(run.abundances(averaged=averaged)[valid], u, atol=1e-12)
            assert_allclose(run.adjoint_dual(averaged=averaged)[valid], adjoint, atol=1e-10)
            residual = np.linalg.norm(u @ ends.T - cube[valid])
            assert run.residual(averaged=averaged) == pytest.approx(residual, rel=1e-9)
    assert np.isnan(run.abundances()[~valid]).all()


def test_huge_exponents_end_on_the_floor():
    cube, ends, _ = scene(noise=30.0)
    run = EntropicIteration(cube, ends, sigma=0.5).advance(2000)
    primal, _, valid = as_printed(cube, ends, 0.5, run.tau, 0, 0, 2000)
    assert 0 < primal[-1].min() < 1e-14
    assert_allclose(run.abundances()[valid], primal[-1], rtol=1e-7)


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize(("sigma", "delta"), [(0.5, 0.0), (DIAGONAL, 0.0), (0.5, 0.6)])
def test_matches_the_general_solver(sigma, delta, alpha):
    cube, ends, truth = scene(bands=BANDS)
    dims, data = (truth.shape[2], *truth.shape[:2]), cube.transpose(2, 0, 1)
    general = pdlops.condat_vu(
        pdlops.Endmember(ends, dims[1:]),
        data,
        pdlops.Simplex(axis=0),
        delta=delta,
        smooth=pdlops.SquaredGradient(dims, alpha=alpha, axes=(1, 2)) if alpha else None,
        geometry=pdlops.Entropy(),
        sigma=sigma[:, None, None] * np.ones(data.shape) if np.ndim(sigma) else sigma,
        niter=200,
    )
    options = {"delta": delta, "alpha": alpha, "sigma": sigma, "niter": 200}
    result = hsi.unmix(cube, ends, method="entropic", **options)
    assert_allclose(result.abundances, general.x.transpose(1, 2, 0), atol=1e-10)
    assert (result.status, result.niter, result.gap) == ("max_iterations", 200, None)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_limit_is_the_morozov_solution():
    cube, ends, _ = scene((5, 4), n=3)
    result = hsi.unmix(cube, ends, delta=0.3, method="entropic", niter=20_000)
    assert_allclose(result.abundances, cvxpy_unmix(cube, ends, 0.3), atol=1e-4)


@pytest.mark.parametrize("delta", ["auto", "floor"])
def test_default_steps_and_delta_follow_the_units(delta):
    cube, ends, _ = scene()
    plain, scaled = (
        hsi.unmix(unit * cube, unit * ends, delta=delta, method="entropic", niter=50)
        for unit in (1, 1e4)
    )
    assert_allclose(scaled.abundances, plain.abundances, atol=1e-9)
    assert plain.delta == pytest.approx(hsi.unmix(cube, ends, delta=delta).delta)
