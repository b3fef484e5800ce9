"""Bregman distances against their definitions, at single points and along runs."""

import tracemalloc

import numpy as np
import pylops
import pytest
from scipy.special import xlogy

import pdlops
from pdlops import theory

norm = np.linalg.norm


def bregman(function, a, b):
    """The definition, with the derivative along a - b taken numerically."""
    slope = (function(b + 1e-6 * (a - b)) - function(b - 1e-6 * (a - b))) / 2e-6
    return function(a) - function(b) - slope


def test_primal_distances(plant):
    case = plant(0, pdlops.L1(), smooth=pdlops.SquaredL2(weights=3.0))
    u, distances = case.like(case.x), theory.Distances(case.source)
    of_l1 = abs(u).sum() + (case.K.T @ case.v + 3 * case.x) @ u
    assert distances.D_R(u) == pytest.approx(of_l1)
    assert distances.D_RG(u) == pytest.approx(of_l1 + 1.5 * norm(u - case.x) ** 2)
    assert theory.Distances(plant(0, pdlops.Box(-1, 1)).source).D_R(u + 9) == np.inf


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-12])
def test_the_l1_distance_is_zero_along_the_solution_and_only_there(sparse, tol):
    K, x, _ = sparse
    source = theory.source_element(K, x, pdlops.L1(), tol=tol)
    distances = theory.Distances(source)
    assert distances.D_R(0 * x) == distances.D_RG(3 * x) == 0
    nudged = x + 1e-7 * np.eye(20)[0]
    assert distances.D_R(nudged) == pytest.approx(1e-7 * (1 - source.subgradient[0]), rel=1e-4)


@pytest.mark.parametrize(
    ("fidelity", "conjugate"),
    [
        (None, lambda v: 0.0),
        (pdlops.L2Ball(0.3), lambda v: 0.3 * norm(v)),
        (pdlops.LinfBall(0.3), lambda v: 0.3 * norm(v, 1)),
        (pdlops.L1Ball(0.3), lambda v: 0.3 * norm(v, np.inf)),
        (pdlops.SquaredL2(weights=4.0), lambda v: v @ v / 8),
    ],
)
def test_dual_distance(plant, fidelity, conjugate):
    case = plant(4, pdlops.L1())
    solver = pdlops.CondatVu(case.K)
    solver.setup(case.noisy()[0], case.reg, fidelity=fidelity)
    v = norm(case.v) * case.like(case.v)
    expected = bregman(conjugate, v, case.v)
    assert theory.Distances(case.source, solver).D_H(v) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("geometry", "phi"),
    [(None, lambda u: u @ u / 2), (pdlops.Entropy(), lambda u: xlogy(u, u).sum())],
)
def test_joint_distance(plant, geometry, phi):
    G = pdlops.SquaredGradient(6)
    case = plant(5, pdlops.Simplex(), smooth=G)
    solver = pdlops.CondatVu(case.K)
    solver.setup(case.noisy()[0], case.reg, smooth=G, geometry=geometry)
    steps = solver.result()

    def B(w):
        u, v = w[:6], w[6:]
        return phi(u) / steps.tau + v @ v / (2 * steps.sigma) - v @ case.K @ u - G(u)

    u, v = case.rng.dirichlet(np.ones(6)), norm(case.v) * case.like(case.v)
    expected = bregman(B, np.r_[case.x, case.v], np.r_[u, v])
    assert theory.Distances(case.source, solver).D_B(u, v) == pytest.approx(expected, rel=1e-6)


