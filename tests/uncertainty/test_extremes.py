"""The range that the data allow, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pdlops

RNG = np.random.default_rng(0)
N, STD, Z = 30, 0.01, norm.ppf(0.975)
GRID = np.linspace(0, 1, N)
BLUR = np.exp(-((np.linspace(0, 1, 40)[:, None] - GRID) ** 2) / 0.02)
TRUTH = np.exp(-((GRID - 0.4) ** 2) / 0.005)
TRUTH /= TRUTH.sum()
Y = BLUR @ TRUTH + STD * RNG.standard_normal(40)
PEAK, ABSENT = 1.0 * (abs(GRID - 0.4) < 0.2), 1.0 * (GRID > 0.75)
WIDE, TALL = RNG.standard_normal((8, N)), RNG.standard_normal((40, 6))
POSITIVE = pdlops.Box(0)

CONSTRAINTS = {
    "positive": (POSITIVE, lambda x: [x >= 0]),
    "simplex": (pdlops.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "budget": (pdlops.L1Ball(0.6) @ pdlops.Gradient(N), lambda x: [cp.norm1(cp.diff(x)) <= 0.6]),
}


@pytest.mark.parametrize("std", [STD, STD * np.linspace(1, 3, 40)])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_ends_agree_with_cvxpy(name, std):
    ours, theirs = CONSTRAINTS[name]
    found = pdlops.extremes(BLUR, Y, ours, [PEAK, ABSENT], noise_std=std)
    x = cp.Variable(N)
    misfit = cp.norm((BLUR @ x - Y) / std)
    radius = np.hypot(cp.Problem(cp.Minimize(misfit), theirs(x)).solve(cp.CLARABEL), Z)
    for sign, values, points in ((1, found.low, found.x_low), (-1, found.high, found.x_high)):
        for c, value, point in zip((PEAK, ABSENT), values, points, strict=True):
            problem = cp.Problem(cp.Minimize(sign * c @ x), [*theirs(x), misfit <= radius])
            assert value == pytest.approx(sign * problem.solve(cp.CLARABEL), abs=1e-4)
            assert value == pytest.approx(c @ point)
            assert np.linalg.norm((BLUR @ point - Y) / std) <= 1.0001 * radius
    assert found.status_low == found.status_high == ["converged"] * 2


@pytest.mark.parametrize(("unit", "dtype"), [(1.0, "f8"), (1e-8, "f8"), (1e3, "f4"), (1.0, "c16")])
def test_without_constraints_it_is_the_interval_of_least_squares(unit, dtype):
    rng = np.random.default_rng(1)
    A = TALL + (1j * TALL[::-1] if dtype == "c16" else 0)
    y, c, valid = A @ np.ones(6) + 0.1 * rng.standard_normal(40), np.arange(6.0), np.arange(40) > 3
    centre = (c @ np.linalg.lstsq(A[valid], y[valid])[0]).real
    reach = norm.ppf(0.9) * 0.1 * np.linalg.norm(c @ np.linalg.pinv(A[valid]))
    reach /= np.sqrt(2) if dtype == "c16" else 1  # each part has half of the variance
    y = np.where(valid, unit * y, np.nan).astype(dtype)
    found = pdlops.extremes(
        A.astype(dtype), y, None, c, noise_std=0.1 * unit, level=0.8, valid=valid
    )
    assert_allclose(np.array(found[:2]) / unit - centre, [-reach, reach], rtol=1e-3)


def test_an_end_that_nothing_bounds_is_infinite():
    y = WIDE @ TRUTH
    free = pdlops.extremes(WIDE, y, None, [PEAK, WIDE[0]], noise_std=STD)
    assert_allclose(free[:2], [[-np.inf, y[0] - Z * STD], [np.inf, y[0] + Z * STD]], atol=1e-5)
    assert free.status_high == ["unbounded", "converged"] and np.isnan(free.x_high[0]).all()
    blind = WIDE - WIDE.mean(axis=1, keepdims=True)
    budget = CONSTRAINTS["budget"][0]
    low, high = pdlops.extremes(blind, blind @ TRUTH, budget + POSITIVE, PEAK, noise_std=STD)[:2]
    assert 0 <= low <= PEAK @ TRUTH and high == np.inf


def test_a_large_matrix_free_problem():
    size = 3000
    Op = pylops.Restriction(size, np.arange(0, size, 2))
    seen, both = np.arange(size) % 200 == 0, np.arange(size) < 2
    found = pdlops.extremes(Op, np.ones(size // 2), POSITIVE, [seen, both], noise_std=STD)
    reach = Z * STD * np.sqrt(15)
    assert_allclose(found[:2], [[15 - reach, 1 - Z * STD], [15 + reach, np.inf]], atol=1e-4)


def test_several_unknowns_and_a_given_delta():
    Op = {"peaks": BLUR, "offset": np.ones((40, 1))}
    found = pdlops.extremes(Op, Y, {"peaks": POSITIVE}, {"offset": [1.0]}, delta=0.1)
    x, offset = cp.Variable(N, nonneg=True), cp.Variable()
    least = cp.Problem(cp.Minimize(offset), [cp.norm(BLUR @ x + offset - Y) <= 0.1])
    assert found.low == pytest.approx(least.solve(cp.CLARABEL), rel=1e-3) and found.delta == 0.1


def test_failures_are_told():
    with pytest.warns(pdlops.ConvergenceWarning, match="No x meets"):
        found = pdlops.extremes(BLUR, Y, POSITIVE, PEAK, delta=STD)
    assert found.status_low == "infeasible" and np.isnan(found[:2]).all()
    with pytest.warns(UserWarning, match="times noise_std"):
        pdlops.extremes(BLUR, Y, POSITIVE, PEAK, noise_std=STD / 5)
    with pytest.warns(pdlops.ConvergenceWarning) as said:
        found = pdlops.extremes(BLUR, Y, POSITIVE, PEAK, delta=0.1, niter=3)
    assert found.status_high == "max_iterations" and "may be wider" in str(said[-1].message)


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
@pytest.mark.parametrize("niter", [20, 60])
def test_an_unfinished_end_is_reached_by_an_x_that_fits(niter):
    line = np.repeat([0.0, 1.0, 0.0], 1700)
    Op, region = pylops.Smoothing1D(5, line.size), 1.0 * (np.arange(line.size) % 7 == 0)
    y = Op @ line + 0.01 * np.random.default_rng(0).standard_normal(line.size)
    found = pdlops.extremes(Op, y, POSITIVE, region, delta=1.0, niter=niter)
    assert (found.status_low, found.status_high) == ("max_iterations",) * 2
    assert found.low < found.high
    for end, x in (found.low, found.x_low), (found.high, found.x_high):
        assert end == pytest.approx(region @ x) and x.min() >= 0
        assert np.linalg.norm(Op @ x - y) <= 1 + 1e-9


def test_ctrl_c_keeps_the_ends_that_are_done(pressing):
    def run(press_at):
        Op = pressing(BLUR, press_at)
        return pdlops.extremes(Op, Y, POSITIVE, PEAK, noise_std=STD), Op.matvec_count

    whole, count = run(None)
    with pytest.warns(pdlops.ConvergenceWarning, match="interrupted"):
        cut, _ = run(count - 3)
    assert cut.low == whole.low and cut.status_high == "interrupted"
    assert whole.low <= cut.high <= whole.high * (1 + 1e-4)
    with pytest.warns(pdlops.ConvergenceWarning, match="wider or narrower"):
        early = pdlops.extremes(BLUR, Y, POSITIVE, PEAK, noise_std=STD, max_time=1e-9)
    assert np.isfinite(early[:2]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"noise_std": None}, "level of the noise"),
        ({"noise_std": 0.0}, "noise_std"),
        ({"level": 95}, "between 0 and 1"),
        ({"c": PEAK[1:]}, "c has"),
        ({"c": np.nan * PEAK}, "c holds"),
        ({"constraints": pdlops.L1() + POSITIVE}, "holds a penalty"),
        ({"constraints": pdlops.TV(N)}, "holds a penalty"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        pdlops.extremes(BLUR, Y, **{"constraints": POSITIVE, "c": PEAK, "noise_std": STD, **change})
