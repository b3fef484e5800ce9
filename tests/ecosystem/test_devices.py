"""Every solver and functional on PyTorch, and on a device that NumPy cannot read.

array-api-strict's "device1" raises on any conversion to NumPy and on mixing devices. The one way
off it is `to_host`, whose use is counted here.
"""

import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from oracle import DIMS, SIZE
from scipy.ndimage import gaussian_filter1d

import pdlops
from pdlops._arrays import device as _device
from pdlops._arrays import group_sums, median, to_host
from pdlops._arrays.transforms import transformed

strict = import_extra("array_api_strict")
DEVICE = strict.Device("device1")
A, Y, DELTA = oracle.noisy_problem(16)
FIXED = {"tau": 0.05, "sigma": 0.05, "niter": 12}
pytestmark = pytest.mark.filterwarnings("error:.*copies them to the host")


@pytest.fixture(params=["strict", "torch"])
def put(request):
    """Return the function that puts NumPy's values on the device."""
    if request.param == "torch":
        return import_extra("torch").tensor
    return on_device


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    """Keep tensors on the path that they take on a GPU. On the CPU they would be viewed."""
    monkeypatch.setattr("pdlops.solvers.problem.build.is_on_cpu", lambda y: False)


def assert_on_device(r, y):
    for each in (r.x, r.v, r.x_avg, r.v_avg):
        assert type(each) is type(y)
        assert each.device == y.device


def cases(put):
    """Return the options of many problems, with their arrays passed through ``put``."""
    weights, spread = put(oracle.WEIGHTS), put(np.linspace(0.5, 1.5, 16))
    frame = put(oracle.FRAME)
    listed = {
        name: reg for name, (reg, _) in (oracle.REGULARIZERS | oracle.REAL_REGULARIZERS).items()
    }
    listed |= {
        "analysis": pdlops.L1() @ frame,
        "host frame": pdlops.L1() @ oracle.FRAME,
        "weights": pdlops.L1(weights=weights) + pdlops.SquaredL2(weights=weights),
        "bounds": pdlops.L1() + pdlops.Box(-weights, weights) + pdlops.Box(-0.4),
        "around": pdlops.TV(DIMS).around(weights) + pdlops.L1().around(weights),
        "tgv": pdlops.TGV(DIMS),
        "channels": pdlops.TV(DIMS, spacing=0.5, channel_axis=0),
        "pylops' own": pdlops.L1()
        @ (2 * pylops.Restriction(SIZE, np.arange(1, SIZE, 2)) @ pylops.Diagonal(oracle.WEIGHTS).H),
        "endmember": pdlops.L1() @ pdlops.Endmember(oracle.FRAME[:5, :4], 6),
        "mesh": pdlops.HuberTV(DIMS, 0.1, spacing=(1, put(np.arange(1.0, 7))), weights=weights),
        "active": pdlops.TV((5, 5), active=put(np.arange(25) != 7), weights=weights),
        "two steps": pdlops.L1() @ pdlops.Gradient(30) @ frame,
    }
    found = {name: {"reg": reg, "delta": DELTA} for name, reg in listed.items()}
    fidelities = {
        "weighted ball": pdlops.L2Ball(DELTA, weights=spread),
        "l1 ball": pdlops.L1Ball(1.0),
        "max ball": pdlops.LinfBall(0.2),
        "robust": pdlops.L1(),
        "penalty": 3 * pdlops.SquaredL2(),
    }
    found |= {name: {"reg": pdlops.L1(), "fidelity": f} for name, f in fidelities.items()}
    return found | {
        "valid": {"reg": pdlops.L1(), "delta": DELTA, "valid": put(np.arange(16) % 5 > 0)},
        "equality": {"reg": pdlops.ElasticNet(1.0)},
        "noise per sample": {"reg": pdlops.L1(), "noise_std": spread / 10},
        "smooth": {"reg": pdlops.L1(), "smooth": pdlops.SquaredGradient(DIMS), "delta": DELTA},
        "game": {"reg": pdlops.Simplex(), "fidelity": pdlops.Max()},
        "start": {"reg": pdlops.L1(), "delta": DELTA, "x0": weights, "v0": spread},
    }


