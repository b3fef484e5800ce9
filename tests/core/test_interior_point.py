"""The interior-point method on its own, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from oracle import (
    DIMS,
    REAL_REGULARIZERS,
    REGULARIZERS,
    SIZE,
    distance,
    minimize,
    morozov,
    noisy_problem,
    tv,
)

import pdlops
from pdlops.solvers.methods import pdhg
from pdlops.solvers.methods.interior_point import InteriorPoint
from pdlops.solvers.solve import Automatic

ALL = REGULARIZERS | REAL_REGULARIZERS


@pytest.fixture(autouse=True)
def straight_to_it(monkeypatch):
    monkeypatch.setattr(pdhg, "_ILL_POSED", np.inf)
    methods = pdhg.RestartedIteration, InteriorPoint, pdhg.ExactRestarted
    monkeypatch.setattr(Automatic, "_methods", methods)


def assert_solves(r, expected):
    assert r.method.endswith("an interior-point method")
    assert r.niter < 50
    assert distance(r.x, expected) < 1e-3


@pytest.mark.parametrize(
    ("name", "is_complex"),
    [(n, False) for n in ALL] + [(n, True) for n in ("l1", "tv2", "nuclear")],
)
def test_every_regularizer(name, is_complex):
    A, y, delta = noisy_problem(14, is_complex)
    assert_solves(
        pdlops.solve(A, y, ALL[name][0], delta=delta), morozov(A, y, delta, ALL[name][1])[0]
    )


FIDELITIES = {
    "equality": (pdlops.L2Ball(0), lambda r: (0, [r == 0])),
    "l1 ball": (pdlops.L1Ball(2), lambda r: (0, [cp.norm1(r) <= 2])),
    "linf ball": (pdlops.LinfBall(0.2), lambda r: (0, [cp.abs(r) <= 0.2])),
    "squares": (pdlops.SquaredL2(), lambda r: (cp.sum_squares(r) / 2, [])),
    "max": (9 * pdlops.Max(), lambda r: (9 * cp.max(r), [])),
}


@pytest.mark.parametrize("name", FIDELITIES)
def test_every_fidelity(name):
    (A, y, _), (fidelity, fit) = noisy_problem(14), FIDELITIES[name]
    r = pdlops.solve(A, y, pdlops.TV(DIMS) + pdlops.SquaredL2(), fidelity=fidelity)

    def model(x):
        cost, constraints = fit(A @ x - y)
        return tv(x, DIMS) + cp.sum_squares(x) / 2 + cost, constraints

    assert_solves(r, minimize(SIZE, model)[0])


def test_zeros_are_exact():
    A, y, delta = noisy_problem(14)
    r = pdlops.solve(A, y, pdlops.L1(), delta=delta)
    assert np.count_nonzero(r.x) <= 14


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
def test_it_resumes_bit_for_bit(tmp_path):
    A, y, delta = noisy_problem(14)
    for niter in (1, 2, 5, 50):
        resumed, whole = (
            pdlops.solve(A, y, ALL["tv_box"][0], delta=delta, niter=niter, checkpoint=path)
            for path in (tmp_path / "run.npz", None)
        )
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert (resumed.message, resumed.method) == (whole.message, whole.method)
