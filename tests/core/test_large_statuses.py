"""Statuses and endings above the size at which a factorization can come to the rescue."""

import signal
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from sweep.large import draw, slopes_adjoint, tv_subgradient

import pdlops
from pdlops.solvers.driver import waiting

pytestmark = pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")

DIMS = (51, 53)
N = DIMS[0] * DIMS[1]
ROWS, COLUMNS = np.indices(DIMS)
IMAGE = 0.5 * (np.hypot(ROWS - 20, COLUMNS - 30) < 12) + 0.3 * (ROWS + COLUMNS > 70)
TV = pdlops.TV(DIMS)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def free(A, dims=DIMS, before=lambda: None):
    """Return a sparse matrix as functions, each of which first calls ``before``."""
    A, At = sp.csr_array(A), sp.csr_array(A.T)
    return pdlops.MatrixFree(
        lambda x: before() or A @ x.ravel(),
        lambda v: before() or (At @ v).reshape(dims),
        dims,
        dtype=A.dtype,
    )


def blur(side=0.2):
    def along(n):
        middle = np.r_[1 - side, np.full(n - 2, 1 - 2 * side), 1 - side]
        return sp.diags_array([[side] * (n - 1), middle, [side] * (n - 1)], offsets=(-1, 0, 1))

    return sp.kron(*map(along, DIMS))


@pytest.mark.parametrize(
    "seed", [0, 3, 4, 5, 8, 12, 15, 20, 21, 22, 25, 27, 28, 36, 39, 45, 55, 59]
)
def test_a_part_of_the_sweep_is_decided_rightly(seed):
    case = draw(seed)
    assert case.judge(case.solve(niter=1000)).outcome == "right", str(case)


@pytest.mark.parametrize(
    ("seed", "niter"),
    [
        pytest.param(2247, 150, id="an excess of a few rounding units hides faint rows"),
        pytest.param(3273, 4000, id="so does an excess of one"),
        pytest.param(3408, 300, id="a growing dual prices an excess too low"),
        pytest.param(2093, 200, id="a preconditioner of low rank blows up"),
        pytest.param(4216, 250, id="a few jumps weigh no more than the rounding of an offset"),
        pytest.param(12290, 100, id="an operator damps the mean to eight rounding units"),
    ],
)
def test_single_precision_leads_to_no_false_status(seed, niter):
    case = draw(seed)
    assert case.judge(case.solve(niter=niter)).outcome != "false"


def test_a_feasible_ball_that_only_faint_rows_reach_does_not_stall():
    assert draw(9523).solve(niter=400).reason in (None, "steps")


def test_a_feasible_ball_with_weights_over_decades_does_not_stall():
    A = blur(0.24) @ blur(0.24)
    std = 0.03 * A @ IMAGE.ravel() + 1e-5
    y = A @ IMAGE.ravel() + 0.99 * std * noise(N) / noise(N).std()
    fidelity = pdlops.L2Ball(N**0.5, weights=1 / std)
    r = pdlops.RestartedPDHG(free(A)).solve(y, TV + pdlops.Box(0), fidelity=fidelity, niter=250)
    assert r.reason in (None, "steps")


@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("faintness", [1e-4, 1e-6])
def test_a_faint_mean_is_found_or_the_run_goes_on(faintness, precondition):
    gain = 1 + 0.3 * np.random.default_rng(0).random(DIMS)

    def coupled(x):
        return x - (1 - faintness) * x.mean()

    K = pdlops.MatrixFree(lambda x: gain * coupled(x), lambda v: coupled(gain * v), DIMS)
    v = -tv_subgradient(np.random.default_rng(1), IMAGE, DIMS).reshape(DIMS) / gain
    y = K @ (IMAGE + 0.01 / faintness) - v / norm(v)
    r = pdlops.solve(K, y, TV, delta=1.0, tol=1e-3, niter=400, precondition=precondition)
    assert r.converged or not precondition
    assert not r.converged or TV(r.x) == pytest.approx(TV(IMAGE), rel=1e-3)


