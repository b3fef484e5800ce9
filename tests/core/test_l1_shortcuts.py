"""The quick l1 methods against the general one."""

import numpy as np
import pylops
import pytest
from oracle import distance, gaussian

import pdlops


def sparse_problem(shape, nonzeros, rho=0.5, noise=0.01, seed=0, is_complex=False):
    rng = np.random.default_rng(seed)
    A, x = pdlops.ToeplitzGaussian(shape, rho=rho, seed=seed).A, np.zeros(shape[1], complex)
    x[rng.permutation(shape[1])[:nonzeros]] = gaussian(rng, nonzeros, is_complex)
    clean, error = A @ (x if is_complex else x.real), gaussian(rng, shape[0], is_complex)
    delta = noise * np.linalg.norm(clean)
    return A, clean + delta * error / np.linalg.norm(error), delta


def general(A, y, reg, delta):
    return pdlops.RestartedPDHG(A).solve(y, reg, delta=delta, tol=1e-8, niter=200_000).x


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@pytest.mark.parametrize(("shape", "rho"), [((50, 150), 0.5), ((60, 60), 0.9), ((90, 30), 0.5)])
def test_active_set(shape, rho, noise, weighted):
    A, y, delta = sparse_problem(shape, 6, rho, noise)
    reg = 3 * pdlops.L1(weights=np.linspace(0.7, 1.4, shape[1]) if weighted else 1)
    r = pdlops.solve(A, y, reg, delta=delta)
    assert r.niter <= 25
    assert distance(r.x, general(A, y, reg, delta)) < 1e-5


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_spectral_shrinkage(is_complex, weighted):
    A, y, delta = sparse_problem((80, 200), 8, is_complex=is_complex)
    reg = 3 * pdlops.L1(weights=np.linspace(0.7, 1.4, 200) if weighted else 1)
    r = pdlops.solve(1 * pylops.MatrixMult(A), y, reg, delta=delta)
    assert r.niter <= 200
    assert distance(r.x, general(A, y, reg, delta)) < 1e-4


@pytest.mark.parametrize("opaque", [False, True])
def test_awkward_columns_and_starts(opaque):
    A, y, delta = sparse_problem((20, 40), 12, noise=1e-3)
    A = np.hstack([A, A[:, :10], -A[:, :5], np.zeros((20, 2))])
    best = abs(general(A, y, pdlops.L1(), delta)).sum()
    for x0 in (None, np.ones(57), np.eye(57)[-1], 1e3 * np.eye(57)[0]):
        r = pdlops.solve(
            1 * pylops.MatrixMult(A) if opaque else A, y, pdlops.L1(), delta=delta, x0=x0
        )
        assert abs(r.x).sum() == pytest.approx(best, rel=1e-5)
        assert len(r.history["residual"]) == r.niter
        assert r.residual == pytest.approx(np.linalg.norm(A @ r.x - y))


@pytest.mark.parametrize("opaque", [False, True])
def test_units_and_single_precision(opaque):
    A, y, delta = sparse_problem((80, 200), 8)
    wrap = (lambda M: pylops.MatrixMult(M, dtype=M.dtype).H.H) if opaque else (lambda M: M)
    base = pdlops.solve(wrap(A), y, pdlops.L1(), delta=delta)
    for a, s in [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)]:
        r = pdlops.solve(wrap(a * A), s * y, pdlops.L1(), delta=s * delta)
        assert distance(r.x * a / s, base.x) < 1e-5
        assert base.niter / 2 <= r.niter <= 2 * base.niter
        single = pdlops.solve(
            wrap((a * A).astype("f4")), (s * y).astype("f4"), pdlops.L1(), delta=s * delta
        )
        assert single.x.dtype == single.v.dtype == np.float32
        assert distance(single.x * a / s, base.x) < 1e-3


@pytest.mark.parametrize("opaque", [False, True])
def test_a_warm_start_saves_steps(opaque):
    A, y, delta = sparse_problem((80, 200), 8)
    op = 1 * pylops.MatrixMult(A) if opaque else A
    cold = pdlops.solve(op, y, pdlops.L1(), delta=delta)
    assert pdlops.solve(op, y, pdlops.L1(), delta=delta, x0=cold.x).niter < cold.niter / 2
