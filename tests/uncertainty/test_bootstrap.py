"""The equivalent weight, and the spread against closed forms and true repeats."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import DIMS, distance, noisy_problem, tv
from scipy.ndimage import gaussian_filter1d
from scipy.special import kl_div

import pdlops
from pdlops.functionals.divergence import Counts, Divergence

A, Y, DELTA = noisy_problem(40)
STD = DELTA / np.sqrt(40)
LEVELS = STD * np.linspace(0.5, 2, 40)
RIDGE = pdlops.SquaredL2()


@pytest.mark.parametrize("noise", [{"delta": DELTA}, {"noise_std": LEVELS}])
def test_the_weight_poses_the_same_problem(noise):
    r = pdlops.solve(A, Y, pdlops.TV(DIMS), smooth=RIDGE, **noise)
    x = cp.Variable(24)
    misfit = cp.sum_squares((A @ x - Y) / noise.get("noise_std", 1.0)) / 2
    cp.Problem(cp.Minimize(misfit + r.weight * (tv(x, DIMS) + cp.sum_squares(x) / 2))).solve(
        cp.CLARABEL
    )
    assert distance(r.x, x.value) < 1e-4


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
def test_where_there_is_no_weight():
    assert pdlops.solve(A, Y, pdlops.L1(), fidelity=4 * RIDGE).weight == 0.25
    assert pdlops.solve(A[:9], Y[:9], pdlops.L1()).weight is None
    for options in ({"delta": 1e3}, {"delta": 1e-3}, {"fidelity": pdlops.LinfBall(1.0)}):
        assert pdlops.solve(A, Y, pdlops.L1(), **options).weight is None
    assert pdlops.condat_vu(A, Y, pdlops.L1(), delta=DELTA, niter=2).weight is None


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


@pytest.mark.parametrize(
    ("options", "std", "weights"),
    [
        ({"noise_std": STD}, STD, 1.0),
        ({"delta": 2 * DELTA}, 2 * STD, 1.0),
        ({"noise_std": LEVELS}, LEVELS, 1 / LEVELS),
        ({"delta": DELTA, "noise_std": LEVELS}, LEVELS, 1.0),
        ({"noise_std": STD, "valid": np.arange(40) > 9}, STD, 1.0 * (np.arange(40) > 9)),
    ],
)
def test_tikhonov_has_its_closed_form(options, std, weights):
    b = pdlops.bootstrap(A, Y, RIDGE, samples=50, **options)
    gain = np.linalg.solve(A.T * weights**2 @ A + b.result.weight * np.eye(24), A.T * weights**2)
    ratios = b.std / np.linalg.norm(gain * std, axis=1)
    assert rms(ratios) == pytest.approx(1, abs=0.08) and abs(ratios - 1).max() < 0.4
    assert_allclose(b.std, b.samples.std(axis=0, ddof=1))
    assert_allclose(b.x, gain @ Y, atol=1e-4)
    assert (b.count, b.unconverged) == (50, 0)


@pytest.mark.parametrize("std", [1e-5, 1e-1])
def test_faint_noise_is_not_lost_in_the_tolerance(std):
    shape = (56, 56)
    rng = np.random.default_rng(0)
    gains = (1 + rng.random(shape)).astype(complex)
    y = gains * (1 + 1j * rng.random(shape))
    b = pdlops.bootstrap(
        pylops.Diagonal(gains, dtype=complex), y, RIDGE, 4, noise_std=std, tol=1e-3
    )
    expected = std * abs(gains) / (abs(gains) ** 2 + b.result.weight)
    assert rms(b.std / expected) == pytest.approx(1, abs=0.05)
    with pytest.raises(TypeError, match="complex"):
        b.interval()


def test_total_variation_and_positivity_spread_as_true_repeats_do():
    shape, std, rng = (52, 52), 0.05, np.random.default_rng(0)
    Blur, reg = pylops.Smoothing2D((3, 3), shape), pdlops.TV(shape) + pdlops.Box(0)
    clean = Blur @ np.pad(np.ones((26, 26)), 13)
    y, *others = clean + std * rng.standard_normal((7, *shape))
    b = pdlops.bootstrap(Blur, y, reg, samples=12, noise_std=std, tol=1e-3)
    fidelity = (1 / b.result.weight) * RIDGE
    repeats = [pdlops.solve(Blur, other, reg, fidelity=fidelity, tol=1e-3).x for other in others]
    assert rms(b.std) == pytest.approx(rms(np.std(repeats, axis=0, ddof=1)), rel=0.4)
    low, high = b.interval(0.9)
    assert low.min() == 0 and (low <= b.x).all() and (b.x <= high).all()
    assert_allclose(high - b.x, 1.796 * b.std, rtol=1e-3, atol=1e-12)  # Student's table


@pytest.mark.parametrize("is_recorded", [True, False])
def test_coloured_noise_is_drawn_with_its_colour(is_recorded):
    shape, rng = (40, 64), np.random.default_rng(0)
    Op, reg = pylops.Identity(shape), pdlops.SquaredGradient(shape)
    noise, record, *others = gaussian_filter1d(0.3 * rng.standard_normal((8, *shape)), 1.5)
    clean = np.outer(np.sin(np.linspace(0, 3, 40)), np.sin(np.linspace(0, 6, 64)))
    b = pdlops.bootstrap(
        Op, clean + noise, reg, 12, delta="tuned", noise=record if is_recorded else None
    )
    # So smooth an x keeps only the lowest frequencies, where this noise is far above white noise.
    smoothing = {"fidelity": (1 / b.result.weight) * RIDGE}
    if is_recorded:
        smoothing = {"noise": record, "delta": "tuned"}
    repeats = [pdlops.solve(Op, clean + other, reg, tol=1e-3, **smoothing).x for other in others]
    assert rms(b.std) == pytest.approx(rms(np.std(repeats, axis=0, ddof=1)), rel=0.25)


def test_counts_are_drawn_from_poisson_at_the_same_weight():
    rng = np.random.default_rng(0)
    K, background = 5 * rng.random((30, 4)), 2.0
    y = rng.poisson(K @ [10.0, 5, 0, 20] + background)
    fidelity = pdlops.KLBall(25.0, background=background)
    b = pdlops.bootstrap(K, y, RIDGE + pdlops.Box(0), samples=50, fidelity=fidelity)
    # By the implicit function theorem, with the multiplier from the optimality condition.
    mean = K @ b.x + background
    multiplier = np.linalg.norm(b.x) / np.linalg.norm(K.T @ (1 - y / mean))
    fisher = K.T / mean @ K
    response = np.linalg.inv(fisher + np.eye(4) / multiplier)
    assert_allclose(b.std, np.sqrt(np.diag(response @ fisher @ response)), rtol=0.3)
    assert b.unconverged == 0 and "Poisson" in b.message


def test_the_penalty_for_counts_agrees_with_its_prox_and_conjugate():
    rng = np.random.default_rng(0)
    counts = 1.0 * rng.poisson(1.5, 30)
    f, x = Divergence(Counts(counts, 0.2), 3.0), 4 * rng.standard_normal(30)
    u = f.prox(x, 0.5)
    slope = (1 - 1e-12) * (x - u) / 0.5
    assert f(u) == pytest.approx(3 * kl_div(counts, u + counts + 0.2).sum())
    assert f(u) + f.conjugate(slope) == pytest.approx(slope @ u)


def test_another_fidelity_takes_its_noise_from_the_residual():
    y = np.random.default_rng(0).laplace(5, 1, 400)
    b = pdlops.bootstrap(np.ones((400, 1)), y, None, samples=40, fidelity=pdlops.L1())
    # The median of Laplace's noise has the deviation 1 / sqrt(m).
    assert b.std.item() == pytest.approx(0.05, rel=0.35) and "residual" in b.message


def test_another_array_library_gives_the_same_samples():
    xp = pytest.importorskip("array_api_strict")
    ours, theirs = (
        pdlops.bootstrap(put(A), put(Y), RIDGE + pdlops.Box(0), 3, noise_std=STD)
        for put in (np.asarray, xp.asarray)
    )
    assert distance(np.from_dlpack(theirs.interval()[1]), ours.interval()[1]) < 0.05
    assert theirs.samples.shape == (3, 24)


def test_the_seed_alone_decides():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        pdlops.bootstrap(A, Y, pdlops.L1(), 4, seed, noise_std=STD, keep_samples=keep)
        for seed, keep in ((1, True), (1, False), (2, True))
    )
    assert_array_equal(first.std, again.std)
    assert again.samples is None and not np.allclose(first.samples, other.samples)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_memory_does_not_grow_without_the_samples():
    y = np.random.default_rng(0).random(20_000)

    def peak(samples):
        tracemalloc.start()
        pdlops.bootstrap(
            pylops.Identity(y.size), y, pdlops.L1(), samples, noise_std=0.1, keep_samples=False
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40) < peak(4) + 10 * y.nbytes


def test_ctrl_c_keeps_the_samples_that_are_done(pressing):
    def run(press_at):
        Op = pressing(A, press_at)
        return pdlops.bootstrap(Op, Y, pdlops.L1(), samples=20, noise_std=STD), Op.matvec_count

    whole, count = run(None)
    with pytest.warns(pdlops.ConvergenceWarning, match="Interrupted before all 20"):
        cut, _ = run(3 * count // 4)
    assert 2 < cut.count < 20
    assert_array_equal(cut.samples, whole.samples[: cut.count])
    assert_allclose(cut.std, cut.samples.std(axis=0, ddof=1), atol=1e-12)


def test_failures_are_told():
    with pytest.warns(pdlops.ConvergenceWarning) as said:
        b = pdlops.bootstrap(A, Y, pdlops.TV(DIMS), samples=3, delta=DELTA, niter=1)
    assert b.unconverged == b.count == 3 and "3 solves did not" in str(said[-1].message)
    with pytest.warns(pdlops.ConvergenceWarning):
        b = pdlops.bootstrap(A, Y, pdlops.TV(DIMS), delta=DELTA, max_time=1e-9)
    assert b.samples.shape == (0, 24) and np.isnan(b.std).all() and "max_time" in b.message
    with pytest.warns(pdlops.ConvergenceWarning), pytest.raises(ValueError, match="no solution"):
        pdlops.bootstrap(A, Y, RIDGE, delta=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "told of none"),
        ({"noise_std": STD, "samples": 1}, "samples"),
        ({"noise_std": STD, "seed": -1}, "seed"),
        ({"delta": DELTA, "noise_std": -1.0}, "noise_std"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        pdlops.bootstrap(A, Y, RIDGE, **options)
