"""Large quadratic problems, against sparse direct solves and the conditions for an optimum."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from oracle import distance, gaussian
from scipy.sparse.linalg import aslinearoperator, spsolve

import pdlops

SIDE = 52
SIZE = SIDE**2
LINE = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE))
LAPLACIAN = scipy.sparse.kronsum(LINE.T @ LINE, LINE.T @ LINE, format="csr")
DEFINITE = LAPLACIAN + 0.01 * scipy.sparse.eye_array(SIZE)
PRIOR = pdlops.Quadratic(DEFINITE)
TAPS = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
OPERATORS = {
    "identity": scipy.sparse.eye_array(SIZE, format="csr"),
    "blur": scipy.sparse.kron(TAPS, TAPS, format="csr"),
    "gaps": scipy.sparse.eye_array(SIZE, format="csr")[np.random.default_rng(0).random(SIZE) < 0.4],
}
GRID = np.indices((SIDE, SIDE)) / SIDE
TRUTH = (np.sin(5 * GRID[0]) * np.cos(4 * GRID[1]) + (np.hypot(*(GRID - 0.5)) < 0.2)).ravel()


def measured(name, truth=TRUTH):
    A = OPERATORS[name]
    noise = 0.05 * gaussian(np.random.default_rng(1), A.shape[0], np.iscomplexobj(truth))
    return A, A @ truth + noise, np.linalg.norm(noise)


def solved(*arguments, **options):
    r = pdlops.solve(*arguments, **options)
    assert r.converged and r.method == "conjugate gradients"
    return r


def tikhonov(A, y, Q, weight):
    return spsolve(scipy.sparse.csc_array(A.T @ A + weight * Q), A.T @ y)


@pytest.mark.parametrize(("name", "phase"), [("identity", 0), ("blur", 2j), ("gaps", 0)])
def test_a_definite_prior_gets_a_gap_that_is_a_bound(name, phase):
    A, y, delta = measured(name, TRUTH * np.exp(phase * GRID[0].ravel()))
    r = solved(A, y, PRIOR, delta=delta)
    assert r.gap_is_bound and r.niter < 70 and r.residual == pytest.approx(delta, rel=1e-6)
    assert distance(r.x, tikhonov(A, y, DEFINITE, r.weight)) < 1e-5
    rough = solved(A, y, PRIOR, delta=delta, tol=1e-2)
    assert rough.gap_is_bound and PRIOR(rough.x) / PRIOR(r.x) - 1 <= rough.gap + 2e-6


@pytest.mark.parametrize(("Q", "is_bound"), [(DEFINITE, True), (LAPLACIAN, False)])
def test_an_operator_serves_as_q_with_a_mean_and_a_penalty(Q, is_bound):
    A, y, _ = measured("blur")
    mean = GRID[0].ravel()
    reg = pdlops.Quadratic(aslinearoperator(Q)).around(mean)
    r = solved(A, y, reg, fidelity=20 * pdlops.SquaredL2())
    assert r.gap_is_bound == is_bound
    assert distance(r.x, mean + tikhonov(A, y - A @ mean, Q, 1 / 20)) < 1e-5


@pytest.mark.parametrize("name", OPERATORS)
def test_bounds_hold_and_the_gradient_presses_on_them(name):
    A, y, delta = measured(name, TRUTH.clip(0, 0.9))
    r = solved(A, y, pdlops.Quadratic(LAPLACIAN) + pdlops.Box(0, 0.9), delta=delta)
    pull = A.T @ (A @ r.x - y) / r.weight
    moved = (r.x - r.weight * (LAPLACIAN @ r.x + pull)).clip(0, 0.9)
    assert distance(moved, r.x) < 1e-5 and r.residual == pytest.approx(delta, rel=1e-5)
    assert r.x.min() == 0 and r.x.max() == 0.9


def test_a_warm_start_is_used():
    A, y, delta = measured("blur")
    cold = solved(A, y, PRIOR, delta=delta)
    assert solved(A, y, PRIOR, delta=delta, x0=cold.x, v0=cold).niter <= 2
    assert solved(A, y, PRIOR, delta=delta, x0=cold.x).niter <= cold.niter / 3


@pytest.mark.parametrize(("unit", "dtype"), [(1e-9, float), (1e9, float), (1e3, np.float32)])
def test_units_and_precision_do_not_matter(unit, dtype):
    A, y, delta = measured("blur")
    usual = solved(A, y, PRIOR, delta=delta, tol=1e-4)
    r = solved(
        A.astype(dtype), (unit * y).astype(dtype), unit * PRIOR, delta=unit * delta, tol=1e-4
    )
    assert r.x.dtype == dtype and distance(r.x / unit, usual.x) < 1e-3
    assert abs(r.niter - usual.niter) <= 2


def test_uneven_noise_and_missing_samples():
    A, y, _ = measured("blur")
    levels, valid = 0.05 * (1 + 3 * GRID[0].ravel()), np.arange(SIZE) % 5 > 0
    r = solved(A, np.where(valid, y, np.nan), PRIOR, noise_std=levels, valid=valid)
    W = scipy.sparse.diags_array(valid / levels)
    assert distance(r.x, tikhonov(W @ A, W @ y, DEFINITE, r.weight)) < 1e-5


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    A, y, delta = measured("blur")
    options = {"delta": delta, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(pdlops.ConvergenceWarning):
        pdlops.solve(A, y, PRIOR, niter=9, **options)
    resumed, whole = solved(A, y, PRIOR, **options), solved(A, y, PRIOR, delta=delta)
    assert resumed.niter == whole.niter and distance(resumed.x, whole.x) < 1e-10


def test_a_slack_ball_and_one_out_of_reach_are_told():
    A, y, delta = measured("identity")
    r = pdlops.solve(A, y, PRIOR, delta=2 * np.linalg.norm(y))
    assert r.converged and abs(r.x).max() < 1e-6
    with pytest.warns(pdlops.ConvergenceWarning):
        r = pdlops.solve(A, y, PRIOR + pdlops.Box(0, 0.1), delta=delta)
    assert r.status == "infeasible" and r.niter < 300


@pytest.mark.parametrize("name", ["identity", "blur"])
def test_a_scipy_laplacian_on_a_flat_image_costs_no_more_than_pdhg(name):
    A, y, delta = measured(name)
    reg = pdlops.SquaredL2() @ LAPLACIAN
    general = pdlops.RestartedPDHG(A).solve(y, reg, delta=delta)
    assert solved(A, y, reg, delta=delta).nmatvec <= 1.1 * general.nmatvec


def test_the_inverse_of_a_smooth_covariance_takes_few_steps():
    t = np.arange(400) / 400
    C = np.exp(-((t[:, None] - t) ** 2) / 0.01) + 1e-6 * np.eye(400)
    kept = np.arange(0, 400, 2)
    y = np.sin(7 * t[kept]) + 0.02 * np.random.default_rng(0).standard_normal(200)
    prior = pdlops.Quadratic(np.linalg.inv(C))
    r = pdlops.solve(pylops.Restriction(400, kept), y, prior, delta=0.3)
    kriged = C[:, kept] @ np.linalg.solve(C[np.ix_(kept, kept)] + r.weight * np.eye(200), y)
    assert r.converged and r.gap_is_bound and r.niter < 50 and distance(r.x, kriged) < 1e-5