@pytest.mark.parametrize("name", cases(np.asarray))
def test_condat_vu_takes_numpys_steps(name):
    put = on_device
    r = pdlops.condat_vu(put(A), put(Y), **cases(put)[name], tau=0.01, sigma=0.01, niter=12)
    expected = pdlops.condat_vu(A, Y, **cases(np.asarray)[name], tau=0.01, sigma=0.01, niter=12)
    assert_on_device(r, put(Y))
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-11)
    np.testing.assert_allclose(to_host(r.v_avg), expected.v_avg, atol=1e-11)


def on_device(values):
    return strict.asarray(values, device=DEVICE)


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
@pytest.mark.parametrize("name", cases(np.asarray))
def test_solve_runs_as_on_tensors(name):
    """NumPy has shortcuts of its own, so the two other libraries are compared."""
    r, expected = (
        pdlops.solve(f(A), f(Y), **cases(f)[name], niter=10)
        for f in (on_device, import_extra("torch").tensor)
    )
    assert_on_device(r, on_device(Y))
    assert oracle.distance(to_host(r.x), to_host(expected.x)) < 1e-4


@pytest.mark.parametrize("name", ["l1", "tv_box"])
def test_solve_is_certified(name, put):
    reg, model = (oracle.REGULARIZERS | oracle.REAL_REGULARIZERS)[name]
    r = pdlops.solve(put(A), put(Y), reg, delta=DELTA, tol=1e-4)
    assert r.converged
    assert oracle.distance(to_host(r.x), oracle.morozov(A, Y, DELTA, model)[0]) < 1e-2


def test_delta_is_chosen_on_the_device():
    put = on_device
    B, y, _ = oracle.noisy_problem(60)
    r, expected = (
        pdlops.solve(f(B), f(y), pdlops.L1(), delta="auto", tol=1e-2) for f in (put, np.asarray)
    )
    assert_on_device(r, put(Y))
    assert r.delta == pytest.approx(expected.delta, rel=0.05)


OTHERS = {
    "accelerated": (pdlops.accelerated_pdhg, pdlops.ElasticNet(2.0), {"delta": DELTA}),
    "own steps": (pdlops.condat_vu, pdlops.TV(DIMS), {"delta": DELTA}),
    "entropic": (
        pdlops.condat_vu,
        pdlops.Simplex(),
        {"geometry": pdlops.Entropy(), "tau": 0.05, "sigma": 0.05},
    ),
    "lp": (pdlops.condat_vu, pdlops.L1(), {"geometry": pdlops.LpGeometry(1.5)}),
    "metric": (pdlops.condat_vu, pdlops.L1(), {"geometry": pdlops.DiagonalMetric(oracle.WEIGHTS)}),
    "dual steps": (pdlops.condat_vu, pdlops.L1(), {"sigma": np.linspace(0.01, 0.02, 16)}),
    "held out": (pdlops.condat_vu, pdlops.L1(), {"stop": pdlops.HeldOut()}),
    "discrepancy": (pdlops.condat_vu, pdlops.L1(), {"stop": pdlops.Discrepancy(10 * DELTA)}),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_methods_geometries_and_rules(name, put):
    method, reg, options = OTHERS[name]
    r, expected = (method(f(A), f(Y), reg, niter=15, **options) for f in (put, np.asarray))
    assert_on_device(r, put(Y))
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-9)


@pytest.mark.parametrize("name", ["tv2", "nuclear"])
@pytest.mark.parametrize("matrix", ["complex", "real"])
def test_complex_data(name, matrix, put):
    B, y, delta = oracle.noisy_problem(16, is_complex=True)
    B = B if matrix == "complex" else B.real
    reg = oracle.REGULARIZERS[name][0]
    r, expected = (
        pdlops.condat_vu(f(B), f(y), reg, delta=delta, **FIXED) for f in (put, np.asarray)
    )
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-11)


