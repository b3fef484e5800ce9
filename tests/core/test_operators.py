import tracemalloc
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse
from oracle import difference_matrices, gaussian, noisy_problem
from scipy.linalg import toeplitz
from scipy.sparse.linalg import aslinearoperator

import pdlops
from pdlops.operators.maps import data_map, term_map
from pdlops.operators.norm import norm_bound

RNG = np.random.default_rng(0)
OPERATORS = {
    "stored": pdlops.ToeplitzGaussian((7, 11)),
    "regenerated": pdlops.ToeplitzGaussian((9, 70_000), max_bytes=0),
    "endmember": pdlops.Endmember(RNG.random((5, 3)), (4, 2)),
    "complex_endmember": pdlops.Endmember(gaussian(RNG, (5, 3), True), 4),
    "gradient": pdlops.Gradient((3, 4, 5)),
    "partial_gradient": pdlops.Gradient((3, 1, 5), axes=(1, -1)),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_dot_test_on_shaped_arrays(name, is_complex):
    op, rng = OPERATORS[name], np.random.default_rng(1)
    u, v = gaussian(rng, op.dims, is_complex), gaussian(rng, op.dimsd, is_complex)
    assert isinstance(op, pylops.LinearOperator)
    assert (op @ u).shape == tuple(op.dimsd)
    assert np.vdot(op @ u, v) == pytest.approx(np.vdot(u, op.H @ v), rel=1e-11)


def test_toeplitz_rows_have_the_stated_covariance():
    rows = pdlops.ToeplitzGaussian((60_000, 6), rho=0.7, seed=3).todense()
    np.testing.assert_allclose(rows.T @ rows / len(rows), toeplitz(0.7 ** np.arange(6)), atol=0.02)


def test_toeplitz_values_do_not_depend_on_storage():
    stored, drawn = (pdlops.ToeplitzGaussian((7, 100_000), max_bytes=b) for b in (2**30, 0))
    assert not hasattr(drawn, "A")
    np.testing.assert_array_equal((drawn.H @ np.eye(7)).T, stored.A)
    assert not np.allclose(stored.A[:2], stored.A[2:4])
    assert not np.allclose(pdlops.ToeplitzGaussian((7, 100_000), seed=1).A, stored.A)


def test_large_toeplitz_is_never_held_whole():
    tracemalloc.start()
    pdlops.ToeplitzGaussian((200, 30_000), max_bytes=2**20) @ np.ones(30_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 30_000 * 8 / 5


def test_endmember_mixes_every_pixel():
    E, u = RNG.random((5, 3)), RNG.random((3, 4, 2))
    np.testing.assert_allclose(pdlops.Endmember(E, (4, 2)) @ u, np.einsum("bc,cij->bij", E, u))


@pytest.mark.parametrize("dims", [(6,), (3, 4), (2, 1, 3)])
def test_gradient_and_its_map_are_forward_differences(dims):
    op, dense = pdlops.Gradient(dims), np.vstack(difference_matrices(dims))
    np.testing.assert_array_equal(op.todense(), dense)
    u, v = gaussian(RNG, dims, True), gaussian(RNG, op.dimsd, True)
    sliced = term_map(op, np.zeros(dims, complex), "W")
    np.testing.assert_allclose(sliced.forward(u).ravel(), dense @ u.ravel())
    np.testing.assert_allclose(sliced.adjoint(v).ravel(), dense.T @ v.ravel())
    assert sliced.known_norm == pytest.approx(np.linalg.norm(dense, 2))


@pytest.mark.parametrize(
    "matrix",
    [
        np.diag(np.linspace(0.01, 1, 900)),
        np.array([[1, 10], [0, 0.5]]),
        np.vstack(difference_matrices((20, 25))),
        np.zeros((3, 4)),
        np.array([[1j]]),
        gaussian(RNG, (30, 50), True),
        1e-120 * gaussian(RNG, (30, 5)),
        1e120 * gaussian(RNG, (30, 5)),
    ],
)
def test_opnorm_matches_the_svd_and_its_bound_lies_above(matrix):
    exact = np.linalg.norm(matrix, 2)
    assert pdlops.opnorm(matrix) == pytest.approx(exact, rel=1e-6, abs=0)
    assert exact <= norm_bound(data_map(matrix, None)) <= 1.06 * exact


def test_opnorm_of_the_gradient_operator():
    exact = np.sqrt(8) * np.sin(np.pi * 31 / 64)
    assert pdlops.opnorm(pdlops.Gradient((32, 32))) == pytest.approx(exact, rel=1e-6)


def test_norm_bound_finds_one_large_value_among_many():
    diagonal = np.linspace(0, 1, 200_000)
    diagonal[777] = 1.08
    assert norm_bound(data_map(pylops.Diagonal(diagonal), None)) >= 1.08


def test_opnorm_warns_when_it_runs_out_of_steps():
    with pytest.warns(UserWarning, match="raise niter"):
        pdlops.opnorm(np.diag(np.linspace(0.01, 1, 900)), niter=5)


FORMS = {
    "list": lambda A: A.tolist(),
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "scipy": aslinearoperator,
    "pylops": lambda A: pylops.MatrixMult(A, dtype=A.dtype),
    "pylops_adjoint": lambda A: pylops.MatrixMult(A.conj().T, dtype=A.dtype).H,
    "duck": lambda A: SimpleNamespace(shape=A.shape, matvec=A.dot, rmatvec=A.conj().T.dot),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_operator_gives_the_same_iterates(form, is_complex):
    A, y, delta = noisy_problem(14, is_complex)
    expected, got = (
        pdlops.condat_vu(op, y, pdlops.L1(), delta=delta, tau=0.05, sigma=0.05, niter=40).x
        for op in (A, FORMS[form](A))
    )
    np.testing.assert_allclose(got, expected, atol=1e-12)