@pytest.mark.parametrize("faint", ["rows", "direction"])
def test_an_equality_is_not_met_by_leaving_out_what_is_faint(faint):
    truth, A = (IMAGE + 0.3 + 0.05 * noise(DIMS)).ravel(), blur(0.1)
    K = free(sp.diags_array(np.where(np.arange(N) < N // 2, 1, 1e-7)) @ A)
    if faint == "direction":
        K = free(A) @ pdlops.MatrixFree(*[lambda x: x - (1 - 1e-7) * x.mean()] * 2, DIMS)
    r = pdlops.solve(K, K @ truth, pdlops.SquaredL2(), tol=1e-4, niter=300)
    assert r.converged or faint == "direction"
    assert not r.converged or norm(r.x) == pytest.approx(norm(truth), rel=1e-4)


def test_an_unfinished_run_reports_no_gap_that_it_has_not_proven():
    y = blur() @ IMAGE.ravel() + 0.02 * noise(N)
    early = pdlops.solve(free(blur()), y, TV, delta=1.0, niter=5, precondition=False)
    assert (early.reason, early.gap_is_bound, np.isnan(early.gap)) == ("steps", False, True)
    reg = pdlops.ElasticNet(1.0)
    proven, best = (
        pdlops.solve(free(blur()), y, reg, delta=1.0, niter=n, precondition=False)
        for n in (10, 5000)
    )
    assert reg(proven.x) - reg(best.x) <= proven.gap * reg(proven.x)
    assert (proven.gap_is_bound, best.reason) == (True, None)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("side", [0.0, 0.15])
def test_two_frames_that_disagree_are_infeasible(side, dtype):
    frames = (blur(side) @ IMAGE.ravel() + 0.05 * noise((2, N))).astype(dtype)
    least, K = norm(frames[0] - frames[1]) / 2**0.5, sp.vstack([blur(side)] * 2).astype(dtype)
    r = pdlops.solve(free(K), frames.ravel(), TV, delta=least / 2)
    assert (r.status, r.reason) == ("infeasible", None)
    assert r.misfit == pytest.approx(least, rel=1e-4)


def test_data_below_zero_are_infeasible_for_a_positive_image():
    y = blur() @ IMAGE.ravel() - 0.1
    r = pdlops.solve(free(blur()), y, TV + pdlops.Box(0), delta=0.5 * norm(y.clip(None, 0)))
    assert r.status == "infeasible"


def test_a_delta_out_of_reach_ends_soon_with_the_least_misfit():
    Blur = pylops.Smoothing2D((7, 7), DIMS) @ pylops.Smoothing2D((7, 7), DIMS)
    y = Blur @ IMAGE + 0.03 * noise(DIMS)
    weights = 1 + (ROWS > 25)
    r = pdlops.solve(Blur, y, TV, fidelity=pdlops.L2Ball(0.3, weights=weights), tol=1e-4)
    assert (r.status, r.reason) == ("max_iterations", "stalled")
    assert r.misfit == pytest.approx(norm(weights * (Blur @ r.x - y)))
    assert f"{r.misfit:.6g}" in r.message
    assert r.nmatvec < 1200


@pytest.mark.parametrize(("dtype", "pedestal", "tol"), [(np.float32, 300, 1e-4), (float, 0, 1e-17)])
def test_a_tolerance_below_rounding_ends_soon(dtype, pedestal, tol):
    y = (pedestal + IMAGE + 0.05 * noise(DIMS)).astype(dtype)
    reg = pdlops.SquaredGradient(DIMS)
    r = pdlops.solve(pylops.Identity(DIMS, dtype=dtype), y, reg, delta=2.0, tol=tol / 100)
    assert (r.status, r.reason, r.niter < 1000) == ("max_iterations", "precision", True)
    assert "Raise tol" in r.message


@pytest.mark.parametrize("t", [np.linspace(0, 1, N), np.linspace(400, 700, N)])
def test_the_columns_of_a_free_baseline_matter_by_their_span_alone(t):
    P, B = np.vander(t, 6), sp.diags_array([0.5, 1, 0.5], offsets=(-1, 0, 1), shape=(N, N))
    Q = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, N), 5))[0]
    y = B @ (noise(N) > 2.3) + Q @ (5 * noise(6)) + 0.02 * noise(N, 1)
    options = {"delta": 0.02 * N**0.5, "tol": 1e-3, "niter": 1500}
    skewed, orthogonal = (
        pdlops.solve({"x": free(B, (N,)), "p": each}, y, {"x": pdlops.L1()}, **options)
        for each in (P, Q)
    )
    assert skewed.converged
    assert norm(skewed.parts["x"], 1) == pytest.approx(norm(orthogonal.parts["x"], 1), rel=2e-3)


