import cvxpy as cp
import numpy as np
import pytest
from oracle import REGULARIZERS, SIZE, distance, minimize, morozov, noisy_problem

import pdlops
from pdlops.functionals.geometries import Conjugate

A, Y, DELTA = noisy_problem(14)
L1_MODEL = REGULARIZERS["l1"][1]


def on_simplex(objective):
    return minimize(SIZE, lambda x: (objective(x), [x >= 0, cp.sum(x) == 1]))


@pytest.mark.parametrize("dual", [None, pdlops.Entropy()])
@pytest.mark.parametrize("primal", [None, pdlops.Entropy()])
def test_matrix_game(primal, dual):
    options = {"fidelity": pdlops.Max(), "geometry": primal, "dual_geometry": dual}
    r = pdlops.condat_vu(A, 0 * Y, pdlops.Simplex(), niter=4000, **options)
    value = on_simplex(lambda x: cp.max(A @ x))[1]
    assert (A @ r.x_avg).max() == pytest.approx(value, abs=5e-3)
    assert (A.T @ r.v_avg).min() == pytest.approx(value, abs=5e-3)
    if primal and dual:
        assert r.tau * r.sigma * abs(A).max() ** 2 == pytest.approx(0.99)


@pytest.mark.parametrize("geometry", [None, pdlops.Entropy()])
def test_least_squares_on_the_simplex(geometry):
    r = pdlops.condat_vu(
        A, Y / 6, pdlops.Simplex(), fidelity=pdlops.SquaredL2(), geometry=geometry, niter=5000
    )
    assert distance(r.x, on_simplex(lambda x: cp.sum_squares(A @ x - Y / 6))[0]) < 1e-4


def test_diagonal_metrics_are_a_change_of_variables():
    d, e = np.linspace(0.5, 4, SIZE), np.linspace(3, 0.2, 14)
    metrics = {"geometry": pdlops.DiagonalMetric(d), "dual_geometry": pdlops.DiagonalMetric(e)}
    r = pdlops.condat_vu(A, Y, pdlops.L1(), niter=50, **metrics)
    scaled = A / np.sqrt(np.outer(e, d))
    plain = pdlops.condat_vu(scaled, Y / np.sqrt(e), pdlops.L1(weights=d**-0.5), niter=50)
    assert distance(r.x * np.sqrt(d), plain.x) < 1e-8
    limit = pdlops.condat_vu(A, Y, pdlops.L1(), delta=DELTA, niter=5000, **metrics)
    assert distance(limit.x, morozov(A, Y, DELTA, L1_MODEL)[0]) < 1e-4


@pytest.mark.parametrize(
    ("functional", "model"),
    [(pdlops.L1(), cp.norm1), (Conjugate(pdlops.LinfBall(0.5)), lambda u: cp.norm1(u) / 2)],
)
def test_lp_step_solves_its_subproblem(functional, model):
    point, slope = np.random.default_rng(0).standard_normal((2, 5))
    mapped = np.sign(point) * abs(point) ** 0.5 * np.linalg.norm(point, 1.5) ** 0.5
    expected, _ = minimize(
        5, lambda u: (model(u) + slope @ u + (cp.pnorm(u, 1.5) ** 2 / 2 - mapped @ u) / 0.6, [])
    )
    step = pdlops.LpGeometry(1.5).mirror_step(functional)
    np.testing.assert_allclose(step(point, slope, 0.6), expected, atol=1e-4)


@pytest.mark.parametrize("p", [1.1, 1.5, 2])
def test_lp_modulus(p):
    geometry = pdlops.LpGeometry(p)
    for a, b in np.random.default_rng(0).standard_normal((200, 2, 3)):
        assert geometry.distance(a, b) >= (p - 1) / 2 * np.linalg.norm(a - b, p) ** 2 - 1e-12


def test_lp_pair_converges_under_its_step_condition():
    A, y, _ = noisy_problem(14, noise=0)
    pair = {"geometry": pdlops.LpGeometry(1.6), "dual_geometry": pdlops.LpGeometry(1.6)}
    r = pdlops.condat_vu(A, y, pdlops.L1(), niter=14_000, **pair)
    assert distance(r.x, morozov(A, y, 0, L1_MODEL)[0]) < 1e-4
    step = 0.61 / np.linalg.norm(A, 2)
    with pytest.raises(ValueError, match="steps are too large"):
        pdlops.condat_vu(A, y, pdlops.L1(), tau=step, sigma=step, **pair)


@pytest.mark.parametrize(
    ("reg", "options", "named"),
    [
        (pdlops.L1(), {"geometry": pdlops.Entropy()}, "Entropy has no step for L1"),
        (pdlops.Simplex(), {"geometry": pdlops.DiagonalMetric(2.0)}, "no step for Simplex"),
        (pdlops.Box(0, 1), {"geometry": pdlops.LpGeometry(1.5)}, "no step for Box"),
        (pdlops.L1(), {"dual_geometry": pdlops.Entropy()}, "conjugate of L2Ball"),
        (pdlops.L1(), {"dual_geometry": pdlops.LpGeometry(1.5), "delta": 1}, "of L2Ball"),
    ],
)
def test_pairs_without_a_step_are_refused_at_setup(reg, options, named):
    with pytest.raises(ValueError, match=named):
        pdlops.CondatVu(A).setup(Y, reg, **options)


def test_a_users_own_geometry():
    class Doubled(pdlops.Geometry):
        modulus = 2.0

        def mirror_step(self, functional):
            return lambda point, slope, size: functional.prox(point - size / 2 * slope, size / 2)

    own = pdlops.condat_vu(A, Y, pdlops.L1(), geometry=Doubled(), sigma=0.1, niter=50)
    plain = pdlops.condat_vu(A, Y, pdlops.L1(), sigma=0.1, niter=50)
    assert own.tau == pytest.approx(2 * plain.tau)
    assert distance(own.x, plain.x) < 1e-10
