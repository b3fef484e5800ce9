"""FISTA on a separable surrogate, against CVXPY and restarted PDHG."""

import shutil
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pylops
import pytest
from oracle import distance, minimize, tv

import pdlops
from pdlops.solvers import dense

METHOD = "FISTA on a separable surrogate"
SHAPE = (12, 13)
ROWS, COLUMNS = np.indices(SHAPE)
DISC = 1.0 * (np.hypot(ROWS - 5, COLUMNS - 7) < 4)
STARS = 300.0 * ((ROWS * COLUMNS) % 47 == 6)
BLUR = pylops.Smoothing2D((3, 3), SHAPE)
K = BLUR.todense().round(12).clip(0)
POSITIVE_TV = pdlops.TV(SHAPE) + pdlops.Box(0)


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setattr(dense, "MOST_UNKNOWNS", 0)


def counted(truth, reg, background=0.0, **options):
    y = np.random.default_rng(0).poisson(K @ truth.ravel() + background).astype(float)
    return y, pdlops.solve(BLUR, y, reg, fidelity=pdlops.KLBall(background=background), **options)


@pytest.mark.parametrize(
    ("truth", "background", "reg", "model"),
    [
        (40 * DISC, 0.0, POSITIVE_TV, partial(tv, dims=SHAPE)),
        (STARS, 5.0, pdlops.L1() + pdlops.Box(0), cp.sum),
    ],
    ids=["dark scene", "stars"],
)
def test_counts_lead_to_cvxpys_minimum(truth, background, reg, model):
    y, r = counted(truth, reg, background, tol=1e-4)
    assert (r.status, r.method) == ("converged", METHOD)

    def constrained(x):
        return model(x), [x >= 0, cp.sum(cp.kl_div(y, K @ x + background)) <= r.delta]

    assert reg(r.x) == pytest.approx(minimize(K.shape[1], constrained)[1], rel=2e-4)


def test_a_relative_error_leads_to_cvxpys_minimum():
    clean = K @ (1 + 100 * DISC).ravel()
    std = 0.05 * clean
    y = clean + std * np.random.default_rng(0).standard_normal(clean.size)
    fidelity = pdlops.L2Ball(clean.size**0.5, weights=1 / std)
    r = pdlops.solve(BLUR, y, POSITIVE_TV, fidelity=fidelity, tol=1e-3)
    assert (r.status, r.method) == ("converged", METHOD)

    def constrained(x):
        return tv(x, SHAPE), [x >= 0, cp.norm2((K @ x - y) / std) <= r.delta]

    assert POSITIVE_TV(r.x) == pytest.approx(minimize(K.shape[1], constrained)[1], rel=1e-3)


def test_units_and_single_precision_do_not_matter():
    y, usual = counted(40 * DISC, POSITIVE_TV, tol=1e-3)
    Op = 1e-4 * pylops.Smoothing2D((3, 3), SHAPE, dtype="float32")
    r = pdlops.solve(Op, 3 * y.astype("f4"), POSITIVE_TV, fidelity=pdlops.KLBall(gain=3), tol=1e-3)
    assert r.converged and r.method == METHOD
    assert distance(1e-4 / 3 * r.x, usual.x) < 1e-2


def test_a_ball_that_is_empty_or_does_not_bind():
    with pytest.warns(pdlops.ConvergenceWarning):
        assert (
            counted(40 * DISC, pdlops.TV(SHAPE) + pdlops.Box(0, 5), niter=3000)[1].status
            == "infeasible"
        )
    y = counted(40 * DISC, POSITIVE_TV, tol=0.1)[0]
    r = pdlops.solve(BLUR, y, POSITIVE_TV, fidelity=pdlops.KLBall(1e5), niter=100)
    assert r.converged and np.ptp(r.x) < 1e-6 * r.x.max()


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path):
    run = partial(counted, 40 * DISC, POSITIVE_TV, tol=1e-3)
    for niter in (0, 1, 7, 5000):
        resumed, whole = run(niter=niter, checkpoint=tmp_path / "run.npz")[1], run(niter=niter)[1]
        np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_stored_file_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/separable_v5_counts.npz", tmp_path)
    run = partial(counted, 40 * DISC, POSITIVE_TV, tol=1e-3)
    resumed = run(checkpoint=path)[1]
    assert resumed.converged and distance(resumed.x, run()[1].x) < 1e-2
