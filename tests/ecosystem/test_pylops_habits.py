"""`solve` where a PyLops program has one of PyLops' solvers."""

from collections.abc import Iterable, Sized
from functools import partial

import numpy as np
import pylops
import pytest
from pylops import signalprocessing as sp
from pylops import waveeqprocessing as waves

import pdlops

KEPT = np.sort(np.random.default_rng(0).choice(64, 30, replace=False))


def test_real_samples_of_a_sparse_spectrum():
    spectrum = np.zeros(65, complex)
    spectrum[[9, 26]] = 1.0, 0.7j
    Op = pylops.Restriction(64, KEPT) @ sp.FFT(64, nfft=128, real=True).H
    r = pdlops.solve(Op, Op @ spectrum, pdlops.L1())
    assert r.converged and np.isrealobj(r.v)
    np.testing.assert_allclose(r.x, spectrum, atol=1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_real_part_that_must_take_complex_values_is_blamed(dtype):
    Op = pylops.Restriction(64, KEPT) @ sp.FFT(64).H
    with pytest.raises(TypeError, match=r"takes real values only.*dtype=complex"):
        pdlops.solve(Op, np.ones(30, dtype), pdlops.L1())


def test_the_type_that_a_function_insists_on_is_named():
    def single(x):
        return x.astype(np.float32, casting="no")

    with pytest.raises(TypeError, match="It takes float32; give the operator and y that dtype"):
        pdlops.solve(pylops.FunctionOperator(single, single, 4, 4), np.ones(4), pdlops.L1())


def ricker(half=12):
    return pylops.utils.wavelets.ricker(0.004 * np.arange(half + 1), f0=25)[0]


@pytest.mark.parametrize("solver", [pdlops.solve, partial(pdlops.condat_vu, niter=7)])
def test_a_result_unpacks_as_that_of_fista(solver):
    y = np.arange(6.0).reshape(2, 3)
    r = solver(pylops.Identity((2, 3)), y, pdlops.L1(), delta=1.0)
    x, niter, cost = r
    np.testing.assert_array_equal(x, r.x.ravel())
    np.testing.assert_array_equal(cost, [np.linalg.norm(y), *r.history["residual"]])
    assert niter == r.niter == r[1] == r[-2] == r[:2][1]


def test_a_result_is_still_one_object_to_code_that_looks_for_lists():
    r = pdlops.solve(np.eye(2), [3.0, 0.0], pdlops.L1(), delta=1.0)
    assert not isinstance(r, Iterable | Sized)
    assert np.array([r, r]).shape == (2,) and np.array([r])[0] is r


def damped(weight):
    """Options that pose the same problem to `solve` and to SciPy's LSQR."""
    ours = {"reg": weight * pdlops.SquaredL2(), "fidelity": pdlops.SquaredL2(), "tol": 1e-8}
    return {"solver": pdlops.solve, **ours}, {"damp": weight**0.5, "atol": 1e-10, "btol": 1e-10}


GATHER = np.array([np.roll(np.r_[ricker(), np.zeros(15)], k // 2) for k in range(12)])


def test_as_the_solver_of_deghosting():
    arguments = GATHER.T, 40, 12, 0.004, 8.0, 1500.0, 12.0
    options = {"win": np.ones((40, 12)), "npad": 4, "ntaper": 3}
    ours, theirs = (waves.Deghosting(*arguments, **options, **each) for each in damped(0.1))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # PyLops divides by the frequency zero
def test_as_the_solver_of_wavefield_decomposition():
    arguments = GATHER, GATHER[::-1] / 1.5e6, 40, 12, 0.004, 8.0, 1000.0, 1500.0
    options = {"nffts": (16, 64), "kind": "inverse", "scaling": 1.5e6, "ntaper": 3}
    ours, theirs = (
        waves.WavefieldDecomposition(*arguments, **options, **each) for each in damped(0.1)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_as_the_solver_of_least_squares_migration():
    grid, line = 8.0 * np.arange(6), np.array([[8.0, 32.0], [0.0, 0.0]])
    lsm = waves.LSM(
        grid, grid, 0.004 * np.arange(40), line, line, 1e3, ricker(), 12, mode="analytic"
    )
    data = lsm.Demop @ np.eye(6)
    ours, theirs = (lsm.solve(data, **each) for each in damped(1.0))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


CUBE = (3, 4, 5)
FLAT, VALUES = pylops.Identity(60), np.random.default_rng(1).random(CUBE)


@pytest.mark.parametrize(
    "shaped",
    [pdlops.TV(CUBE, axes=(1, 2)), pdlops.L1() @ pylops.FirstDerivative(CUBE), pdlops.TGV(CUBE)],
    ids=repr,
)
@pytest.mark.parametrize(
    "along",
    [pdlops.Simplex(axis=0), pdlops.Simplex(axis=1), 2 * pdlops.GroupL1(axis=-1).around(1.0)],
    ids=repr,
)
def test_an_axis_of_a_flat_unknown_is_refused_beside_a_term_with_a_shape(shaped, along):
    with pytest.raises(ValueError, match=r"Op @ pylops.Identity\(\(3, 4, 5\)"):
        pdlops.solve(FLAT, VALUES, shaped + along, delta=1.0)


def test_an_axis_of_flat_data_is_refused_beside_a_shaped_y():
    with pytest.raises(ValueError, match=r"y has the shape \(3, 4, 5\)"):
        pdlops.solve(FLAT, VALUES, pdlops.L1(), fidelity=pdlops.GroupL1())


def test_the_remedies_for_a_flat_unknown_work():
    tv, options = 0.05 * pdlops.TV(CUBE, axes=(1, 2)), {"fidelity": pdlops.SquaredL2(), "tol": 1e-4}
    r = pdlops.solve(FLAT @ pylops.Identity(CUBE), VALUES, tv + pdlops.Simplex(), **options)
    np.testing.assert_allclose(r.x.sum(axis=0), np.ones((4, 5)))
    r = pdlops.solve(FLAT, VALUES, tv + pdlops.Simplex(axis=None), **options)
    assert r.x.sum() == pytest.approx(1)
    assert pdlops.solve(
        FLAT, VALUES, tv + pdlops.GroupL1(groups=np.arange(60) % 7), **options
    ).converged


@pytest.mark.parametrize("W", [sp.DWT2D((64, 64), wavelet="db2", level=3), sp.DCT((64, 64))])
def test_sparse_synthesis_costs_about_what_analysis_does(W):
    rng, Blur = np.random.default_rng(2), pylops.Smoothing2D((5, 5), (64, 64))
    y = Blur @ np.kron(rng.random((8, 8)), np.ones((8, 8))) + rng.normal(0, 0.01, (64, 64))
    synthesis = pdlops.solve(Blur @ W.H, y, pdlops.L1(), noise_std=0.01, tol=1e-3)
    analysis = pdlops.solve(Blur, y, pdlops.L1() @ W, noise_std=0.01, tol=1e-3)
    assert synthesis.converged and synthesis.nmatvec <= 2 * analysis.nmatvec
    assert abs(synthesis.x).sum() == pytest.approx(abs(W @ analysis.x).sum(), rel=2e-3)
    assert (synthesis.x == 0).mean() > 0.3
