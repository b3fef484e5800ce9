"""The solvers as PyLops solvers, and what they promise about their inputs."""

import os
import signal
import subprocess
import sys

import numpy as np
import pylops
import pytest
from oracle import DIMS, SIZE, noisy_problem
from pylops.optimization import callback as stock
from pylops.optimization.basesolver import Solver

import pdlops

A, Y, DELTA = noisy_problem(14)
NET = pdlops.ElasticNet(1.0)
CLASSES = [pdlops.CondatVu, pdlops.AcceleratedPDHG, pdlops.RestartedPDHG]
FUNCTIONS = [pdlops.condat_vu, pdlops.accelerated_pdhg, pdlops.solve]


@pytest.mark.parametrize("kind", CLASSES)
def test_stepping_equals_running(kind):
    stepped, ran = kind(A), kind(A)
    assert isinstance(stepped, Solver)
    x = stepped.setup(Y, NET, delta=DELTA)
    for _ in range(30):
        x = stepped.step(x)
    np.testing.assert_array_equal(ran.run(ran.run(ran.setup(Y, NET, delta=DELTA), 7), 30), x)
    assert stepped.iiter == ran.iiter == len(ran.cost) - 1 == 30
    assert ran.cost[-1] == pytest.approx(np.linalg.norm(A @ x - Y))
    assert ran.memory_usage(unit="KB") == ran.memory_usage() / 1024 > 0


@pytest.mark.parametrize("kind", CLASSES)
def test_step_goes_on_from_the_x_it_is_given(kind):
    moved, started = kind(A), kind(A)
    x = moved.setup(Y, NET)
    x += 1
    np.testing.assert_allclose(moved.step(x), started.step(started.setup(Y, NET, x0=np.ones(SIZE))))


@pytest.mark.parametrize("kind", CLASSES)
def test_stock_callbacks(kind):
    metrics, seen = stock.MetricsCallback(np.ones(SIZE), which=["mse"]), []
    solver = kind(A, [metrics, stock.CostNanInfCallback(), stock.CostToDataCallback(0.01)])
    solver.callback = seen.append
    r = solver.solve(Y, NET)
    assert r.status == "stopped"
    assert solver.cost[-1] < 0.01 * np.linalg.norm(Y) <= min(solver.cost[:-1])
    np.testing.assert_allclose(metrics.metrics["mse"], np.mean((np.array(seen) - 1) ** 2, axis=1))
    assert len(seen) == r.niter
    assert r.residual < 0.01 * np.linalg.norm(Y)


@pytest.mark.parametrize("reg", [NET, NET + pdlops.TV(DIMS)])
@pytest.mark.parametrize("kind", CLASSES)
def test_a_step_costs_one_product_each_way(kind, reg):
    op = 1 * pylops.MatrixMult(A)
    solver = kind(op)
    x = solver.setup(Y, reg, delta=DELTA)
    before = op.matvec_count, op.rmatvec_count
    solver.run(x, 40)
    assert (op.matvec_count - before[0], op.rmatvec_count - before[1]) == (40, 40)
    assert solver.result().nmatvec == op.matvec_count + op.rmatvec_count


@pytest.mark.parametrize("reg", [NET, NET + pdlops.TV(DIMS)])
@pytest.mark.parametrize("run", FUNCTIONS)
def test_inputs_and_global_random_state_are_untouched(run, reg):
    arrays = [A.copy(), Y.copy(), np.ones(SIZE), np.ones(14)]
    for array in arrays:
        array.flags.writeable = False
    state = str(np.random.get_state())  # noqa: NPY002
    r = run(arrays[0], arrays[1], reg, delta=DELTA, x0=arrays[2], v0=arrays[3])
    assert str(np.random.get_state()) == state  # noqa: NPY002
    assert not any(np.shares_memory(out, array) for out in (r.x, r.v) for array in arrays)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("reg", [NET, NET + pdlops.TV(DIMS)])
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("run", FUNCTIONS)
def test_single_precision_stays_single(run, opaque, reg, dtype):
    A, y, delta = noisy_problem(14, dtype == np.complex64)
    op = pylops.MatrixMult(A.astype(dtype), dtype=dtype)
    r = run(op.H.H if opaque else op, y.astype(dtype), reg, delta=np.float64(delta))
    assert {r.x.dtype, r.v.dtype, r.x_avg.dtype, r.v_avg.dtype} == {np.dtype(dtype)}
    np.testing.assert_allclose(r.x, run(A, y, reg, delta=delta).x, atol=5e-3)


@pytest.mark.parametrize("run", FUNCTIONS)
def test_show_prints_and_silence_is_the_default(run, capsys):
    run(A, Y, NET, delta=DELTA)
    assert capsys.readouterr() == ("", "")
    r = run(A, Y, NET, delta=DELTA, show=True)
    printed = capsys.readouterr()
    assert r.message in printed.out
    assert "\r" not in printed.out + printed.err
    assert len(repr(r)) < 100
    assert r.status in repr(r)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("presses", [1, 2])
@pytest.mark.parametrize("run", FUNCTIONS)
def test_ctrl_c_returns_an_iterate_with_its_true_residual(run, presses):
    calls = []

    def forward(x):
        calls.append(1)
        for _ in range(presses * (len(calls) == 70)):
            signal.raise_signal(signal.SIGINT)
        return A @ x

    # Test runners may start with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(pdlops.ConvergenceWarning, match="Interrupted"):
            options = {"tol": 1e-300} if run is pdlops.solve else {}
            op = pylops.FunctionOperator(forward, A.T.dot, 14, SIZE)
            r = run(op, Y, NET, delta=DELTA, niter=10**7, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert r.status == "interrupted"
    assert r.residual == pytest.approx(np.linalg.norm(A @ r.x - Y))
    assert r.residual < np.linalg.norm(Y) / 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("run", FUNCTIONS)
def test_divergence_is_reported(run):
    op = pylops.FunctionOperator(A.dot, lambda v: A.T @ v * (np.nan if run_over() else 1), 14, SIZE)

    def run_over():
        return op.matvec_count > 60

    with pytest.warns(pdlops.ConvergenceWarning, match="NaN or infinite"):
        r = run(op, Y, NET)
    assert r.status == "diverged"
    assert r.niter < 60


def test_import_loads_nothing_heavy_beyond_what_pylops_does():
    code = (
        "import sys, pylops; before = set(sys.modules); import pdlops;"
        "print(*{m.split('.')[0] for m in set(sys.modules) - before},"
        "'pdlops._runtime.jit' in sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "matplotlib", "spectral", "odl", "pyproximal", "pylops_mpi", "h5py", "True"}
    assert "pdlops" in loaded.stdout
    assert not heavy & set(loaded.stdout.split())
