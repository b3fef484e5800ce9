"""The bounds against literal transcriptions of the theorems, and where those need care."""

import math
from dataclasses import replace

import numpy as np
import pytest

import pdlops
from pdlops import theory

ERGODIC = theory.CondatVuBounds(distance=37.0, nu=0.6, delta=0.003, C=2.0)
FAST = theory.AcceleratedBounds(distance=37.0, tau=0.2, beta=0.4, gamma=3.0, delta=3e-4, C=2.0)
N = np.arange(1, 60_001)  # reaches well into the range where series replace the sums


def test_hilbert_and_entropic():
    D, nu, delta, C = 37.0, 0.6, 0.003, 2.0
    hilbert = D / N + C**2 / nu * delta**2 * (N + 1) + C * delta * math.sqrt(2 * D / nu)
    entropic = D / N + 2 * C**2 / nu * delta**2 * N + 2 * C * math.sqrt(D / nu) * delta
    np.testing.assert_allclose(ERGODIC.hilbert(N), hilbert, rtol=1e-13)
    np.testing.assert_allclose(ERGODIC.entropic(N), entropic, rtol=1e-13)


@pytest.mark.parametrize("p", [1.1, 1.5, 2, 3, 6.5])
def test_banach(p):
    D, nu, delta, C, q = 37.0, 0.6, 0.003, 2.0, p / (p - 1)
    middle = C**p * delta**p * q ** (p / q) / nu ** (p / q) * np.cumsum(N ** (p / q))
    expected = (D + middle + C * delta * N * (p * q / nu * D) ** (1 / q)) / N
    np.testing.assert_allclose(ERGODIC.banach(p)(N), expected, rtol=1e-11)


@pytest.mark.parametrize("gamma", [1e-7, 3.0, 1e6])
def test_accelerated(gamma):
    bounds = replace(FAST, gamma=gamma)
    A, beta, delta, C = 37.0 / 0.2, 0.4, 3e-4, 2.0
    taus = [0.2]
    for _ in N:
        taus.append(taus[-1] / math.sqrt(1 + 2 * gamma * taus[-1]))
    before, now = np.array(taus[:-1]), np.array(taus[1:])
    dual = 2 * C * delta * beta * np.cumsum(1 / before) + math.sqrt(beta * A)
    primal = now**2 * (A + 2 * C * delta * np.cumsum(dual / before))
    estimate = (
        A
        + C * gamma * math.sqrt(beta * A) * delta * N**2.0
        + C**2 * beta * gamma**2 * delta**2 * N**4.0 / 2
    ) / (gamma * N) ** 2
    np.testing.assert_allclose(bounds.dual(N), dual, rtol=1e-8)
    np.testing.assert_allclose(bounds.primal(N), primal, rtol=1e-8)
    np.testing.assert_allclose(bounds.asymptotic(N), estimate, rtol=1e-12)


def test_the_estimate_is_the_limit_of_the_primal_bound():
    assert FAST.asymptotic(10**9) == pytest.approx(FAST.primal(10**9), rel=1e-6)


@pytest.mark.parametrize("delta", [10.0, 0.03, 1e-4])
def test_best_n_is_the_minimizer(delta):
    ergodic, fast = replace(ERGODIC, delta=delta), replace(FAST, delta=delta)
    bounds = [ergodic.hilbert, ergodic.entropic, ergodic.banach(2), ergodic.banach(3)]
    for bound in [*bounds, fast.dual, fast.primal, fast.asymptotic]:
        assert bound.best_n == N[bound(N).argmin()] < N[-1]


def test_best_n_for_little_or_no_noise():
    assert replace(ERGODIC, delta=1e-12).hilbert.best_n == pytest.approx(
        math.sqrt(37 * 0.6) / 2e-12, rel=1e-6
    )
    indices = [replace(FAST, delta=delta).primal.best_n for delta in (1e-12, 1e-16)]
    assert indices[1] / indices[0] == pytest.approx(100, rel=1e-3)
    exact, fast = replace(ERGODIC, delta=0.0), replace(FAST, delta=0.0)
    for bound in (exact.hilbert, exact.banach(30), fast.primal, fast.asymptotic):
        assert bound.best_n == math.inf
    assert fast.dual.best_n == 1


@pytest.mark.parametrize(("radius", "C"), [(0.0, 1), (0.5, 2)])
def test_constants_from_a_solver(plant, radius, C):
    case = plant(1, pdlops.ElasticNet(3.0), smooth=pdlops.SquaredL2(weights=0.5))
    K, x, v = case.K, case.x, case.v
    y, norm = K @ x + 0.5 * np.eye(len(K))[0], np.linalg.norm(K, 2)
    sigma, tau = 1 / norm**2, 0.4
    solver = pdlops.CondatVu(K)
    solver.setup(y, case.reg, smooth=case.smooth, delta=radius, tau=tau, sigma=sigma)
    bounds = theory.CondatVuBounds.of(solver, case.source)
    distance = x @ x / (2 * tau) + v @ v / (2 * sigma) - v @ K @ x - 0.25 * x @ x
    expected = distance, 1 / sigma - tau * norm**2 / (1 - 0.5 * tau), 0.5, C
    assert (bounds.distance, bounds.nu, bounds.delta, bounds.C) == pytest.approx(expected)

    solver = pdlops.AcceleratedPDHG(K)
    solver.setup(y, case.reg + case.smooth, delta=radius, tau=tau, sigma=sigma)
    fast = theory.AcceleratedBounds.of(solver, case.source)
    expected = v @ v / sigma + x @ x / tau, sigma * tau / (1 - tau), 3.5, 0.5, C
    assert (fast.distance, fast.beta, fast.gamma, fast.delta, fast.C) == pytest.approx(expected)