def test_counts(put):
    B, y = abs(A), np.random.default_rng(0).poisson(20, 16).astype(float)
    options = {"fidelity": pdlops.KLBall(background=0.5), "niter": 6}
    r, expected = (
        pdlops.condat_vu(f(B), f(y), pdlops.Box(0), **options) for f in (put, np.asarray)
    )
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-8)


def test_single_precision_stays(put):
    y = put(Y.astype(np.float32))
    r = pdlops.solve(
        put(A.astype(np.float32)), y, pdlops.L1(weights=oracle.WEIGHTS), delta=DELTA, tol=1e-2
    )
    assert r.x.dtype == y.dtype


def test_a_checkpoint_resumes_on_the_device(put, tmp_path):
    problem = put(A), put(Y), pdlops.L1()
    for niter in (5, 12):
        r = pdlops.condat_vu(*problem, delta=DELTA, niter=niter, checkpoint=tmp_path / "run.npz")
    assert_on_device(r, put(Y))
    whole = pdlops.condat_vu(*problem, delta=DELTA, niter=12)
    np.testing.assert_array_equal(to_host(r.x), to_host(whole.x))


def test_functionals_and_the_norm_take_the_arrays_directly(put):
    x = np.sin(np.arange(SIZE))
    for name, (reg, _) in oracle.REGULARIZERS.items():
        assert reg(put(x)) == pytest.approx(reg(x)), name
    shrunk = pdlops.L1(weights=oracle.WEIGHTS).prox(put(x), 0.5)
    assert type(shrunk) is type(put(x))
    np.testing.assert_allclose(to_host(shrunk), pdlops.L1(weights=oracle.WEIGHTS).prox(x, 0.5))
    assert pdlops.opnorm(put(A)) == pytest.approx(np.linalg.norm(A, 2), rel=1e-5)


@pytest.mark.parametrize("method", [pdlops.CondatVu, pdlops.AcceleratedPDHG, pdlops.RestartedPDHG])
def test_no_array_leaves_the_device_in_a_step(method, monkeypatch):
    dims, fetched, fetch = (32, 24), [0], _device.compat.to_device
    y = strict.asarray(np.random.default_rng(0).random(dims), device=DEVICE)

    def blur(x):
        return (2 * x + strict.roll(x, 1, axis=0) + strict.roll(x, -1, axis=0)) / 4

    def counted(array, device):
        fetched.append(array.size)
        return fetch(array, device)

    solver = method(pdlops.MatrixFree(blur, blur, like=y))
    x = solver.setup(y, pdlops.TV(dims) + pdlops.SquaredL2() + pdlops.Box(0, 1), delta=7.0)
    monkeypatch.setattr(_device.compat, "to_device", counted)
    x = solver.run(x, niter=40)
    assert max(fetched) < y.size / 4
    to_host(x)
    assert max(fetched) == y.size


class DeviceSparse:
    """Has what pdlops uses of a sparse matrix of ``cupyx``, on the device of these tests."""

    __module__ = "cupyx.scipy.sparse"

    def __init__(self, dense):
        self.dense, self.shape, self.data = dense, dense.shape, dense[dense != 0]

    T = property(lambda self: DeviceSparse(self.dense.T))
    tocsr = conj = lambda self: self

    def __matmul__(self, x):
        return self.dense @ x


def test_a_sparse_matrix_in_the_manner_of_cupy():
    matrix, y = DeviceSparse(strict.asarray(A, device=DEVICE)), strict.asarray(Y, device=DEVICE)
    r = pdlops.condat_vu(matrix, y, pdlops.L1(), **FIXED)
    np.testing.assert_allclose(to_host(r.x), pdlops.condat_vu(A, Y, pdlops.L1(), **FIXED).x)
    assert pdlops.opnorm(matrix) == pytest.approx(np.linalg.norm(A, 2), rel=1e-5)