def test_records_match_separate_runs(sparse):
    K, x, source = sparse
    y, steps = K @ x + 0.05, [1, 2, 17, 60]
    as_callback, by_run = (theory.Recorder(source, steps=[*steps, 2, 500]) for _ in range(2))
    first = pdlops.condat_vu(K, y, pdlops.L1(), delta=0.2, niter=70, callbacks=[as_callback])
    solver = pdlops.CondatVu(K)
    solver.setup(y, pdlops.L1(), delta=0.2, niter=70)
    second, distances = by_run.run(solver), theory.Distances(source, solver)
    assert first.niter == second.niter == 70
    for row, step in enumerate(steps):
        r = pdlops.condat_vu(K, y, pdlops.L1(), delta=0.2, niter=step)
        expected = {"step": step}
        for ending, u, v in (("", r.x, r.v), ("_avg", r.x_avg, r.v_avg)):
            expected[f"D_R{ending}"] = expected[f"D_RG{ending}"] = distances.D_R(u)
            expected[f"D_H{ending}"] = distances.D_H(v)
            expected[f"D_B{ending}"] = distances.D_B(u, v)
            expected[f"x_error{ending}"] = norm(u - x)
            expected[f"v_error{ending}"] = norm(v - source.v)
        for recorder in (as_callback, by_run):
            recorded = {key: column[row] for key, column in recorder.history.items()}
            assert recorded == pytest.approx(expected)
    assert list(by_run.history["step"]) == steps


def test_a_stopping_rule_still_ends_the_run_and_a_new_run_starts_a_new_record(sparse):
    K, x, source = sparse
    y, rule = K @ x + 0.05, pdlops.Discrepancy(0.2)
    expected = pdlops.condat_vu(K, y, pdlops.L1(), stop=rule).niter
    recorder, solver = theory.Recorder(source, measures="D_R"), pdlops.CondatVu(K)
    for _ in range(2):
        solver.setup(y, pdlops.L1(), stop=rule)
        assert recorder.run(solver).status == "stopped"
        assert list(recorder.history["step"]) == list(range(1, expected + 1))


def test_solve_is_recorded_without_what_it_lacks(sparse):
    K, x, source = sparse
    recorder = theory.Recorder(source)
    result = pdlops.solve(K, K @ x + 0.05, pdlops.L1(), delta=0.2, callbacks=[recorder])
    assert list(recorder.history) == ["step", "D_R", "D_RG", "D_H", "x_error", "v_error"]
    assert recorder.history["x_error"][-1] == pytest.approx(norm(result.x - x))
    for measure, words in (("D_B", "only CondatVu"), ("D_R_avg", "keeps no averages")):
        with pytest.raises(ValueError, match=words):
            pdlops.solve(
                K, K @ x, pdlops.L1(), callbacks=[theory.Recorder(source, measures=[measure])]
            )


def test_no_iterate_is_kept():
    x = np.ones(5000)
    source = theory.source_element(pylops.Identity(x.size), x, pdlops.SquaredL2(), v0=-x)
    solver = pdlops.AcceleratedPDHG(pylops.Identity(x.size))
    solver.setup(x + 0.1, pdlops.SquaredL2(), niter=150)
    tracemalloc.start()
    try:
        theory.Recorder(source).run(solver)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * x.nbytes


def test_a_source_of_another_problem_is_refused(sparse):
    K, x, source = sparse
    for Op, reg, words in (
        (2 * K, pdlops.L1(), "another operator"),
        (K, pdlops.ElasticNet(0.1), "another objective"),
        (K[1:], pdlops.L1(), r"\(20, 14\), but the solver \(20, 13\)"),
    ):
        with pytest.raises(ValueError, match=words):
            pdlops.condat_vu(Op, Op @ x, reg, callbacks=[theory.Recorder(source)])


def test_bad_input(sparse):
    source = sparse[2]
    with pytest.raises(ValueError, match="choose from D_R"):
        theory.Recorder(source, measures=["bregman"])
    with pytest.raises(ValueError, match="A step in steps is 0"):
        theory.Recorder(source, steps=[0, 5])
    with pytest.raises(TypeError, match="result of theory"):
        theory.Distances(source.v)
    with pytest.raises(ValueError, match=r"Distances\(source, solver\)"):
        theory.Distances(source).D_H(source.v)