def test_errors_can_exceed_the_asymptotic_estimate():
    """A counterexample to reading the acceleration theorem's estimate as a bound."""
    K, reg = np.array([[1.0]]), pdlops.SquaredL2()
    source = theory.source_element(K, [1.0], reg, v0=[-1.0])
    solver = pdlops.AcceleratedPDHG(K)
    solver.setup([1.0], reg, tau=100.0, sigma=0.009, niter=3)
    bounds = theory.AcceleratedBounds.of(solver, source)
    recorder = theory.Recorder(source, measures=["x_error"])
    recorder.run(solver)
    error = recorder.history["x_error"][-1] ** 2
    assert 2.8 * bounds.asymptotic(3) < error <= bounds.primal(3)


def test_errors_can_exceed_the_entropic_bound_as_printed():
    """A counterexample, with C for the open constant: the last term needs its factor delta."""
    K, reg, n = np.array([[1e6, -1e6]]), pdlops.Simplex(), 98
    source = theory.source_element(K, [1.0, 0.0], reg, v0=[-2e-7])
    solver = pdlops.CondatVu(K)
    options = {"tau": 1.0, "sigma": 1e-15, "x0": [1e-6, 1 - 1e-6], "niter": n}
    solver.setup([8e5], reg, geometry=pdlops.Entropy(), **options)
    bounds = theory.CondatVuBounds.of(solver, source)
    recorder = theory.Recorder(source, measures=["D_R_avg"], steps=[n])
    recorder.run(solver)
    D, nu = bounds.distance, bounds.nu
    printed = D / n + 2 / nu * bounds.delta**2 * n + 2 * math.sqrt(D / nu)
    assert printed < recorder.history["D_R_avg"][0] <= bounds.entropic(n)


def test_the_entropic_bound_does_not_depend_on_units(plant):
    """It would without the factor delta that the paper's last term lacks."""
    case, values = plant(2, pdlops.Simplex()), []
    y, delta = case.noisy()
    for unit in (1.0, 1e4):
        source = theory.source_element(unit * case.K, case.x, case.reg, v0=case.v / unit)
        solver = pdlops.CondatVu(unit * case.K)
        solver.setup(unit * y, case.reg, delta=unit * delta, geometry=pdlops.Entropy())
        values.append(theory.CondatVuBounds.of(solver, source).entropic([1, 10, 1000]))
    np.testing.assert_allclose(*values, rtol=1e-9)


@pytest.mark.parametrize("p", [1.2, 1.6])
def test_lp_geometry_is_convex_of_power_two_and_no_lower(p):
    geometry, rng = pdlops.LpGeometry(p), np.random.default_rng(0)
    for a, b in rng.standard_normal((50, 2, 4)):
        assert geometry.distance(a, b) >= (p - 1) / 2 * np.linalg.norm(a - b, p) ** 2
    moduli = [geometry.distance(a + t * b, a) / t**p for t in (1e-3, 1e-5)]
    assert moduli[1] / moduli[0] == pytest.approx(0.01 ** (2 - p), rel=0.02)


def test_shapes():
    assert isinstance(ERGODIC.hilbert(5), float)
    assert FAST.primal([[1, 2], [3, 10**7]]).shape == (2, 2)
    assert ERGODIC.banach(3)([]).shape == FAST.dual([]).shape == (0,)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ERGODIC.hilbert(0), "from 1 on"),
        (lambda: FAST.primal([1, 2.5]), "2.5"),
        (lambda: FAST.primal(math.inf), "whole numbers"),
        (lambda: ERGODIC.banach(1), "above 1"),
        (lambda: replace(ERGODIC, nu=0), "nu is 0"),
        (lambda: replace(FAST, delta=-1), "delta is -1"),
    ],
)
def test_bad_numbers(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_runs_that_the_theorems_do_not_cover(sparse):
    K, x, source = sparse
    solver = pdlops.CondatVu(K)
    with pytest.raises(TypeError, match=r"call solver\.setup"):
        theory.CondatVuBounds.of(solver, source)
    solver.step(solver.setup(K @ x, pdlops.L1()))
    with pytest.raises(ValueError, match="has taken 1 steps"):
        theory.CondatVuBounds.of(solver, source)
    with pytest.raises(TypeError, match=r"for pdlops\.AcceleratedPDHG"):
        theory.AcceleratedBounds.of(solver, source)
    solver.setup(K @ x, pdlops.L1(), fidelity=1e-6 * pdlops.L1())
    with pytest.raises(ValueError, match="infinite at the source element"):
        theory.CondatVuBounds.of(solver, source)
    flat = theory.source_element(K, np.ones(20), pdlops.TV(20))
    solver.setup(K @ x, pdlops.TV(20))
    with pytest.raises(ValueError, match="split off"):
        theory.CondatVuBounds.of(solver, flat)
