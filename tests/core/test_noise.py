"""delta="auto" and delta="tuned", against the noise that was added and the truth."""

import signal

import numpy as np
import pylops
import pytest
from oracle import gaussian
from scipy.ndimage import gaussian_filter

import pdlops
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.fits import Fitter
from pdlops.solvers.parameter_choice.probes import sign_probe
from pdlops.solvers.problem.build import build_problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
norm = np.linalg.norm
I, J = np.ogrid[:32, :32]  # noqa: E741
IMAGE = 0.4 * (abs(I - 12) + abs(J - 11) < 9) + 0.6 * (np.hypot(I - 20, J - 20) < 7)
TV = pdlops.TV(IMAGE.shape)
BLUR = pylops.Smoothing2D((3, 3), IMAGE.shape)
MASK = np.random.default_rng(1).random(IMAGE.shape) < 0.6


def noise_for(clean, spread, seed=0):
    parts = 1 + np.iscomplexobj(clean)
    return spread / parts**0.5 * gaussian(np.random.default_rng(seed), clean.shape, parts == 2)


def chosen(op, y, reg, delta="auto", **options):
    """Return the result before the first step, which holds the delta."""
    solver = pdlops.RestartedPDHG(op)
    solver.setup(y, reg, delta=delta, **options)
    return solver.result()


def fourier():
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
    kept = np.flatnonzero(np.random.default_rng(0).random(IMAGE.shape) < np.exp(-1.5 * radius))
    transform = pylops.signalprocessing.FFT2D(IMAGE.shape)
    return pylops.Restriction(IMAGE.size, kept, dtype=complex) @ transform, IMAGE.ravel(), TV


def sparse():
    rng, x = np.random.default_rng(2), np.zeros(400)
    x[:12] = rng.standard_normal(12)
    return rng.standard_normal((250, 400)) / 16, x, pdlops.L1()


CASES = {
    "blur": lambda: (BLUR, IMAGE, TV + pdlops.Box(0, 1)),
    "denoising": lambda: (pylops.Identity(IMAGE.shape), IMAGE, TV),
    "fourier": fourier,
    "sparse": sparse,
}
Y = BLUR @ IMAGE + noise_for(IMAGE, 0.03)


def test_the_degrees_of_freedom_are_those_of_the_influence_matrix():
    rng = np.random.default_rng(0)
    K, y, weight = rng.standard_normal((30, 40)), rng.standard_normal(30), 0.05
    fitter = Fitter(build_problem(K, y, pdlops.SquaredL2(), Options()), True, lambda _: False)
    probe = sign_probe(fitter.problem)
    trial = fitter.fit(weight, probe, fitter.beginning()[0]).trial
    influence = K @ np.linalg.solve(K.T @ K + np.eye(40) / weight, K.T)
    assert trial.df == pytest.approx(probe.values @ influence @ probe.values, rel=0.03)
    assert trial.residual == pytest.approx(norm(y - influence @ y), rel=0.03)


@pytest.mark.parametrize("spread", [0.01, 0.1])
@pytest.mark.parametrize("name", CASES)
def test_auto_finds_the_noise(name, spread):
    op, x, reg = CASES[name]()
    noise = noise_for(op @ x, spread)
    r = chosen(op, op @ x + noise, reg)
    assert r.delta == pytest.approx(norm(noise), rel=0.15)
    assert r.noise_std == pytest.approx(r.delta / noise.size**0.5)


@pytest.mark.parametrize(("is_complex", "scale"), [(False, 1e-8), (True, 1e8)])
@pytest.mark.parametrize(("columns", "rank"), [(30, 30), (120, 10)])
def test_a_tall_operator_in_any_units(columns, rank, is_complex, scale):
    rng = np.random.default_rng(1)
    A = gaussian(rng, (200, rank), is_complex) @ rng.standard_normal((rank, columns))
    clean = scale * A @ rng.standard_normal(columns)
    noise = noise_for(clean, scale)
    r = chosen(A, clean + noise, pdlops.SquaredL2())
    assert (r.delta / norm(noise), r.delta_method) == (pytest.approx(1, abs=0.08), "range")


@pytest.mark.parametrize("level", [1e-2, 1e-4])
def test_a_fredholm_equation(level):
    t = (np.arange(100) + 0.5) / 100
    K = 0.25 / (0.0625 + (t[:, None] - t) ** 2) ** 1.5 / 100
    clean = K @ np.sin(np.pi * t)
    noise = noise_for(clean, level * clean.mean())
    r = chosen(K, clean + noise, pdlops.SquaredL2())
    assert r.delta == pytest.approx(norm(noise), rel=0.1)


