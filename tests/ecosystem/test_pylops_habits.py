"""`solve` where a PyLops program has one of PyLops' solvers."""

import numpy as np
import pylops
import pytest
from pylops import signalprocessing as sp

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