@pytest.mark.parametrize("gain", [5, 100])
def test_one_hot_pixel_does_not_stall_the_run(gain):
    K = free(sp.diags_array(np.where(np.arange(N) == 1000, gain, 1.0)) @ blur())
    r = pdlops.solve(K, K @ IMAGE.ravel(), TV, niter=500)
    assert r.converged
    assert norm(r.x - IMAGE) < 1e-4 * norm(IMAGE)


@pytest.mark.parametrize("decay", [1, 1.5, 2, 3])
def test_steps_grow_gently_with_the_decay_of_a_wavelet(decay):
    u = np.arange(-12, 13) / 3
    wavelet = sp.diags_array((1 - u**2) * np.exp(-(u**2) / 2), offsets=range(-12, 13), shape=(N, N))
    K = sp.diags_array(np.exp(-decay * np.linspace(0, 1, N))) @ wavelet
    y = K @ np.repeat(noise(N // 100 + 1), 100)[:N] + 0.02 * noise(N, 1)
    options = {"delta": 0.02 * norm(noise(N, 1)), "tol": 1e-3, "niter": 1200}
    assert pdlops.solve(free(K, (N,)), y, pdlops.TV(N), **options).converged


def test_the_sweeps_differences_are_adjoint_to_the_gradient():
    q = pdlops.Gradient(DIMS) @ noise(DIMS)
    np.testing.assert_allclose(slopes_adjoint(q), (pdlops.Gradient(DIMS).H @ q).ravel(), atol=1e-12)


@pytest.mark.parametrize("how", ["Ctrl-C", "max_time"])
@pytest.mark.parametrize(
    ("run", "options", "at"),
    [
        *((pdlops.solve, {"delta": 0.01}, at) for at in (8, 14, 40, 130, 300)),
        *((pdlops.solve, {"delta": 0.0, "tol": 1e-2}, at) for at in (30, 60)),
        (pdlops.solve, {"delta": "tuned"}, 50),
        (pdlops.condat_vu, {"delta": 1.0}, 12),
    ],
)
def test_a_run_ends_within_a_few_products_in_any_phase(run, options, at, how, monkeypatch):
    state = SimpleNamespace(products=0, now=0.0)
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: state.now))

    def count():
        state.products += 1
        if state.products == at and how == "max_time":
            state.now = 10.0
        elif state.products == at:
            signal.raise_signal(signal.SIGINT)

    A = blur(0.24) @ sp.diags_array(1 + 0.1 * noise(N))
    y = A @ IMAGE.ravel() + 0.03 * noise(N, 1) * bool(options["delta"])
    r = run(free(A, before=count), y, TV + pdlops.Box(0), max_time=5.0, **options)
    expected = ("interrupted", None) if how == "Ctrl-C" else ("max_iterations", "time")
    assert (r.status, r.reason) == expected
    assert state.products <= at + 20
    assert r.residual == pytest.approx(norm(A @ r.x.ravel() - y))


def test_a_set_up_that_was_cut_short_is_finished_by_the_next_run(monkeypatch):
    state = SimpleNamespace(now=0.0)
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: state.now))
    solver = pdlops.CondatVu(free(blur(), before=lambda: setattr(state, "now", state.now + 1)))
    x = solver.run(solver.setup(blur() @ IMAGE.ravel(), TV, delta=0.1, max_time=8))
    assert "set-up was not finished" in solver.result().message
    solver.run(x)
    assert solver.result().niter > 0
