"""Each model against the matrices, and each method that `solve` picks against CVXPY."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from oracle import difference_matrices, distance, gaussian, morozov, tv
from scipy.ndimage import gaussian_filter

import pdlops
from pdlops.solvers import dense
from pdlops.solvers.certificate import Certificate
from pdlops.solvers.methods.costs import is_too_slow
from pdlops.solvers.methods.pdhg import restarts, step_weights
from pdlops.solvers.methods.plan import plan
from pdlops.solvers.normal_operator.preconditioner import metric_for
from pdlops.solvers.options import Options
from pdlops.solvers.problem.build import build_problem

DIMS = (12, 14)
SIZE = 168
RNG = np.random.default_rng(0)
TRUTH = 1.0 * (np.indices(DIMS).sum(axis=0) > 12)


def blur(mode):
    def apply(x):
        return gaussian_filter(x, 1.0, mode=mode)

    return pdlops.MatrixFree(apply, apply, DIMS)


def opaque(A):
    return pdlops.MatrixFree(
        lambda x: A @ x.ravel(), lambda v: (A.conj().T @ v).reshape(DIMS), DIMS, dtype=A.dtype
    )


TIMES = np.linspace(0, 1, SIZE)
OPERATORS = {
    "mirrored blur": (blur("reflect"), "DCT basis"),
    "periodic blur": (blur("wrap"), "FFT basis"),
    "blur with zero edges": (blur("constant"), "DCT basis"),
    "gains": (pylops.Diagonal(np.exp(RNG.standard_normal(DIMS))), "diagonal"),
    "scaled rows": (
        opaque(np.logspace(-2, 2, 400)[:, None] * gaussian(RNG, (400, SIZE))),
        "scaled rows",
    ),
    "smooth kernel": (opaque(1 / (0.1 + (TIMES[:90, None] - TIMES) ** 2)), "of rank"),
    "complex smooth kernel": (opaque(np.exp(9j * TIMES[:90, None] * TIMES)), "of rank"),
    "matrix along an axis": (
        pylops.MatrixMult(RNG.random((9, 12)), otherdims=(14,)),
        "eigenvectors",
    ),
}


def matrix_of(Op):
    return np.array([Op.matvec(column) for column in np.eye(SIZE, dtype=Op.dtype)]).T


def data_for(Op, level=0.02):
    clean = Op.matvec(TRUTH.ravel().astype(Op.dtype))
    noise = gaussian(np.random.default_rng(1), clean.shape, np.iscomplexobj(clean))
    delta = level * np.linalg.norm(clean)
    return clean + delta * noise / np.linalg.norm(noise), delta


@pytest.mark.parametrize("name", OPERATORS)
def test_the_chosen_model_leads_to_cvxpys_minimum(name):
    (Op, words), reg = OPERATORS[name], pdlops.TV(DIMS)
    y, delta = data_for(Op)
    r = pdlops.RestartedPDHG(Op).solve(y, reg, delta=delta, tol=1e-4, niter=4000)
    assert words in r.method
    best = morozov(matrix_of(Op), y, delta, lambda x: (tv(x, DIMS), []))[1]
    assert reg(r.x) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_inverse_undoes_the_models_sum(name):
    Op = OPERATORS[name][0]
    metric = metric_for(build_problem(Op, data_for(Op)[0], pdlops.TV(DIMS), Options()))
    g = gaussian(np.random.default_rng(2), DIMS, np.dtype(Op.dtype).kind == "c")
    weights = metric.gains.filled([3 / metric.gains.data**2, 0.5, 0.1])
    x = metric.inverse(weights).apply(g)
    assert np.dot([*weights], [*metric.squares(x)]) == pytest.approx(np.vdot(x, g).real, rel=1e-5)


def test_an_exact_model_is_the_matrix():
    Op = blur("reflect")
    metric = metric_for(build_problem(Op, TRUTH, pdlops.TV(DIMS), Options()))
    K, x = matrix_of(Op), RNG.standard_normal(SIZE)
    slopes = sum(np.sum((D @ x) ** 2) for D in difference_matrices(DIMS))
    assert metric.is_bound
    assert [*metric.squares(x.reshape(DIMS))] == pytest.approx(
        [np.sum((K @ x) ** 2), slopes, x @ x]
    )


@pytest.mark.parametrize("name", ["mirrored blur", "blur with zero edges", "smooth kernel"])
def test_a_preconditioned_run_resumes_bit_for_bit_and_keeps_its_box(name, tmp_path):
    Op = OPERATORS[name][0]
    y, delta = data_for(Op)

    def run(niter, path=None):
        with pytest.warns(pdlops.ConvergenceWarning):
            return pdlops.solve(
                Op,
                y,
                pdlops.TV(DIMS) + pdlops.Box(0, 0.95),
                delta=2 * delta,
                tol=1e-13,
                niter=niter,
                checkpoint=path,
            )

    for niter in (3, 22, 41):
        resumed, whole = run(niter, tmp_path / "run.npz"), run(niter)
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert 0 <= whole.x.min() <= whole.x.max() <= 0.95
        assert whole.residual == pytest.approx(np.linalg.norm(Op.matvec(whole.x.ravel()) - y))


def test_precondition_false_takes_the_plain_step():
    y, delta = data_for(blur("reflect"))
    options = {"delta": delta, "tol": 1e-2, "precondition": False}
    assert pdlops.solve(blur("reflect"), y, pdlops.TV(DIMS), **options).method == "restarted PDHG"


@pytest.mark.parametrize("spread", [1, 1e12])
def test_normal_solver_against_the_pseudo_inverse(spread):
    A, scales = RNG.standard_normal((5, 8)), np.geomspace(1, spread, 8)
    solver, b = dense.NormalSolver([A[:2] * scales, A[2:] * scales]), A.T @ RNG.standard_normal(5)
    assert distance(A @ (scales * solver(scales * b)), np.linalg.pinv(A.T) @ b) < 1e-8
    assert solver.null_space().shape == (8, 3)


def test_only_small_problems_have_a_dense_fallback():
    def patience(size):
        problem = build_problem(pylops.Identity(size), np.ones(size), pdlops.TV(size), Options())
        return plan(problem, 1e-6).begin(*problem.start(None, None)).patience

    assert patience(2500) < patience(2501) == np.inf


def test_a_cycle_ends_when_the_move_has_halved_or_it_has_had_its_share():
    def cycle_length(anchored, decay, steps):
        schedule = restarts.Schedule(anchored)
        while k := schedule.advance():
            if schedule.restarts(steps, lambda k=k: decay**k):
                return k

    assert cycle_length(True, 0.5, 24) == 2
    assert cycle_length(False, 0.5, 24) == 4
    assert cycle_length(False, 0.5, 1000) == 150


def test_a_run_gives_up_only_if_its_pace_is_too_slow():
    def checks(rate):
        return [[step, 0.0, rate**step, 0.0] for step in range(10, 101, 10)]

    assert is_too_slow(checks(0.99), 0, 1e-6, patience=300)
    assert not is_too_slow(checks(0.95), 0, 1e-6, patience=300)
    assert not is_too_slow(checks(0.99), 0, 1e-6, patience=np.inf)


def test_weights_move_halfway_to_the_ratio_of_the_distances():
    balanced = Certificate(0.0, 0.2, 0.1, False, (0.1, 0.1))
    assert step_weights.ANCHORED.rebalanced(
        [1.0, 2.0], [4.0, 1.0], [1.0, 2.0], balanced
    ) == pytest.approx([2, 1])


def test_tikhonov_against_its_closed_form():
    A = np.tril(np.ones((300, 300))) / 300
    y = A @ np.sin(np.arange(300) / 40) + 1e-3 * RNG.standard_normal(300)
    for reg, L in (
        (pdlops.SquaredL2(), np.eye(300)),
        (pdlops.SquaredGradient(300), *difference_matrices((300,))),
    ):
        expected = np.linalg.solve(1e4 * A.T @ A + L.T @ L, 1e4 * A.T @ y)
        for options in (
            {"fidelity": 1e4 * pdlops.SquaredL2()},
            {"delta": np.linalg.norm(A @ expected - y)},
        ):
            r = pdlops.solve(1 * pylops.MatrixMult(A), y, reg, **options)
            assert r.method == "a Krylov subspace method"
            assert distance(r.x, expected) < 1e-4


def test_l1_with_momentum_against_cvxpy():
    A = np.exp(-(((np.arange(300)[:, None] - np.arange(300)) / 2.0) ** 2))
    y = A[:, [40, 43, 150, 220]] @ [1, 0.7, -1, 0.5] + 0.01 * RNG.standard_normal(300)
    r = pdlops.solve(1 * pylops.MatrixMult(A), y, pdlops.L1(), delta=0.17, precondition=False)
    assert (r.method, r.gap_is_bound) == ("soft thresholding", True)
    assert abs(r.x).sum() == pytest.approx(
        morozov(A, y, 0.17, lambda x: (cp.norm1(x), []))[1], rel=1e-5
    )


@pytest.mark.parametrize("precondition", [True, False])
def test_several_unknowns_are_certified_without_the_matrices(precondition):
    Op, y = blur("reflect"), data_for(blur("reflect"))[0] + 2 * (np.arange(SIZE) % 41 == 3)
    operators = {"image": Op, "spikes": 1e3 * pylops.Identity(DIMS)}
    regs = {"image": pdlops.TV(DIMS), "spikes": 2e3 * pdlops.L1()}
    options = {"delta": 0.2, "tol": 1e-4, "precondition": precondition, "niter": 5000}
    r = pdlops.RestartedPDHG(operators).solve(y, regs, **options)
    assert "each unknown" in r.method

    def model(x):
        return tv(x[:SIZE], DIMS) + 2 * cp.norm1(x[SIZE:]), []

    best = morozov(np.hstack([matrix_of(Op), np.eye(SIZE)]), y, 0.2, model)[1]
    assert sum(regs[key](r.parts[key]) for key in regs) == pytest.approx(best, rel=1e-3)
