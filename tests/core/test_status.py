"""What `solve` says when a problem is degenerate, infeasible or too hard."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from oracle import DIMS, FRAME, REGULARIZERS, SIZE, distance, minimize, morozov, noisy_problem
from scipy.ndimage import gaussian_filter

import pdlops

A, Y, DELTA = noisy_problem(14)
TALL, Z, TALL_DELTA = noisy_problem(40)
NORMS = [pdlops.L1(), pdlops.TV(DIMS), pdlops.L1() @ FRAME, pdlops.SquaredGradient(DIMS)]
START = np.random.default_rng(0).standard_normal(SIZE)


@pytest.mark.parametrize("x0", [None, START])
@pytest.mark.parametrize(("y", "delta"), [(Y, np.linalg.norm(Y)), (Y, 100), (0 * Y, 0), (0 * Y, 1)])
@pytest.mark.parametrize("reg", NORMS)
def test_data_within_the_noise(reg, y, delta, x0):
    r = pdlops.solve(A, y, reg, delta=delta, x0=x0, niter=3000)
    assert r.converged
    assert reg(r.x) < 1e-8
    assert np.linalg.norm(A @ r.x - y) <= delta * (1 + 1e-6) + 1e-4 * (not delta)


def test_constraints_alone_give_a_feasible_point():
    r = pdlops.solve(A, Y, pdlops.Box(0, 1), delta=DELTA)
    assert r.converged
    assert 0 <= r.x.min() <= r.x.max() <= 1
    assert np.linalg.norm(A @ r.x - Y) <= DELTA * (1 + 1e-6)


def test_a_very_wide_box_does_not_hold_up_the_certificate():
    r = pdlops.solve(A, Y, pdlops.L1() + pdlops.Box(-1e15, 1e15), delta=DELTA, niter=1000)
    assert distance(r.x, pdlops.solve(A, Y, pdlops.L1(), delta=DELTA).x) < 1e-4


DOMAINS = {
    "l1": (pdlops.L1(), lambda x: []),
    "tv": (pdlops.TV(DIMS), lambda x: []),
    "box": (pdlops.TV(DIMS) + pdlops.Box(0, 0.8), lambda x: [x >= 0, x <= 0.8]),
    "nonnegative": (pdlops.L1() + pdlops.Box(0), lambda x: [x >= 0]),
    "simplex": (pdlops.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
}


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("share", [0, 0.5, 0.999])
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("name", DOMAINS)
def test_infeasible_delta_ends_soon_with_the_smallest_residual(name, opaque, share, scale):
    reg, domain = DOMAINS[name]
    floor = scale * minimize(SIZE, lambda x: (cp.norm2(TALL @ x - Z), domain(x)))[1]
    op = scale * (pylops.MatrixMult(TALL) if opaque else TALL)
    with pytest.warns(pdlops.ConvergenceWarning, match="smallest misfit.*Raise delta"):
        r = pdlops.solve(op, scale * Z, reg, delta=share * floor)
    assert (r.status, r.converged) == ("infeasible", False)
    assert r.niter < 1000
    assert r.residual == pytest.approx(floor, rel=1e-4)
    assert r.residual == pytest.approx(scale * np.linalg.norm(TALL @ r.x - Z))


@pytest.mark.parametrize(
    ("op", "y", "reg", "options"),
    [
        (0 * A, Y, pdlops.L1(), {"delta": DELTA}),
        (np.vstack([A, A]), np.concatenate([Y, -Y]), pdlops.L1(), {"delta": DELTA}),
        (TALL, Z, pdlops.L1(), {"noise_std": np.linspace(0.01, 0.03, 40)}),
        (TALL, Z, pdlops.L1(), {"fidelity": pdlops.LinfBall(0.01)}),
        (A, Y, pdlops.Simplex() + pdlops.Box(0.5, 1), {"delta": 100}),
    ],
)
def test_other_infeasible_problems(op, y, reg, options):
    # A run may first warn that the data contradict the stated noise.
    with pytest.warns(pdlops.ConvergenceWarning) as caught:
        assert pdlops.solve(op, y, reg, niter=1000, **options).status == "infeasible"
    assert "No x meets" in str(caught[-1].message)


@pytest.mark.parametrize("reg", [pdlops.SquaredL2(), pdlops.ElasticNet(1), pdlops.L1()])
@pytest.mark.parametrize(
    ("small", "dtype"), [(2e-3, "f8"), (1e-4, "f8"), (1e-8, "f8"), (1e-3, "f4"), (1e-5, "f4")]
)
def test_an_ill_conditioned_pair_is_solved(small, dtype, reg):
    r = pdlops.solve(np.diag([1, small]).astype(dtype), np.ones(2, dtype), reg, delta=0.1)
    assert r.converged
    assert r.gap_is_bound
    assert r.x == pytest.approx([1, 0.9 / small], rel=2e-3)


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
@pytest.mark.parametrize("small", [2e-3, 1e-4, 1e-8])
def test_plain_steps_solve_it_or_say_that_they_have_not(small):
    options = {"delta": 0.1, "niter": 1000, "precondition": False}
    r = pdlops.solve(np.diag([1, small]), [1, 1], pdlops.SquaredL2(), **options)
    solved = r.x[1] * small == pytest.approx(0.9, rel=1e-5)
    assert r.converged == (solved and r.status != "max_iterations")
    assert r.status != "infeasible"
    assert solved or not r.gap <= 1e-6 or r.residual > 0.1 * (1 + 1e-6)


def test_an_unbounded_problem_is_named():
    with pytest.warns(pdlops.ConvergenceWarning, match="unbounded.*Add a regularizer"):
        r = pdlops.solve(np.eye(3), np.zeros(3), None, fidelity=pdlops.Max(), niter=5000)
    assert (r.status, r.niter < 500) == ("unbounded", True)
    far = pdlops.solve(np.eye(3), np.zeros(3), 1e-9 * pdlops.SquaredL2(), fidelity=pdlops.Max())
    assert far.x == pytest.approx(np.full(3, -1e9 / 3), rel=1e-3)


def test_an_operator_singular_to_rounding_is_not_called_infeasible():
    t = np.linspace(0, 1, 40)
    K, y = np.exp(-((t[:, None] - t) ** 2)), np.random.default_rng(0).standard_normal(40)
    with pytest.warns(pdlops.ConvergenceWarning, match="cannot be decided in this precision"):
        assert pdlops.solve(K, y, pdlops.TV(40), delta=1.0, niter=3000).status == "max_iterations"


@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_a_converged_runs_estimated_gap_covers_its_error(tol, precondition):
    best = morozov(A, Y, DELTA, REGULARIZERS["tv2"][1])[1]
    r = pdlops.solve(A, Y, pdlops.TV(DIMS), delta=DELTA, tol=tol, precondition=precondition)
    assert r.converged
    assert not r.gap_is_bound
    assert abs(best / pdlops.TV(DIMS)(r.x) - 1) < 10 * r.gap


def test_a_fidelity_of_ones_own_may_end_on_its_kink():
    class Pinball(pdlops.Functional):
        def __call__(self, x):
            return float(np.maximum(x, -3 * x).sum())

        def prox(self, x, tau):
            return x - np.clip(x, -3 * tau, tau)

    K, y = np.tril(np.ones((30, 30))), np.cumsum(START[:1].repeat(30) * np.sin(np.arange(30)))
    r = pdlops.solve(K, y, 0.1 * pdlops.L1(), fidelity=Pinball(), niter=3000)
    assert distance(r.x, np.diff(y, prepend=0)) < 1e-5


def test_running_out_of_steps_warns_and_returns_the_best_point():
    with pytest.warns(pdlops.ConvergenceWarning, match="Raise niter") as caught:
        r = pdlops.solve(A, Y, pdlops.TV(DIMS), delta=DELTA, niter=30)
    assert caught[0].filename == __file__
    assert (r.status, r.niter) == ("max_iterations", 30)
    errors = np.max([r.history[key] for key in ("infeasibility", "gap", "optimality")], axis=0)
    assert r.chosen_iter == r.history["checked_at"][errors.argmin()]
    assert r.residual == pytest.approx(np.linalg.norm(A @ r.x - Y))
    assert pdlops.solve(A, Y, pdlops.TV(DIMS), delta=DELTA, x0=r.x, v0=r).converged


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-10])
@pytest.mark.parametrize("seed", range(5))
def test_converged_means_that_an_independent_gap_is_within_tol(seed, tol):
    A, y, delta = noisy_problem(14, seed=seed, noise=10.0 ** -(1 + seed / 2))
    for r in (
        pdlops.RestartedPDHG(A).solve(y, pdlops.L1(), delta=delta, tol=tol),
        pdlops.solve(1 * pylops.MatrixMult(A), y, pdlops.L1(), delta=delta, tol=tol),
        pdlops.solve(A, y, pdlops.L1(), delta=delta, tol=tol),
    ):
        v = r.v / max(1, abs(A.T @ r.v).max())
        assert abs(r.x).sum() * (1 - 1.01 * tol) <= -v @ y - delta * np.linalg.norm(v)
        assert np.linalg.norm(A @ r.x - y) <= delta * (1 + 1.01 * tol)


def test_tv_deblurring_is_within_a_thousandth_in_a_thousand_steps():
    rows, columns = np.mgrid[:128, :128] / 128
    image = 0.2 + 0.6 * (np.hypot(rows - 0.4, columns - 0.4) < 0.25) + 0.2 * (rows > columns + 0.3)

    def blur(x):
        return gaussian_filter(x.reshape(128, 128), 1.5, mode="constant").ravel()

    noise = 0.01 * np.random.default_rng(0).standard_normal(128**2)
    solver = pdlops.RestartedPDHG(pylops.FunctionOperator(blur, blur, 128**2))
    x = solver.setup(
        blur(image) + noise, pdlops.TV((128, 128)), delta=np.linalg.norm(noise), tol=1e-5
    )
    x = solver.run(x, 1000)
    early = solver.result().x
    solver.run(x)
    assert solver.result().converged
    assert distance(early, solver.result().x) < 1e-3
