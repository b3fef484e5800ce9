import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pylops
import pytest
from oracle import DIMS, distance
from pylops.optimization.callback import Callbacks
from scipy.ndimage import gaussian_filter

import pdlops

pytestmark = pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Files before version 3 hold a hash of the data, whose last digits would depend on the BLAS.
with np.load(FIXTURES / "inputs_of_checkpoints.npz") as stored:
    A, Y, DELTA = stored["A"], stored["Y"], float(stored["DELTA"])
    TALL, Z, COUNTS = stored["TALL"], stored["Z"], stored["COUNTS"]
    SMOOTH, SMOOTHED = stored["SMOOTH"], stored["SMOOTHED"]
OPAQUE = 1 * pylops.MatrixMult(A)
BOXED = pdlops.TV(DIMS) + pdlops.Box(0, 1)
IGNORING = pdlops.L2Ball(DELTA, weights=np.arange(14) > 0)
BLUR = pdlops.MatrixFree(*[lambda x: gaussian_filter(x, 1.0, mode="wrap")] * 2, (10, 12))
BLURRED = BLUR @ np.tri(10, 12) + 0.1 * np.random.default_rng(0).standard_normal((10, 12))

RUNS = {
    "dense": lambda **k: pdlops.condat_vu(A, Y, pdlops.L1(), delta=DELTA, **k),
    "fused": lambda **k: pdlops.condat_vu(OPAQUE, Y, pdlops.L1(), **k),
    "split": lambda **k: pdlops.condat_vu(A, Y, BOXED, sigma=np.linspace(0.1, 0.2, 14), **k),
    "entropic": lambda **k: pdlops.condat_vu(
        A, Y, pdlops.Simplex(), geometry=pdlops.Entropy(), **k
    ),
    "held_out": lambda **k: pdlops.condat_vu(TALL, Z, pdlops.L1(), stop=pdlops.HeldOut(), **k),
    "accelerated": lambda **k: pdlops.accelerated_pdhg(A, Y + 1j, pdlops.ElasticNet(1), **k),
    "restarted": lambda **k: pdlops.solve(A, Y, BOXED, delta=DELTA, **k),
    "single": lambda **k: pdlops.solve(A.astype("f4"), Y.astype("f4"), BOXED, delta=DELTA, **k),
    "infeasible": lambda **k: pdlops.solve(TALL, Z, pdlops.L1() + pdlops.Box(0), delta=0.1, **k),
    "active_set": lambda **k: pdlops.solve(A, Y, pdlops.L1(), delta=DELTA, **k),
    "shrinkage": lambda **k: pdlops.solve(OPAQUE, Y, pdlops.L1(), delta=DELTA, **k),
    "krylov": lambda **k: pdlops.solve(OPAQUE, Y, pdlops.SquaredGradient(24), delta=DELTA, **k),
    "interior_point": lambda **k: pdlops.solve(
        SMOOTH, SMOOTHED, pdlops.L1() + pdlops.Box(-9, 9), delta=0.1, **k
    ),
    "spectral": lambda **k: pdlops.RestartedPDHG(BLUR).solve(
        BLURRED, pdlops.TV(BLUR.dims), delta=1.0, **k
    ),
    "zero_weight": lambda **k: pdlops.solve(A, Y, BOXED, fidelity=IGNORING, **k),
    "zero_weight_fixed": lambda **k: pdlops.condat_vu(
        A, Y, pdlops.ElasticNet(1), fidelity=IGNORING, **{"niter": 3000, **k}
    ),
    "counts": lambda **k: pdlops.solve(
        abs(A),
        COUNTS,
        pdlops.SquaredL2() + pdlops.Box(0),
        fidelity=pdlops.KLBall(),
        **k,
    ),
    "handed_over": lambda **k: pdlops.solve(TALL, Z, pdlops.L1(), delta=0.1, **k),
}


def assert_identical(a, b):
    assert (a.status, a.niter, a.chosen_iter, a.message) == (
        b.status,
        b.niter,
        b.chosen_iter,
        b.message,
    )
    for name in ("x", "v", "x_avg", "v_avg", "residual", "gap", "tau", "sigma"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), strict=True)
    for key in a.history:
        np.testing.assert_array_equal(a.history[key], b.history[key])


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_uninterrupted_one(name, tmp_path):
    run, path = RUNS[name], tmp_path / "run.npz"
    for niter in (2, 3, 61, 97, 700, 700):
        assert_identical(run(niter=niter, checkpoint=path), run(niter=niter))
    assert [entry.name for entry in tmp_path.iterdir()] == ["run.npz"]