def test_several_unknowns_and_several_columns(put):
    reg = {"x": pdlops.L1(), "spikes": 3 * pdlops.L1()}
    r, expected = (
        pdlops.condat_vu({"x": f(A), "spikes": pylops.Identity(16)}, f(Y), reg, **FIXED)
        for f in (put, np.asarray)
    )
    assert type(r.parts["x"]) is type(put(Y))
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-11)
    table = np.stack([Y, Y[::-1]], axis=1)
    r, expected = (
        pdlops.condat_vu(f(A), f(table), pdlops.GroupL1(axis=1), **FIXED) for f in (put, np.asarray)
    )
    np.testing.assert_allclose(to_host(r.x), expected.x, atol=1e-11)


@pytest.mark.parametrize("kind", ["DCT", "FFT"])
@pytest.mark.parametrize("inverse", [False, True])
def test_the_transforms_are_scipys(kind, inverse, put):
    for is_complex in (False, True):
        x = oracle.gaussian(np.random.default_rng(0), (5, 3, 1, 4), is_complex)
        found = transformed(put(x), kind, (0, 2, 3), inverse=inverse)
        np.testing.assert_allclose(to_host(found), transformed(x, kind, (0, 2, 3), inverse=inverse))


def ill_posed(put):
    """Return an operator, the shape of its unknown and a regularizer, by the method they get."""
    dims, rng = (36, 40), np.random.default_rng(0)
    mirrored, wrapped = (
        [put(gaussian_filter1d(np.eye(n), 2.0, mode=mode)) for n in dims]
        for mode in ("reflect", "wrap")
    )
    gains, times = put(np.exp(rng.standard_normal(dims))), np.linspace(0, 1, 2500)

    def two_sided(left, right):
        return pdlops.MatrixFree(
            lambda x: left @ x @ right, lambda v: left.T @ v @ right.T, like=gains
        )

    return {
        "DCT basis": (two_sided(*mirrored), dims, pdlops.TV(dims)),
        "FFT basis": (two_sided(*wrapped), dims, pdlops.TV(dims)),
        "each unknown": (two_sided(*wrapped), dims, pdlops.TGV(dims)),
        "diagonal": (
            pdlops.MatrixFree(gains.__mul__, gains.__mul__, like=gains),
            dims,
            pdlops.ElasticNet(1.0),
        ),
        "of rank": (put(np.exp(-100 * (times[::50, None] - times) ** 2)), (2500,), pdlops.TV(2500)),
        "eigenvectors": (
            pdlops.Endmember(rng.random((9, 4)) + 3, (20, 20)),
            (4, 20, 20),
            pdlops.TV((4, 20, 20), axes=(1, 2)),
        ),
    }


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
@pytest.mark.parametrize("words", ill_posed(np.asarray))
def test_each_preconditioner_runs_on_the_device(words):
    Op, dims, reg = ill_posed(np.asarray)[words]
    y = Op @ (1.0 * (np.indices(dims).sum(axis=0) > dims[-1] // 2))
    options = {"delta": 0.01 * np.linalg.norm(y), "niter": 15}
    r = pdlops.solve(ill_posed(on_device)[words][0], on_device(y), reg, **options)
    assert words in r.method
    assert_on_device(r, on_device(y))
    # On NumPy's arrays, solve may take a compiled method instead.
    expected = pdlops.RestartedPDHG(Op).solve(y, reg, **options)
    # Woodbury's identity magnifies the rounding.
    assert oracle.distance(to_host(r.x), expected.x) < (1e-3 if words == "of rank" else 1e-5)


def test_an_operator_for_the_host_says_what_it_costs():
    y = strict.asarray(Y, device=DEVICE)
    with pytest.warns(UserWarning, match="copies them to the host and back"):
        r = pdlops.condat_vu(pylops.CausalIntegration(16), y, pdlops.L1(), **FIXED)
    assert_on_device(r, y)


def test_sums_over_groups_and_the_median_are_numpys(put):
    x, labels = np.random.default_rng(0).random(12), np.array([2, 0, 1, 2] * 2 + [3, 2, 2, 1])
    np.testing.assert_allclose(to_host(group_sums(labels, put(x))), np.bincount(labels, x))
    assert [median(put(x[:n])) for n in (11, 12)] == [np.median(x[:n]) for n in (11, 12)]