def test_samples_that_were_not_measured_do_not_count():
    y = IMAGE + noise_for(IMAGE, 0.05)
    zero_filled = chosen(pylops.Diagonal(1.0 * MASK), y * MASK, TV)
    left_out = chosen(pylops.Identity(IMAGE.shape), np.where(MASK, y, np.nan), TV, valid=MASK)
    for r in zero_filled, left_out:
        assert r.delta == pytest.approx(norm((y - IMAGE)[MASK]), rel=0.15)
        assert r.noise_std == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("phase", [1, 1j])
def test_smooth_data_that_the_regularizer_suits_badly(phase):
    clean = phase * np.sin(I / 9) * J
    noise = noise_for(clean, 0.02)
    r = chosen(pylops.Identity(clean.shape, dtype=clean.dtype), clean + noise, TV)
    assert (r.delta / norm(noise), r.delta_method) == (pytest.approx(1, abs=0.12), "differences")


def test_data_that_a_constant_nearly_explains():
    rng, x = np.random.default_rng(3), 20 + np.repeat([1.0, 0, 3, 2], 10)
    A = rng.standard_normal((260, 40)) * np.logspace(-3, 3, 40)
    noise = noise_for(A @ x, 0.1)
    assert chosen(A, A @ x + noise, pdlops.TV(40)).delta == pytest.approx(norm(noise), rel=0.1)


def test_noise_far_above_the_signal():
    op = pylops.Smoothing2D((5, 5), IMAGE.shape)
    noise = noise_for(IMAGE, 5.0)
    assert chosen(op, op @ IMAGE + noise, TV).delta == pytest.approx(norm(noise), rel=0.05)


@pytest.mark.parametrize("name", CASES)
def test_exact_data_give_nearly_zero(name):
    op, x, reg = CASES[name]()
    assert chosen(op, op @ x, reg).delta <= 1e-4 * norm(op @ x)


def test_exact_data_and_the_report():
    A = np.random.default_rng(0).standard_normal((60, 5))
    r = pdlops.solve(A, A @ np.arange(5), pdlops.L1(), delta="auto")
    assert (r.delta, r.delta_method, r.noise_std) == (0, "range", 0)
    np.testing.assert_allclose(r.x, np.arange(5), atol=1e-5)
    r = pdlops.solve(A, A @ np.arange(5), pdlops.L1(), noise_std=0.5)
    assert (r.delta, r.delta_method) == (pytest.approx(0.5 * 60**0.5), "noise_std")
    assert pdlops.solve(A, np.zeros(60), pdlops.L1(), delta="tuned").delta == 0


@pytest.mark.parametrize(
    "op", [np.eye(3), np.eye(60), gaussian(np.random.default_rng(3), (40, 90))]
)
def test_it_refuses_data_that_nothing_predicts(op):
    with pytest.raises(ValueError, match=r"cannot tell noise from signal.*pass delta"):
        chosen(op, np.random.default_rng(4).standard_normal(len(op)), pdlops.L1())


def test_it_warns_where_detail_hides_the_noise():
    texture = gaussian_filter(noise_for(IMAGE, 1.0, seed=5), 1.2)
    y = MASK * (texture + noise_for(IMAGE, 1e-4))
    with pytest.warns(UserWarning, match="cannot tell noise from signal"):
        r = chosen(pylops.Diagonal(1.0 * MASK), y, TV)
    assert "cannot tell" in r.message


def test_coloured_noise_gets_a_note():
    op, noise = pylops.Smoothing2D((7, 7), IMAGE.shape), gaussian_filter(Y - BLUR @ IMAGE, 0.7)
    with pytest.warns(UserWarning, match="coloured"):
        assert "coloured" in chosen(op, op @ IMAGE + noise, TV).message


@pytest.mark.parametrize("name", CASES)
def test_tuned_is_near_the_best_delta(name):
    op, x, reg = CASES[name]()
    noise = noise_for(op @ x, 0.03)
    problem = op, op @ x + noise, reg
    deltas = norm(noise) * np.array([1.1, 1.0, 0.95, 0.9, 0.85, 0.8])
    best = min(norm(r.x.ravel() - x.ravel()) for r in pdlops.path(*problem, deltas, tol=1e-3))
    for noise_std, method in (None, "gcv"), (0.03, "sure"):
        r = pdlops.solve(*problem, delta="tuned", noise_std=noise_std, tol=1e-3)
        assert norm(r.x.ravel() - x.ravel()) < 1.15 * best and r.delta_method == method
        assert r.noise_std == pytest.approx(0.03, rel=0.15)