def test_a_resumed_run_does_not_repeat_steps(tmp_path):
    first = RUNS["split"](niter=300, checkpoint=tmp_path / "run")
    assert RUNS["split"](niter=301, checkpoint=tmp_path / "run").nmatvec < first.nmatvec - 500


CHILD = """
import sys, time
import numpy as np, pylops, pdlops
A, y = np.load(sys.argv[1]), np.load(sys.argv[2])
def forward(x):
    if op.matvec_count == 120:
        print("running", flush=True)
    time.sleep(0.01 * (op.matvec_count > 120))
    return A @ x
op = pylops.FunctionOperator(forward, A.T.dot, *A.shape)
pdlops.solve(op, y, pdlops.TV((4, 6)), delta=0.3, checkpoint=sys.argv[3], checkpoint_every=0,
             precondition=False, callbacks=[pylops.optimization.callback.Callbacks()])
"""


def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    paths = [tmp_path / name for name in ("A.npy", "y.npy", "run.npz")]
    np.save(paths[0], A)
    np.save(paths[1], Y)
    with subprocess.Popen([sys.executable, "-c", CHILD, *paths], stdout=subprocess.PIPE) as child:
        assert child.stdout.readline().strip() == b"running"
        child.kill()
    op = pylops.FunctionOperator(A.dot, A.T.dot, *A.shape)
    resumed, whole = (
        pdlops.solve(op, Y, pdlops.TV(DIMS), delta=0.3, checkpoint=path, precondition=False)
        for path in (paths[2], None)
    )
    assert_identical(resumed, whole)
    assert 300 < resumed.nmatvec < whole.nmatvec - 150


def test_ctrl_c_saves(tmp_path):
    class Press(Callbacks):
        def on_step_end(self, solver, x):
            if solver.iiter == 40:
                signal.default_int_handler(signal.SIGINT, None)

    path = tmp_path / "run.npz"
    assert RUNS["restarted"](checkpoint=path, callbacks=[Press()]).status == "interrupted"
    assert RUNS["restarted"](checkpoint=path, niter=0).niter == 40
    assert_identical(RUNS["restarted"](checkpoint=path), RUNS["restarted"]())


def refused(path, message, **change):
    before = path.read_bytes()
    run = change.pop("run", pdlops.condat_vu)
    with pytest.raises(ValueError, match=message):
        run(**{"Op": A, "y": Y, "reg": BOXED, "delta": DELTA, "checkpoint": path, **change})
    assert path.read_bytes() == before


@pytest.fixture
def saved(tmp_path):
    pdlops.condat_vu(A, Y, BOXED, delta=DELTA, niter=20, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"y": Y[::-1]}, "data"),
        ({"Op": A[::-1]}, "operator"),
        ({"Op": -A}, "operator"),
        ({"Op": A + 1e-4 * np.eye(14, 24)}, "operator"),
        ({"delta": 1.0001 * DELTA}, "delta"),
        ({"delta": 0, "fidelity": pdlops.L1Ball(DELTA)}, "fidelity"),
        ({"reg": 2 * pdlops.TV(DIMS) + pdlops.Box(0, 1)}, "regularizer"),
        ({"reg": pdlops.TV(DIMS) + pdlops.Box(0, 2)}, "regularizer"),
        ({"reg": pdlops.TV(DIMS, isotropic=False) + pdlops.Box(0, 1)}, "regularizer"),
        ({"smooth": pdlops.SquaredL2()}, "smooth term"),
        ({"tau": 0.01}, "step size"),
        ({"stop": pdlops.Discrepancy()}, "stopping rule"),
        ({"run": pdlops.solve}, "solver"),
    ],
)
def test_another_problem_is_refused(saved, change, part):
    refused(saved, f"another problem: its .*{part}", **change)


def rounded(values, units=8):
    """Return the values as another machine might compute them."""
    error = np.random.default_rng(0).uniform(-units, units, np.shape(values))
    typical = np.sqrt(np.mean(abs(values) ** 2))
    return (values + error * np.finfo(values.dtype).eps * typical).astype(values.dtype)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("data", "operator"), [("f8", "f8"), ("f4", "f4"), ("f4", "f8")])
def test_data_and_delta_may_differ_by_rounding(data, operator, unit, tmp_path):
    def run(y, **options):
        delta = float(np.linalg.norm(y)) / 100
        options.update(delta=delta, stop=pdlops.Discrepancy(delta), checkpoint=tmp_path / "run")
        return pdlops.condat_vu(A.astype(operator), y, pdlops.L1(), **options)

    y = (unit * Y).astype(data)
    first = run(y, niter=3)
    resumed = run(rounded(y), niter=0)
    assert resumed.niter == 3
    np.testing.assert_array_equal(resumed.x, first.x)


