"""Tensors on the CPU take NumPy's methods, and come back as tensors."""

import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from scipy.ndimage import gaussian_filter1d

import pdlops

DIMS = (56, 50)
ROWS, COLUMNS = (gaussian_filter1d(np.eye(n), 1.5, mode="reflect") for n in DIMS)
TRUTH = 1.0 * (np.indices(DIMS).sum(axis=0) > 40)
NOISY = ROWS @ TRUTH @ COLUMNS + 0.05 * np.random.default_rng(0).standard_normal(DIMS)
A, Y, DELTA = oracle.noisy_problem(16)


@pytest.fixture(params=["torch", "jax"])
def put(request):
    if request.param == "torch":
        yield import_extra("torch").tensor
        return
    jax = import_extra("jax")
    with jax.enable_x64(True):
        yield jax.numpy.asarray


def blur(put):
    """Return an operator that refuses the arrays of any other library."""
    left, right = put(ROWS), put(COLUMNS)

    class Blur:
        shape, dims, dimsd, dtype = (TRUTH.size, TRUTH.size), DIMS, DIMS, "float64"

        def matvec(self, x):
            if not isinstance(x, type(left)):
                raise TypeError("another library")
            return (left @ x.reshape(DIMS) @ right).reshape(-1)

        rmatvec = matvec

    return Blur()


PROBLEMS = {
    "surrogate": lambda put: (blur(put), put(NOISY), pdlops.TV(DIMS) + pdlops.Box(0), 2.6),
    "tuned": lambda put: (blur(put), put(NOISY), pdlops.TV(DIMS), "tuned"),
    "active set": lambda put: (put(A), put(Y), pdlops.L1(weights=put(oracle.WEIGHTS)), DELTA),
    "in MatrixMult": lambda put: (pylops.MatrixMult(put(A)), put(Y), pdlops.SquaredL2(), DELTA),
    "frame": lambda put: (put(A), put(Y), pdlops.L1() @ put(oracle.FRAME), DELTA),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_method_and_the_answer_are_numpys(name, put):
    r, expected = (
        pdlops.solve(Op, y, reg, delta=delta, tol=1e-3)
        for Op, y, reg, delta in map(PROBLEMS[name], (put, np.asarray))
    )
    assert r.converged and r.method == expected.method
    assert r.nmatvec == pytest.approx(expected.nmatvec, rel=0.1)
    assert {type(each) for each in (r.x, r.v, r.x_avg, r.v_avg, r[0])} == {type(put(Y))}
    assert oracle.distance(np.asarray(r.x), expected.x) < 1e-2


def test_pytorch_gets_the_solvers_own_memory():
    torch, owners = import_extra("torch"), []

    def double(x):
        # PyTorch cannot resize memory that it has not allocated itself.
        owners.append(x.untyped_storage().resizable())
        return 2 * x

    y = torch.tensor(NOISY)
    Op = pdlops.MatrixFree(double, double, like=y)
    owners.clear()
    pdlops.solve(Op, y, pdlops.TV(DIMS), delta=2.6, tol=1e-2)
    assert owners and not any(owners[-10:])
    np.testing.assert_array_equal(y.numpy(), NOISY)


def test_steps_warm_starts_and_uncertainty_keep_the_library(put):
    problem, kind = (put(A), put(Y), pdlops.L1() + pdlops.Box(-3, 3)), type(put(Y))
    solver = pdlops.RestartedPDHG(problem[0])
    x = solver.step(solver.step(solver.setup(*problem[1:], delta=DELTA)))
    r = pdlops.solve(*problem, delta=DELTA, x0=x, v0=solver.result())
    spread = pdlops.bootstrap(*problem, noise_std=DELTA / 4, samples=3)
    ends = pdlops.extremes(*problem[:2], pdlops.Box(-3, 3), put(oracle.WEIGHTS), delta=DELTA)
    arrays = x, solver.v, r.x, spread.std, *spread.interval(0.9), ends.x_low
    assert r.converged and {type(each) for each in arrays} == {kind}


def test_reconstruct_takes_tensors():
    put = import_extra("torch").tensor
    r = pdlops.reconstruct(blur(put), put(NOISY))
    assert type(r.x) is type(put(Y))
    assert oracle.distance(r.x.numpy(), TRUTH) < 0.5 * oracle.distance(NOISY, TRUTH)
