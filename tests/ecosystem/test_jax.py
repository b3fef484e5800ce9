"""JAX arrays stay JAX arrays."""

import tracemalloc

import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from oracle import DIMS

import pdlops

jax = import_extra("jax")
jnp = jax.numpy

FIXED = {"tau": 0.05, "sigma": 0.05, "niter": 25}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    """Keep the arrays on the path that they take on a GPU. On the CPU they would be viewed."""
    monkeypatch.setattr("pdlops.solvers.problem.build.is_on_cpu", lambda y: False)


def assert_all_jax(r):
    assert all(isinstance(each, jax.Array) for each in (r.x, r.v, r.x_avg, r.v_avg))


CASES = {
    "l1": (pdlops.condat_vu, pdlops.L1(weights=oracle.WEIGHTS), {}),
    "tv box": (pdlops.condat_vu, pdlops.TV(DIMS) + pdlops.Box(0, 1), {}),
    "smooth": (pdlops.condat_vu, pdlops.Simplex(), {"smooth": pdlops.SquaredGradient(DIMS)}),
    "entropic": (pdlops.condat_vu, pdlops.Simplex(), {"geometry": pdlops.Entropy()}),
    "entropy": (pdlops.condat_vu, pdlops.NegativeEntropy(), {}),
    "nuclear": (pdlops.condat_vu, pdlops.Nuclear(DIMS), {}),
    "accelerated": (pdlops.accelerated_pdhg, pdlops.ElasticNet(2.0), {}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_the_iterates_equal_numpys(name):
    method, reg, options = CASES[name]
    A, y, delta = oracle.noisy_problem(16)
    r = method(jnp.asarray(A), jnp.asarray(y), reg, delta=delta, **FIXED, **options)
    expected = method(A, y, reg, delta=delta, **FIXED, **options)
    assert_all_jax(r)
    np.testing.assert_allclose(r.x, expected.x, atol=1e-11)
    np.testing.assert_allclose(r.v_avg, expected.v_avg, atol=1e-11)


@pytest.mark.parametrize("name", ["l1", "tv2"])
def test_solve_is_certified(name):
    reg, model = oracle.REGULARIZERS[name]
    A, y, delta = oracle.noisy_problem(16)
    r = pdlops.solve(pylops.MatrixMult(jnp.asarray(A)), jnp.asarray(y), reg, delta=delta, tol=1e-5)
    assert r.converged
    assert_all_jax(r)
    assert oracle.distance(r.x, oracle.morozov(A, y, delta, model)[0]) < 1e-3


@pytest.mark.filterwarnings("error")
def test_single_precision_which_is_the_default_of_jax():
    A, y, delta = oracle.noisy_problem(16)
    reg, model = oracle.REAL_REGULARIZERS["tv_box"]
    with jax.enable_x64(False):
        r = pdlops.solve(jnp.asarray(A), jnp.asarray(y), reg, delta=delta)
    assert r.x.dtype == np.float32
    assert oracle.distance(r.x, oracle.morozov(A, y, delta, model)[0]) < 5e-3


def test_a_checkpoint_resumes_as_jax(tmp_path):
    A, y, delta = oracle.noisy_problem(16)
    problem = jnp.asarray(A), jnp.asarray(y), pdlops.L1()
    for niter in (5, 12):
        r = pdlops.condat_vu(*problem, delta=delta, niter=niter, checkpoint=tmp_path / "run.npz")
    assert_all_jax(r)
    np.testing.assert_array_equal(r.x, pdlops.condat_vu(*problem, delta=delta, niter=12).x)


def test_the_entropy_map_over_its_whole_range():
    x = np.concatenate([-np.logspace(-3, 2.5, 12), np.logspace(-3, 12, 12)])
    found = pdlops.NegativeEntropy().prox(jnp.asarray(x), 1.0)
    np.testing.assert_allclose(found, pdlops.NegativeEntropy().prox(x, 1.0), rtol=1e-12)


LARGE = (512, 256)


def blur(x):
    return (x + jnp.roll(x, 1, axis=0) + jnp.roll(x, -1, axis=0)) / 3


def host_bytes_in_steps(solver, reg, monkeypatch):
    """NumPy reports its allocations to tracemalloc; views made by np.asarray are counted apart."""
    y = jnp.asarray(np.random.default_rng(0).random(LARGE))
    x = solver.run(solver.setup(y, reg, delta=10.0), niter=6)  # compiles every operation
    viewed, as_array = [0], np.asarray

    def counting(value, *arguments, **options):
        viewed.append(value.nbytes if isinstance(value, jax.Array) else 0)
        return as_array(value, *arguments, **options)

    monkeypatch.setattr(np, "asarray", counting)
    tracemalloc.start()
    try:
        x = solver.run(x, niter=12)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(x, jax.Array)
    assert solver.iiter == 12
    return max(peak, *viewed) / y.nbytes


@pytest.mark.parametrize("method", [pdlops.CondatVu, pdlops.AcceleratedPDHG, pdlops.RestartedPDHG])
def test_no_array_reaches_the_host_in_a_step(method, monkeypatch):
    solver = method(pdlops.MatrixFree(jax.jit(blur), jax.jit(blur), LARGE))
    reg = pdlops.TV(LARGE) + pdlops.SquaredL2() + pdlops.Box(0, 1)
    assert host_bytes_in_steps(solver, reg, monkeypatch) < 0.5


@pytest.mark.parametrize("to_host", [np.array, lambda x: np.asarray(x)], ids=["copy", "view"])
def test_a_trip_to_the_host_would_be_seen(to_host, monkeypatch):
    class Leaky(pdlops.Functional):
        def prox(self, x, tau):
            to_host(x)
            return x

    solver = pdlops.CondatVu(pdlops.MatrixFree(jax.jit(blur), jax.jit(blur), LARGE))
    assert host_bytes_in_steps(solver, Leaky(), monkeypatch) >= 1
