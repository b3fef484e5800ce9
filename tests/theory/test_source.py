"""The source element and the verdict on the source condition."""

import numpy as np
import pylops
import pytest
from scipy.optimize import linprog

import pdlops
from pdlops import theory


def certificate_exists(K, x):
    """Whether some -K* v equals sign(x) on the support and lies in [-1, 1] off it."""
    on, off = -K[:, x != 0].T, -K[:, x == 0].T
    walls = np.vstack([off, -off])
    program = linprog(
        np.zeros(len(K)), walls, np.ones(len(walls)), on, np.sign(x[x != 0]), bounds=(None, None)
    )
    return program.status == 0


@pytest.mark.filterwarnings("ignore:The source condition fails")
def test_the_verdict_agrees_with_a_linear_program():
    verdicts = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        K, x = rng.standard_normal((9, 20)), np.zeros(20)
        x[:3] = rng.standard_normal(3)
        source = theory.source_element(K, x, pdlops.L1())
        assert source.holds is certificate_exists(K, x)
        if source.holds:
            np.testing.assert_allclose(source.subgradient, -K.T @ source.v)
            np.testing.assert_allclose(source.subgradient[:3], np.sign(x[:3]), atol=1e-5)
            assert abs(source.subgradient).max() <= 1 + 1e-5
        verdicts.append(source.holds)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize(("gain", "size", "weight"), [(1e6, 1, 1), (1, 1e-8, 1), (1, 1, 1e-12)])
def test_units_do_not_matter(sparse, gain, size, weight):
    K, x, _ = sparse
    source = theory.source_element(gain * K, size * x, weight * pdlops.L1())
    np.testing.assert_allclose(source.subgradient[x != 0] / weight, [1, -1, 1], atol=1e-5)
    with pytest.warns(UserWarning, match="does not minimize"):
        dense = theory.source_element(gain * K, size * (x + 1), weight * pdlops.L1())
    assert dense.holds is False


def test_a_quadratic_has_the_closed_form():
    rng = np.random.default_rng(0)
    K, v = rng.standard_normal((4, 7)) + 1j * rng.standard_normal((4, 7)), rng.standard_normal(4)
    for terms in ({"reg": pdlops.SquaredL2()}, {"reg": None, "smooth": pdlops.SquaredL2()}):
        source = theory.source_element(K, -K.conj().T @ v, tol=1e-9, **terms)
        np.testing.assert_allclose(source.v, v, atol=1e-7)


def test_total_variation_through_a_matrix_free_operator():
    x = np.repeat([0.0, 2.0, 1.0], 8)
    Op = pylops.Restriction(24, np.r_[0:3, 6:10, 14:18, 21:24])
    source = theory.source_element(Op, x, pdlops.TV(24), tol=1e-8)
    # A subgradient of TV is the divergence of a field within [-1, 1] that is the sign of each jump.
    field = -np.cumsum(source.subgradient)
    np.testing.assert_allclose(field[[7, 15, 23]], [1, -1, 0], atol=1e-6)
    assert abs(field).max() <= 1 + 1e-6


@pytest.mark.parametrize("alpha", [0, 1])
def test_inside_the_simplex_the_distance_is_that_of_the_smooth_term(alpha):
    rng = np.random.default_rng(0)
    Op = pdlops.Endmember(rng.random((8, 3)), (4, 5))
    truth, other = rng.dirichlet(np.ones(3), (2, 4, 5)).transpose(0, 3, 1, 2)
    G = pdlops.SquaredGradient(Op.dims, alpha=alpha, axes=(1, 2))
    distances = theory.Distances(theory.source_element(Op, truth, pdlops.Simplex(), smooth=G))
    assert distances.D_RG(other) == pytest.approx(G(other - truth), abs=1e-3)
    assert distances.D_R(other) == pytest.approx(0, abs=1e-3)


def test_a_good_guess_is_kept_and_a_bad_one_mended(sparse):
    K, x, source = sparse
    before = source.v.copy()
    assert (theory.source_element(K, x, pdlops.L1(), v0=source.v).v == before).all()
    mended = theory.source_element(K, x, pdlops.L1(), v0=-source.v)
    np.testing.assert_allclose(mended.subgradient[x != 0], [1, -1, 1], atol=1e-5)
    assert (source.v == before).all()


def test_zero_and_single_precision(sparse):
    K, x, _ = sparse
    assert not theory.source_element(K, 0 * x, pdlops.L1()).v.any()
    single = theory.source_element(K.astype("f4"), x.astype("f4"), pdlops.L1())
    assert single.holds and single.v.dtype == np.float32


def test_failures_are_told_apart_and_refused(sparse):
    K, x, _ = sparse
    with pytest.warns(UserWarning, match="outside the domain"):
        outside = theory.source_element(K, x, pdlops.Box(0, 1))
    with pytest.warns(UserWarning, match="undecided: after 2 steps"):
        hurried = theory.source_element(K, x, pdlops.ElasticNet(0.1), niter=2)
    assert (outside.holds, hurried.holds) == (False, None)
    for source in (outside, hurried):
        with pytest.raises(ValueError, match="no source element"):
            theory.Recorder(source)


def test_bad_input(sparse):
    K, x, _ = sparse

    class ProxOnly(pdlops.Functional):
        def prox(self, x, tau):
            return x / (1 + tau)

    with pytest.raises(TypeError, match="ProxOnly has no value"):
        theory.source_element(K, x, ProxOnly())
    with pytest.raises(ValueError, match=r"x has shape \(19,\)"):
        theory.source_element(K, x[1:], pdlops.L1())
    with pytest.raises(ValueError, match="NaN"):
        theory.source_element(K, x * np.nan, pdlops.L1())
