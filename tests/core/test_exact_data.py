"""Exact data: within reach, out of reach, and outside the range of the operator."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import fft
from scipy.optimize import brentq

import pdlops
from pdlops.solvers.methods import continuation

pytestmark = pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")

DIMS, TOL = (52, 52), 1e-3
TV = pdlops.TV(DIMS)
FREQUENCY = np.hypot(*np.indices(DIMS)) * np.pi / 52


def filtering(gains):
    def apply(x):
        return fft.idctn(gains * fft.dctn(x, norm="ortho"), norm="ortho")

    return pdlops.MatrixFree(apply, apply, DIMS)


GAINS = np.exp(-4 * FREQUENCY**2)
BLUR = filtering(GAINS)
IMAGE = 1 + filtering(1 / (0.05 + FREQUENCY)) @ np.random.default_rng(0).normal(0, 0.1, DIMS)
Y = BLUR @ IMAGE


@pytest.fixture
def impatient(monkeypatch):
    """Make the path begin after the first step, and end at its target."""
    monkeypatch.setattr(continuation, "_is_ill_posed", lambda run: True)
    monkeypatch.setattr(continuation, "_FURTHER", 0)
    monkeypatch.setattr(continuation, "_ALLOWANCE", 0)


@cache
def blurred():
    with pytest.warns(pdlops.ConvergenceWarning) as caught:
        return pdlops.solve(BLUR, Y, TV, tol=TOL), [str(each.message) for each in caught]


def test_a_blur_ends_soon_with_the_solution_for_its_misfit():
    r, _ = blurred()
    assert (r.status, r.reason, r.delta) == ("max_iterations", "ill-posed", 0)
    assert r.nmatvec <= 3000
    assert r.misfit == pytest.approx(norm(BLUR @ r.x - Y)) and r.misfit <= TOL * norm(Y)
    best = pdlops.RestartedPDHG(BLUR).solve(Y, TV, delta=r.misfit, tol=TOL / 2, x0=r.x, v0=r)
    assert best.converged and TV(r.x) == pytest.approx(TV(best.x), rel=1.5 * TOL)


def test_consistent_data_get_one_warning_which_says_how_to_go_further():
    r, (warning,) = blurred()
    assert "nois" not in warning and "To go further, pass delta=" in warning
    assert r.history["gap"][-1] > TOL  # no error of a ball passes for the equality's


def test_a_quadratic_ends_at_tikhonovs_solution(impatient):
    r = pdlops.solve(BLUR, Y, pdlops.SquaredL2(), tol=TOL)
    assert r.reason == "ill-posed"
    data = fft.dctn(Y, norm="ortho")
    damping = brentq(lambda a: norm(a * data / (GAINS**2 + a)) - r.misfit, 1e-15, 1, xtol=1e-18)
    assert norm(r.x) == pytest.approx(norm(GAINS * data / (GAINS**2 + damping)), rel=TOL / 2)


def test_the_path_reaches_a_well_posed_equality(impatient, monkeypatch):
    rng, spikes = np.random.default_rng(1), np.zeros(3000)
    spikes[rng.choice(3000, 15, replace=False)] = rng.standard_normal(15)
    kept = rng.random(3000) < 0.08
    Op = pdlops.MatrixFree(
        lambda x: kept * fft.dct(x, norm="ortho"), lambda v: fft.idct(kept * v, norm="ortho"), 3000
    )
    monkeypatch.setattr(continuation, "_ALLOWANCE", 5000)
    r = pdlops.solve(Op, Op @ spikes, pdlops.L1(), tol=TOL)
    assert r.converged and "continuation" in r.method
    assert r.residual <= TOL * norm(Op @ spikes)
    assert norm(r.x, 1) == pytest.approx(norm(spikes, 1), rel=TOL)


def test_what_converges_in_time_takes_the_steps_of_restarted_pdhg():
    Op = filtering(1 / (1 + FREQUENCY**2) * (np.random.default_rng(2).random(DIMS) < 0.5))
    r = pdlops.solve(Op, Op @ IMAGE, TV, tol=TOL)
    plain = pdlops.RestartedPDHG(Op).solve(Op @ IMAGE, TV, tol=TOL)
    assert r.converged and r.niter == plain.niter


def test_data_outside_the_range_give_a_regular_x():
    noise = 0.01 * np.random.default_rng(3).standard_normal(DIMS)
    r = pdlops.solve(BLUR, Y + noise, TV, tol=TOL)
    assert r.reason == "ill-posed" and 'delta="tuned"' in r.message
    named = float(r.message.split("delta=")[1].split(",")[0])
    assert r.misfit == pytest.approx(named, rel=2 * TOL) and norm(noise) < named < 3 * norm(noise)
    assert norm(r.x - IMAGE) < 0.2 * norm(IMAGE)


@pytest.mark.parametrize("steps", [1, 12, 30])
def test_a_checkpoint_on_the_path_resumes_to_the_same_end(impatient, tmp_path, steps):
    whole = pdlops.solve(BLUR, Y, TV, tol=TOL)
    assert whole.reason == "ill-posed" and whole.niter > steps
    options = {"tol": TOL, "checkpoint": tmp_path / "run.npz"}
    assert pdlops.solve(BLUR, Y, TV, niter=steps, **options).reason == "steps"
    for _ in range(2):  # the second time it has ended already
        r = pdlops.solve(BLUR, Y, TV, **options)
        assert (r.reason, r.niter, r.message) == ("ill-posed", whole.niter, whole.message)
        np.testing.assert_allclose(r.x, whole.x, atol=1e-8)


def test_a_stored_file_on_the_path_resumes(impatient, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/continuation_v5_blur.npz", tmp_path)
    r = pdlops.solve(BLUR, Y, TV, tol=TOL, checkpoint=path)
    assert r.reason == "ill-posed" and r.misfit <= TOL * norm(Y)


def test_a_run_that_has_ended_goes_on_with_a_smaller_tol(impatient, tmp_path):
    first = pdlops.solve(BLUR, Y, TV, tol=1e-2, checkpoint=tmp_path / "run.npz")
    second = pdlops.solve(BLUR, Y, TV, tol=TOL, checkpoint=tmp_path / "run.npz")
    assert first.reason == second.reason == "ill-posed"
    assert second.misfit <= TOL * norm(Y) < first.misfit


def test_tuning_on_exact_data_ends_soon_and_finds_no_flaw():
    r = pdlops.solve(BLUR, Y, TV, delta="tuned", tol=TOL)
    assert r.converged and r.misfit <= TOL * norm(Y) and r.nmatvec <= 3000
    assert "nois" not in r.message and "coloured" not in r.message
