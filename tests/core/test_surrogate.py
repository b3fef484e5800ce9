"""The quadratic surrogate: against CVXPY, restarted PDHG and plain array code."""

import shutil
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pylops
import pytest
from oracle import column_norms, difference_matrices, distance, minimize, slopes, tv
from pylops.optimization.callback import Callbacks
from scipy.ndimage import gaussian_filter
from sweep import large

import pdlops
from pdlops.solvers import dense
from pdlops.solvers.methods.surrogate import sweeps
from pdlops.solvers.methods.surrogate.coordinates import HalfSpectrum
from pdlops.solvers.methods.surrogate.progress import Progress
from pdlops.solvers.methods.surrogate.regularizer import Layout, table_of
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.options import Options
from pdlops.solvers.problem.build import build_problem

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHAPE, SIZE = (13, 15), 195
RNG = np.random.default_rng(0)
TRUTH = (gaussian_filter(RNG.standard_normal(SHAPE), 2) > 0) * 0.9
RAMP = np.linspace(0.5, 2, SIZE)


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setattr(dense, "MOST_UNKNOWNS", 0)


def as_matrix(product, shape=SHAPE):
    return np.array([product(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def opaque(A):
    return pdlops.MatrixFree(A.dot, A.conj().T.dot, A.shape[1], dtype=A.dtype)


def observed(A, truth=TRUTH, noise=0.05):
    clean = A @ truth.ravel()
    error = noise * clean.std() * np.random.default_rng(1).standard_normal(len(A))
    return clean + error, float(np.linalg.norm(error))


def sharpened(x):
    return x - gaussian_filter(x, 3)


IDENTITY = np.eye(SIZE)
MIRRORED = as_matrix(partial(gaussian_filter, sigma=1.0))
PADDED = as_matrix(partial(gaussian_filter, sigma=1.0, mode="constant"))
SMOOTHING = np.exp(-((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, SIZE)) ** 2) * 60)
OPERATORS = {
    "identity": (IDENTITY, "compiled PDHG on an exact diagonal"),
    "mask": (IDENTITY[RNG.random(SIZE) < 0.6], "compiled PDHG on an exact diagonal"),
    "mirrored blur": (MIRRORED, "Douglas-Rachford on an exact surrogate in the DCT"),
    "periodic blur": (
        as_matrix(partial(gaussian_filter, sigma=1.0, mode="wrap")),
        "Douglas-Rachford on an exact surrogate in the FFT",
    ),
    "padded blur": (PADDED, "Douglas-Rachford on a majorizing surrogate in the DCT"),
    "high pass": (as_matrix(lambda x: sharpened(sharpened(sharpened(x)))), "ADMM on an exact"),
}
DOWN, ACROSS = difference_matrices(SHAPE)
TV = pdlops.TV(SHAPE), lambda x: (tv(x, SHAPE), [])
BOXED = pdlops.TV(SHAPE) + pdlops.Box(0, 0.9), lambda x: (tv(x, SHAPE), [x >= 0, x <= 0.9])
BACKGROUND = gaussian_filter(TRUTH, 2)
REGULARIZERS = {
    "huber": (
        3 * pdlops.HuberTV(SHAPE, 0.1),
        lambda x: (3 * cp.sum(cp.huber(slopes(x, SHAPE), 0.1)) / 0.2, []),
    ),
    "anisotropic, spaced": (
        pdlops.TV(SHAPE, isotropic=False, spacing=(2.0, 0.5)),
        lambda x: (cp.norm1(DOWN @ x) / 2 + 2 * cp.norm1(ACROSS @ x), []),
    ),
    "around a background": (
        (pdlops.TV(SHAPE) + 0.3 * pdlops.L1() + pdlops.SquaredL2()).around(BACKGROUND),
        lambda x: (
            tv(d := x - BACKGROUND.ravel(), SHAPE) + 0.3 * cp.norm1(d) + cp.sum_squares(d) / 2,
            [],
        ),
    ),
}


def agrees_with_cvxpy(A, regularizer, method, Op=None, truth=TRUTH, weights=1.0, **options):
    (ours, model), (y, delta) = regularizer, observed(A, truth)
    fidelity = pdlops.L2Ball(delta, weights=weights)
    r = pdlops.solve(opaque(A) if Op is None else Op, y, ours, fidelity=fidelity, **options)
    assert r.converged
    assert r.method.startswith(method)
    assert ", then" not in r.method

    def constrained(x):
        objective, constraints = model(x)
        return objective, [*constraints, cp.norm2(cp.multiply(weights, A @ x - y)) <= delta]

    least = minimize(A.shape[1], constrained, np.iscomplexobj(A))[1]
    assert ours(r.x) == pytest.approx(least, rel=5e-6)
    assert np.linalg.norm(weights * (A @ r.x.ravel() - y)) <= delta * (1 + 1e-6)
    return r, least


@pytest.mark.parametrize("regularizer", [TV, BOXED], ids=["free", "boxed"])
@pytest.mark.parametrize("name", OPERATORS)
def test_each_kind_of_operator_leads_to_cvxpys_minimum(name, regularizer):
    A, method = OPERATORS[name]
    agrees_with_cvxpy(A, regularizer, method)


@pytest.mark.parametrize("name", REGULARIZERS)
def test_each_kind_of_regularizer_leads_to_cvxpys_minimum(name):
    agrees_with_cvxpy(MIRRORED, REGULARIZERS[name], "Douglas-Rachford")


@pytest.mark.parametrize("A", [IDENTITY, PADDED], ids=["identity", "padded"])
def test_each_datum_may_have_its_own_weight(A):
    agrees_with_cvxpy(A, TV, "", weights=np.linspace(0.8, 1.3, SIZE))


@pytest.mark.parametrize("regularizer", [TV, BOXED], ids=["free", "boxed"])
def test_the_gap_of_denoising_is_proven(regularizer):
    y, delta = observed(IDENTITY, noise=0.3)
    exact = pdlops.solve(opaque(IDENTITY), y, regularizer[0], delta=delta)
    r = pdlops.solve(opaque(IDENTITY), y, regularizer[0], delta=delta, tol=1e-2)
    assert r.gap_is_bound
    assert 0 < abs(regularizer[0](r.x) / regularizer[0](exact.x) - 1) <= r.gap <= 1e-2


def test_channels_and_complex_parts_share_their_edges():
    shape = (13, 5, 3)
    rows = [d.reshape(65, 3, SIZE)[:, c] for d in difference_matrices(shape)[:2] for c in range(3)]
    colour = (
        pdlops.TV(shape, channel_axis=-1),
        lambda x: (cp.sum(column_norms([row @ x for row in rows])), []),
    )
    blur = as_matrix(partial(gaussian_filter, sigma=(1, 1, 0)), shape)
    agrees_with_cvxpy(blur, colour, "Douglas-Rachford")
    line = pdlops.TV(SIZE), lambda x: (tv(x, (SIZE,)), [])
    agrees_with_cvxpy(IDENTITY + 0j, line, "compiled PDHG", truth=TRUTH * np.exp(2j * BACKGROUND))


@pytest.mark.parametrize(
    ("A", "reg"),
    [(IDENTITY, pdlops.TGV(SHAPE)), (MIRRORED, 2 * pdlops.TGV(SHAPE, ratio=1.5) + pdlops.Box(0))],
    ids=["denoising", "deblurring"],
)
def test_tgv_agrees_with_restarted_pdhg(A, reg):
    y, delta = observed(A, TRUTH + BACKGROUND, noise=0.1)
    r = pdlops.solve(opaque(A), y, reg, delta=delta, tol=1e-5)
    assert r.converged
    assert r.method.endswith(("diagonal surrogate", "surrogate in the DCT basis"))
    plain = pdlops.RestartedPDHG(opaque(A)).solve(y, reg, delta=delta, tol=1e-5)
    assert distance(r.x, plain.x) < 1e-3


WIDE = {
    "l1 in a box": (
        pdlops.L1(weights=RAMP) + pdlops.Box(-0.1, 1),
        lambda x: (RAMP @ cp.abs(x), [x >= -0.1, x <= 1]),
    ),
    "positive l2": (
        pdlops.SquaredL2() + pdlops.Box(0),
        lambda x: (cp.sum_squares(x) / 2, [x >= 0]),
    ),
}


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("name", WIDE)
def test_a_wide_smoothing_kernel_takes_newtons_method(name, stored):
    Op, weights = SMOOTHING if stored else opaque(SMOOTHING), np.linspace(0.5, 1.2, 40)
    r, _ = agrees_with_cvxpy(SMOOTHING, WIDE[name], "Newton's method", Op, weights=weights)
    assert r.nmatvec < 150


def test_a_wide_smoothing_kernel_with_weighted_differences():
    weights = RAMP.reshape(SHAPE)
    ours = pdlops.L1(weights=np.stack([weights, 2 * weights])) @ pdlops.Gradient(SHAPE)
    model = lambda x: (RAMP @ (cp.abs(DOWN @ x) + 2 * cp.abs(ACROSS @ x)), [])  # noqa: E731
    agrees_with_cvxpy(SMOOTHING, (ours, model), "Douglas-Rachford on an exact surrogate of rank")


@pytest.mark.parametrize("A", [IDENTITY, MIRRORED, PADDED], ids=["identity", "exact", "corrected"])
def test_a_penalized_fit_agrees_with_restarted_pdhg_and_starts_warm(A):
    y, options = observed(A)[0], {"fidelity": 40 * pdlops.SquaredL2(), "tol": 1e-5}
    cold = pdlops.solve(opaque(A), y, BOXED[0], **options)
    plain = pdlops.RestartedPDHG(opaque(A)).solve(y, BOXED[0], **options)
    assert "surrogate" in cold.method
    assert distance(cold.x, plain.x) < 1e-3
    warm = pdlops.solve(opaque(A), y, BOXED[0], x0=cold.x, v0=cold, **options)
    assert warm.converged
    assert warm.niter <= cold.niter / 2


@pytest.mark.parametrize(("unit", "gain", "level"), [(1e-5, 1e9, 0), (1e14, 1e-20, 0), (1, 1, 1e4)])
def test_units_and_a_constant_do_not_matter(unit, gain, level):
    y, delta = observed(MIRRORED)
    usual = pdlops.solve(opaque(MIRRORED), y, TV[0], delta=delta)
    scale = unit * gain
    r = pdlops.solve(opaque(gain * MIRRORED), scale * (y + level), TV[0], delta=scale * delta)
    assert (r.status, r.method) == ("converged", usual.method)
    assert r.niter < 2 * usual.niter
    assert distance(r.x / unit - level, usual.x) < 1e-4


@pytest.mark.parametrize("A", [IDENTITY, MIRRORED, PADDED], ids=["identity", "exact", "corrected"])
def test_restarted_pdhg_takes_over_where_the_ball_is_empty_or_does_not_bind(A):
    y, delta = observed(A)
    with pytest.warns(pdlops.ConvergenceWarning):
        r = pdlops.solve(opaque(A), y, pdlops.TV(SHAPE) + pdlops.Box(0, 0.5), delta=delta)
    assert r.status == "infeasible"
    r = pdlops.solve(opaque(A), y, TV[0], delta=0.9 * np.linalg.norm(y))
    assert r.converged
    assert np.ptp(r.x) < 1e-9


def test_the_model_is_left_once_only_its_certificate_lags():
    def is_left(steps, estimate, certified, takes_products=False):
        progress = Progress(1e-6, takes_products=takes_products)
        progress.begin(1.0)
        for _ in range(steps):
            progress.note(estimate, 1.0)
        progress.note_certificate(certified)
        return progress.is_too_slow()

    assert is_left(100, 1e-8, 1e-4)
    assert not is_left(10, 1e-8, 1e-4)
    assert not is_left(100, 1e-8, 3e-6)
    assert not is_left(100, 1e-8, 1e-4, takes_products=True)


def test_an_l1_term_may_flatten_the_image_altogether():
    y, reg = observed(MIRRORED)[0], TV[0] + 1e3 * pdlops.L1() + pdlops.SquaredL2()
    r = pdlops.solve(opaque(MIRRORED), y, reg, fidelity=pdlops.SquaredL2())
    assert r.converged
    assert not r.x.any()


RESUMED = ["mask", "mirrored blur", "periodic blur", "padded blur", "high pass", "wide"]


def resumable(name):
    A, reg = (SMOOTHING, WIDE["l1 in a box"]) if name == "wide" else (OPERATORS[name][0], BOXED)
    y, delta = observed(A)
    return partial(pdlops.solve, opaque(A), y, reg[0], delta=delta)


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_stored_file_of_each_splitting_resumes(version, name, tmp_path):
    file = FIXTURES / f"model_v{version}_{name.replace(' ', '_')}.npz"
    path, run = shutil.copy(file, tmp_path), resumable(name)
    with pytest.warns(pdlops.ConvergenceWarning):
        stored = run(checkpoint=path, niter=0)
    r = run(checkpoint=shutil.copy(file, tmp_path))
    assert (stored.niter, stored.chosen_iter) == (3, 3)
    assert r.converged
    assert distance(r.x, run().x) < 1e-3


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
@pytest.mark.parametrize("name", RESUMED)
def test_a_resumed_run_equals_an_uninterrupted_one(name, tmp_path):
    run = resumable(name)
    for niter in (0, 1, 6, 13, 5000, 5000):
        resumed, whole = run(niter=niter, checkpoint=tmp_path / "run.npz"), run(niter=niter)
        assert (resumed.niter, resumed.message) == (whole.niter, whole.message)
        np.testing.assert_array_equal(resumed.x, whole.x)
        np.testing.assert_array_equal(resumed.v, whole.v)


def test_a_checkpoint_of_restarted_pdhg_goes_on_with_that_method(tmp_path):
    (y, delta), path = observed(MIRRORED), tmp_path / "run.npz"
    with pytest.warns(pdlops.ConvergenceWarning):
        pdlops.RestartedPDHG(opaque(MIRRORED)).solve(
            y, TV[0], delta=delta, niter=9, checkpoint=path
        )
    r = pdlops.solve(opaque(MIRRORED), y, TV[0], delta=delta, checkpoint=path)
    assert r.converged
    assert r.method.startswith("restarted PDHG")


def test_watching_a_run_shows_true_residuals_and_changes_nothing():
    (y, delta), seen = observed(MIRRORED), []

    class Watch(Callbacks):
        def on_step_end(self, solver, x):
            seen.append(np.linalg.norm(MIRRORED @ x - y))

    run = partial(pdlops.solve, opaque(MIRRORED), y, BOXED[0], delta=delta)
    watched = run(callbacks=[Watch()])
    np.testing.assert_array_equal(watched.x, run().x)
    np.testing.assert_allclose(watched.history["residual"], seen, rtol=1e-3)


def swept(shape, steps):
    y = np.random.default_rng(2).standard_normal(shape)
    reg = 0.5 * pdlops.TV(shape) + pdlops.Box(-1, 1)
    problem = build_problem(pylops.Identity(shape), y, reg, Options())
    own, origin = sweeps.Sweeps(table_of(problem), np.float32), (0.5 * y).clip(-1, 1)
    own.measure_from(origin)
    own.target[:] = (y - origin).ravel()
    own.run(2.0, np.full(steps, 0.3))
    return y, origin, own.point(origin)


def test_the_sweeps_are_over_relaxed_pdhg():
    y, x, found = swept((70, 45), 7)
    D, p, sigma, tau = pdlops.Gradient(y.shape), np.zeros((2, 70, 45)), 0.3, 1 / (8 * 0.3)
    for relaxation in [1.95] * 6 + [1.0]:
        new = ((x - tau * (D.H @ p) + tau * 2 * y) / (1 + tau * 2)).clip(-1, 1)
        moved = p + sigma * (D @ (2 * new - x))
        moved /= np.maximum(np.hypot(*moved) / 0.5, 1)
        x, p = x + relaxation * (new - x), p + relaxation * (moved - p)
    np.testing.assert_allclose(found, x, atol=1e-5)


def test_threads_give_the_result_of_one(monkeypatch):
    alone = swept((400, 33), 7)[2]
    monkeypatch.setattr(sweeps, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(sweeps, "thread_count", lambda: 3)
    calls, run = [], sweeps.run_together
    monkeypatch.setattr(
        sweeps, "run_together", lambda f, each: (calls.append(len(each)), run(f, each))
    )
    np.testing.assert_allclose(swept((400, 33), 7)[2], alone, atol=1e-6)
    assert calls == [3, 2]


@pytest.mark.parametrize("shape", [(9,), (6, 8), (4, 5, 7)])
def test_half_a_spectrum_holds_the_same_model_as_the_whole(shape):
    x, taps = np.random.default_rng(3).standard_normal((2, *shape))
    symbol = abs(np.fft.fftn(taps)) ** 2
    half = HalfSpectrum(Layout(shape, (), False), np.float64, Basis("FFT", shape))
    product = half.back(half.stored(symbol) * half.of(x.ravel()))
    np.testing.assert_allclose(product, np.fft.ifftn(symbol * np.fft.fftn(x)).real.ravel())
    assert np.linalg.norm(half.of(x.ravel())) == pytest.approx(np.linalg.norm(x))


def test_errors_stay_down_once_rounding_is_all_that_moves_a_majorizer():
    case = large.draw(1341)  # TV and l2 around a background of 100, in single precision
    r = case.solve(niter=45, tol=7e-5)
    assert r.method.endswith("majorizing surrogate in the DCT basis")
    assert max(r.history["gap"][-2:]) < 3.5e-4