def test_tuned_weighs_each_sample_by_its_noise():
    op, spread = pylops.Identity(IMAGE.shape), np.where(MASK, 0.02, 0.2)
    y = IMAGE + noise_for(IMAGE, spread)
    tuned = pdlops.solve(op, y, TV, delta="tuned", noise_std=spread, tol=1e-3)
    assert norm((tuned.x - y) / spread) == pytest.approx(tuned.delta, rel=0.01)
    assert norm(tuned.x - IMAGE) < norm(
        pdlops.solve(op, y, TV, noise_std=spread, tol=1e-3).x - IMAGE
    )


def counting(hook):
    """Return BLUR with a function that is told the number of each product."""
    calls = []

    def product(x):
        calls.append(None)
        hook(len(calls))
        return BLUR @ x

    return pdlops.MatrixFree(product, product, IMAGE.shape), calls


def test_the_search_repeats_and_counts_its_products():
    op, calls = counting(lambda _: None)
    before, state = len(calls), np.random.get_state()[1].copy()  # noqa: NPY002
    first = pdlops.solve(op, Y, TV, delta="tuned", tol=1e-3)
    assert first.nmatvec == pytest.approx(len(calls) - before, abs=2)
    assert first.nmatvec < 10 * pdlops.solve(op, Y, TV, noise_std=0.03, tol=1e-3).nmatvec
    assert pdlops.solve(op, Y, TV, delta="tuned", tol=1e-3).delta == first.delta
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("solver", [pdlops.solve, pdlops.condat_vu])
def test_ctrl_c_returns_the_fit_so_far(solver, tmp_path):
    op, calls = counting(lambda count: count == 90 and signal.raise_signal(signal.SIGINT))
    with pytest.warns(pdlops.ConvergenceWarning, match="provisional"):
        r = solver(op, Y, TV, delta="auto", checkpoint=tmp_path / "run.npz")
    assert r.status == "interrupted" and len(calls) < 300
    assert norm(r.x - IMAGE) < norm(Y - IMAGE) and not list(tmp_path.iterdir())


def test_an_interrupt_inside_a_product_loses_nothing():
    def hook(count):
        if count == 90:
            raise KeyboardInterrupt

    with pytest.warns(pdlops.ConvergenceWarning, match="provisional"):
        r = pdlops.solve(counting(hook)[0], Y, TV, delta="tuned")
    assert r.status == "interrupted" and norm(r.x - IMAGE) < norm(Y - IMAGE)


def test_the_search_obeys_max_time():
    with pytest.warns(pdlops.ConvergenceWarning, match="max_time.*provisional"):
        r = pdlops.solve(BLUR, Y, TV, delta="tuned", max_time=1e-6)
    assert not r.converged and r.nmatvec < 150 and np.isfinite(r.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": "auto", "noise_std": 0.1}, "pass one of them"),
        ({"delta": "tuned", "fidelity": pdlops.L1()}, "pass one of them"),
        ({"delta": "tuned", "noise_std": 0.0}, "noise_std"),
        ({"delta": "best"}, '"auto" or "tuned"'),
    ],
)
def test_options_that_conflict(options, message):
    with pytest.raises(ValueError, match=message):
        pdlops.solve(BLUR, Y, TV, **options)


@pytest.mark.parametrize(("delta", "noise_std"), [("auto", None), ("tuned", None), ("tuned", 0.03)])
def test_a_resumed_run_has_the_same_delta_and_no_search(delta, noise_std, tmp_path):
    options = {"delta": delta, "noise_std": noise_std, "checkpoint": tmp_path / "run.npz"}
    first, second = (pdlops.condat_vu(BLUR, Y, TV, niter=niter, **options) for niter in (5, 10))
    assert (second.delta, second.noise_std) == (first.delta, first.noise_std)
    assert second.delta_method == first.delta_method and second.nmatvec < first.nmatvec / 2
    with pytest.raises(ValueError, match="another problem"):
        other = "auto" if delta == "tuned" else "tuned"
        pdlops.condat_vu(BLUR, Y, TV, delta=other, checkpoint=options["checkpoint"])


def test_a_missing_delta_is_noticed_early():
    op = pylops.Smoothing2D((5, 5), (60, 60))
    clean = op @ np.kron(IMAGE, np.ones((2, 2)))[:60, :60]
    with pytest.warns(pdlops.ConvergenceWarning, match=r'noise_std of 0.02.*"tuned"') as caught:
        r = pdlops.solve(op, clean + noise_for(clean, 0.02), pdlops.TV(op.dims) + pdlops.Box(0))
    assert len(caught) == 1 and r.niter < 250
