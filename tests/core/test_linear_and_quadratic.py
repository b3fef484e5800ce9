"""`Linear` and `Quadratic`: what they accept, and solutions against CVXPY."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
from oracle import DIMS, SIZE, difference_matrices, distance, gaussian, minimize, morozov, tv
from oracle import noisy_problem as problem
from scipy.sparse.linalg import aslinearoperator

import pdlops
from pdlops.operators import semidefinite

RNG = np.random.default_rng(3)
ROOTS = {
    "definite": gaussian(RNG, (30, SIZE)),
    "singular": np.vstack(difference_matrices(DIMS)),
    "complex": gaussian(RNG, (30, SIZE), True),
}
KINDS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
COST = gaussian(RNG, SIZE)


def gram(root):
    return root.conj().T @ root


def chain(size, damping):
    """A matrix whose eigenvalues run from the damping to nearly four more."""
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    return gram(differences) + damping * scipy.sparse.eye_array(size)


@pytest.mark.parametrize(
    ("name", "kind"), [("definite", "sparse"), ("singular", "dense"), ("complex", "operator")]
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_quadratic_prior_agrees_with_cvxpy(name, kind, is_complex):
    A, y, delta = problem(15, is_complex)
    root = ROOTS[name]
    best, _ = morozov(A, y, delta, lambda x: (cp.sum_squares(root @ x) / 2, []))
    r = pdlops.solve(A, y, 3 * pdlops.Quadratic(KINDS[kind](gram(root))), delta=delta)
    assert r.converged and distance(r.x, best) < 1e-3
    assert r.gap_is_bound or name == "singular"


@pytest.mark.parametrize("name", ["definite", "singular"])
@pytest.mark.parametrize(
    ("other", "model"),
    [
        (pdlops.Box(0, 0.9), lambda x: (0, [x >= 0, x <= 0.9])),
        (pdlops.L1(), lambda x: (cp.norm1(x), [])),
        (pdlops.TV(DIMS), lambda x: (tv(x, DIMS), [])),
        (pdlops.Linear(COST), lambda x: (COST @ x, [])),
    ],
    ids=["box", "l1", "tv", "linear"],
)
def test_a_quadratic_with_a_mean_beside_another_term(name, other, model):
    A, y, delta = problem(15, noise=0.2)
    root, mean = ROOTS[name], np.linspace(0, 1, SIZE)

    def both(x):
        objective, constraints = model(x)
        return objective + cp.sum_squares(root @ (x - mean)) / 2, constraints

    reg = pdlops.Quadratic(gram(root)).around(mean) + other
    r, (_, least) = pdlops.solve(A, y, reg, delta=delta), morozov(A, y, delta, both)
    assert r.converged and reg(r.x) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_quadratic_fidelity_gives_generalized_least_squares(kind):
    A, y, _ = problem(SIZE)
    Q = gram(ROOTS["definite"])
    r = pdlops.solve(A, y, pdlops.SquaredL2(), fidelity=pdlops.Quadratic(KINDS[kind](Q)))
    assert r.converged
    assert distance(r.x, np.linalg.solve(A.T @ Q @ A + np.eye(SIZE), A.T @ Q @ y)) < 1e-3


@pytest.mark.parametrize("form", ["banded", "wide band", "operator"])
@pytest.mark.parametrize(("damping", "unit"), [(0.0, 1.0), (1e-2, 1e-12), (1.0, 1e12)])
def test_the_bounds_on_the_eigenvalues_hold_and_are_near(form, damping, unit, monkeypatch):
    # Squared, so that the diagonal does not dominate.
    Q = unit * (gram(chain(400, 0.0)) + damping * scipy.sparse.eye_array(400))
    if form == "wide band":
        monkeypatch.setattr(semidefinite, "_MOST_IN_BAND", 0)
    f = pdlops.Quadratic(aslinearoperator(Q) if form == "operator" else Q)
    highest = np.linalg.eigvalsh(Q.toarray())[-1]
    assert damping / 2.001 <= f.strong_convexity / unit <= damping * (1 + 1e-9)
    assert highest * (1 - 1e-12) <= f.lipschitz <= 1.06 * highest


@pytest.mark.parametrize("size", [20, 400])
@pytest.mark.parametrize("kind", [*KINDS, "wide band"])
def test_an_unfit_q_is_refused_at_once(kind, size, monkeypatch):
    def made(Q):
        return pdlops.Quadratic(KINDS.get(kind, KINDS["sparse"])(Q.toarray()))

    if kind == "wide band":
        monkeypatch.setattr(semidefinite, "_MOST_IN_BAND", 0)
    for Q in (-chain(size, 0.0), chain(size, -1e-3)):
        with pytest.raises(ValueError, match="negative eigenvalue"):
            made(Q)
    with pytest.raises(ValueError, match="not symmetric"):
        made(scipy.sparse.tril(chain(size, 1.0)))
    with pytest.raises(ValueError, match="must be square"):
        made(scipy.sparse.eye_array(size, size + 1))
    with pytest.raises(ValueError, match="NaN"):
        made(np.nan * chain(size, 1.0))


def test_arguments_of_another_size_or_kind_are_refused():
    A, y, delta = problem(15)
    with pytest.raises(ValueError, match="Q has 5 columns"):
        pdlops.solve(A, y, pdlops.Quadratic(np.eye(5)), delta=delta)
    with pytest.raises(ValueError, match="SquaredL2"):
        pdlops.Quadratic(np.ones(5))
    with pytest.raises(ValueError, match=r"c has shape \(5,\)"):
        pdlops.solve(A, y, pdlops.Linear(np.ones(5)), delta=delta)
    with pytest.raises(ValueError, match="NaN"):
        pdlops.Linear([1.0, np.nan])


def test_later_changes_to_the_arguments_change_nothing():
    Q, c, x = np.eye(2), np.ones(2), np.array([1.0, 2.0])
    both = pdlops.Quadratic(Q) + pdlops.Linear(c)
    Q[:], c[:] = 0, 0
    assert both(x) == 5.5


def test_a_segmentation_agrees_with_cvxpy():
    dims = (3, *DIMS)
    cost = np.random.default_rng(0).random(dims)
    reg = pdlops.Linear(cost) + 0.1 * pdlops.TV(dims, axes=(1, 2)) + pdlops.Simplex(axis=0)

    def model(x):
        maps = [x[k * SIZE : (k + 1) * SIZE] for k in range(3)]
        return cost.ravel() @ x + 0.1 * sum(tv(u, DIMS) for u in maps), [x >= 0, sum(maps) == 1]

    r = pdlops.solve(pylops.Identity(dims), np.zeros(dims), reg, fidelity=pdlops.Box())
    assert r.converged and reg(r.x) == pytest.approx(minimize(cost.size, model)[1], rel=1e-5)


def test_a_linear_cost_that_nothing_holds_never_converges():
    with pytest.warns(pdlops.ConvergenceWarning):
        r = pdlops.solve([[1.0, 1.0]], [2.0], pdlops.Linear([3.0, 1.0]), delta=0.1, niter=1000)
    assert not r.converged
