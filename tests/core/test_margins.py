"""The certificate, the proof of infeasibility and the search, where a slip would first show."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from sweep.large import slopes

import pdlops
from pdlops.solvers.certificate import Candidate, Certifier, farkas
from pdlops.solvers.certificate.least_misfit import LeastSquares
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice import risk
from pdlops.solvers.problem.build import build_problem

RNG = np.random.default_rng(0)
N = 200


def posed(K, y, reg, fidelity):
    return build_problem(K, y, reg, Options(fidelity=fidelity))


@pytest.mark.parametrize(("factor", "is_proven"), [(1 + 1e-11, False), (1 - 1e-6, True)])
def test_a_ball_that_is_reached_to_rounding_is_not_proven_empty(factor, is_proven):
    # The offset makes the rounding of K x - y far larger than the room that the ball leaves.
    frames = 1e5 + RNG.standard_normal((2, N))
    least = norm(frames[0] - frames[1]) / 2**0.5
    K = sp.vstack([sp.eye_array(N)] * 2)
    problem = posed(K, frames.ravel(), pdlops.TV(N), pdlops.L2Ball(factor * least))
    search = LeastSquares(problem, problem.domain, tol=-1.0, length=1.0)
    search.advance(20)
    found = farkas.examine(problem, search, problem.start(None, None)[1], steps=20)
    assert (found.kind == "infeasible") == is_proven


def test_with_exact_duals_the_gap_is_the_error_of_the_objective():
    truth = np.repeat(RNG.standard_normal(10), N // 10)
    K, p = np.eye(N) + 0.3 * np.eye(N, k=1), np.sign(slopes(truth, (N,)))
    v = -np.linalg.solve(K.T, pdlops.Gradient(N).H @ p)
    y, tv = K @ truth - v, pdlops.TV(N)
    x = truth + 1e-3 * RNG.standard_normal(N)
    best, reached = (tv(each) + norm(K @ each - y) ** 2 / 2 for each in (truth, x))

    certifier = Certifier(posed(K, y, tv, pdlops.SquaredL2()), 1e-6, "auto")
    errors = certifier.in_full(Candidate(x, [v, p], np.zeros(N)), steps=1)
    assert errors.gap == pytest.approx(1 - best / reached, rel=1e-6)


@pytest.mark.parametrize("size", [N, 3000])
def test_the_gap_covers_an_error_that_shows_only_in_the_sum_of_the_duals(size):
    """Both duals are gradients at x, so no pair has a gap."""
    K, D = sp.eye_array(size), sp.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(size - 1, size))
    y = RNG.standard_normal(size)
    solution = sp.linalg.spsolve(sp.csc_array(K + D.T @ D), y)

    def objective(x):
        return (norm(x - y) ** 2 + norm(D @ x) ** 2) / 2

    x = solution + 0.15 * (solution - y)
    problem = posed(K, y, pdlops.SquaredL2() @ D, pdlops.SquaredL2())
    errors = Certifier(problem, 0.5, "auto").in_full(Candidate(x, [x - y, D @ x], 0 * x), steps=1)
    error = 1 - objective(solution) / objective(x)
    assert 0.01 < error < 0.1 and 0.5 * error < errors.gap < 3 * error


@pytest.mark.parametrize("tol", [3e-2, 1e-2, 3e-3, 1e-3])
def test_converged_means_that_every_error_is_within_tol(tol):
    y = np.repeat(RNG.standard_normal(10), N // 10) + 0.1 * RNG.standard_normal(N)
    r = pdlops.solve(sp.eye_array(N), y, pdlops.TV(N), delta=1.4, tol=tol, precondition=False)
    assert r.converged
    assert max(r.history[key][-1] for key in ("infeasibility", "gap", "optimality")) <= tol


@pytest.mark.parametrize("place", [1.7, 2.0, 2.4])
def test_the_search_finds_a_least_risk_between_its_trials(place):
    misses = np.exp(0.1 * (np.arange(5) - place) ** 2)
    trials = [
        risk.Trial(3.0**k, miss, miss, objective=1.0, move=0.5**k, samples=1e4)
        for k, miss in enumerate(misses)
    ]
    assert np.log(risk.refined(trials, None).weight) / np.log(3) == pytest.approx(place, abs=0.07)