@pytest.mark.parametrize(("dtype", "change"), [("f8", 1e-9), ("f4", 1e-4), ("c8", 1e-4j)])
def test_one_sample_of_large_data_is_noticed(dtype, change, tmp_path):
    y = np.random.default_rng(0).random((400, 500)).astype(dtype)
    y[7, 7] = 1000  # a hot pixel must not hide a change elsewhere
    problem = {"Op": pylops.Identity(y.shape, dtype=dtype), "reg": pdlops.L1(), "delta": 1.0}
    path = tmp_path / "run.npz"
    pdlops.condat_vu(y=y, niter=1, checkpoint=path, **problem)
    y = rounded(y)
    assert pdlops.condat_vu(y=y, niter=0, checkpoint=path, **problem).niter == 1
    y.flat[123456] += change
    refused(path, r"in 1 of 200000 samples; y.flat\[123456\] was", y=y, **problem)


def test_one_count_in_a_million_is_noticed(tmp_path):
    y, path = 1e6 + COUNTS, tmp_path / "run.npz"
    pdlops.condat_vu(A, y, BOXED, delta=DELTA, niter=1, checkpoint=path)
    refused(path, "in 1 of 14 samples", y=y + (np.arange(14) == 3))


@pytest.mark.parametrize(
    ("first", "second"), [(0.5, 0.1), (0.5, None), (None, 0.5), (0.5, np.full(40, 0.1))]
)
def test_a_tuned_run_with_another_noise_level_is_refused(first, second, tmp_path):
    path = tmp_path / "run.npz"
    problem = {"Op": TALL, "y": Z, "reg": pdlops.SquaredL2(), "delta": "tuned"}
    fresh = pdlops.solve(**problem, noise_std=first, checkpoint=path)
    again = pdlops.solve(**problem, noise_std=first, checkpoint=path)
    assert again.delta == fresh.delta and again.nmatvec < fresh.nmatvec
    refused(path, "another problem: its delta", run=pdlops.solve, noise_std=second, **problem)


def rewrite(path, edit):
    entries = dict(np.load(path))
    header = json.loads(entries["header"].tobytes())
    edit(header, entries)
    np.savez(path, **{**entries, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(np.load(path)["array0"].tobytes()) + 9] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-200]),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("notes"),
        lambda path: np.savez(path, x=np.ones(3)),
        lambda path: np.savez(path, header=np.array([{}])),
        lambda path: rewrite(path, lambda header, entries: entries.pop("array1")),
        lambda path: rewrite(path, lambda header, entries: entries.pop("y")),
        lambda path: rewrite(path, lambda header, entries: entries.update(array0=np.ones(3))),
        lambda path: rewrite(path, lambda header, entries: header.update(method="other")),
        flip_a_byte,
    ],
)
def test_a_damaged_file_is_refused(saved, damage):
    damage(saved)
    refused(saved, "damaged or foreign")


def test_a_later_version_is_refused(saved):
    rewrite(saved, lambda header, entries: header.update(version=6))
    refused(saved, "version 6.*Upgrade")


def test_an_unusable_path_is_refused_before_the_run(tmp_path):
    with pytest.raises(ValueError, match="writable folder"):
        RUNS["dense"](checkpoint=tmp_path / "missing" / "run.npz")


@pytest.mark.parametrize(
    ("version", "name"),
    [file.stem.split("_", 2)[1:] for file in sorted(FIXTURES.glob("checkpoint_*"))],
)
def test_files_of_every_version_still_open(version, name, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint_{version}_{name}.npz", tmp_path)
    assert RUNS[name](checkpoint=path, niter=0).niter == 2
    assert distance(RUNS[name](checkpoint=path).x, RUNS[name]().x) < 1e-4


def test_a_stored_file_resumes_with_rounded_data(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v3_restarted.npz", tmp_path)
    r = pdlops.solve(rounded(A), rounded(Y), BOXED, delta=DELTA, checkpoint=path)
    assert r.converged and distance(r.x, RUNS["restarted"]().x) < 1e-4


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_with_only_a_hash_says_how_to_go_on(version, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint_v{version}_restarted.npz", tmp_path)
    with pytest.raises(ValueError, match="Rounding may be the cause") as refusal:
        pdlops.solve(A, rounded(Y), BOXED, delta=DELTA, checkpoint=path)
    x0 = eval(re.search(r"x0=(.*\])", str(refusal.value))[1])
    stored = pdlops.RestartedPDHG(A).setup(Y, BOXED, delta=DELTA, checkpoint=path)
    np.testing.assert_array_equal(x0, stored)
