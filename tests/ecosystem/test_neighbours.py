"""Half precision, operators that vary, labelled arrays, and SigPy's operators."""

import cvxpy as cp
import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from oracle import SIZE

import pdlops

A, Y, DELTA = oracle.noisy_problem(16)


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
@pytest.mark.parametrize("half", ["float16", "bfloat16"])
def test_arrays_of_half_precision_are_solved_in_single(library, half):
    xp = import_extra(library)
    B, y = (xp.asarray(each, dtype=getattr(xp, half)) for each in (A, Y))
    options = {"reg": pdlops.L1(), "delta": DELTA, "tau": 0.05, "sigma": 0.05, "niter": 30}
    r = pdlops.condat_vu(B, y, **options)
    assert r.x.dtype == xp.float32
    exact = pdlops.condat_vu(B.tolist(), y.tolist(), **options)
    assert oracle.distance(np.array(r.x.tolist()), exact.x) < 1e-5


def test_a_model_of_half_precision_is_refused():
    torch = import_extra("torch")
    H = torch.tensor(A).half()
    for forward, like in [(H.mv, H[0]), (lambda x: H @ x.half(), H[0].float())]:
        with pytest.raises((TypeError, ValueError), match="Half precision is too coarse"):
            pdlops.MatrixFree(forward, like=like)


def test_autocast_is_refused_where_it_would_round():
    torch = import_extra("torch")
    B, y = torch.tensor(A).float(), torch.tensor(Y).float()
    Op = pdlops.MatrixFree(B.matmul, like=B[0])
    options = {"reg": pdlops.L1(), "delta": DELTA, "tol": 1e-2}
    with torch.autocast("cpu"):
        for problem in [(B, y), (Op, y), (Op, Y)]:
            with pytest.raises(TypeError, match=r'autocast\("cpu", enabled=False\)'):
                pdlops.solve(*problem, **options)
        assert pdlops.solve(A, y, **options).converged
        with torch.autocast("cpu", enabled=False):
            assert pdlops.solve(Op, y, **options).converged


@pytest.mark.parametrize("seed", range(6))
def test_a_rare_dropout_is_refused(seed):
    torch = import_extra("torch")
    B, dropout = torch.tensor(A), torch.nn.Dropout(0.01)
    with torch.random.fork_rng(), pytest.raises(ValueError, match=r"eval\(\)|randomness"):
        torch.manual_seed(seed)
        Op = pdlops.MatrixFree(lambda x: dropout(B @ x), like=B[0])
        pdlops.solve(Op, torch.tensor(Y), pdlops.L1(), delta=DELTA, check_adjoint=False)


def test_a_fixed_operator_may_draw_random_numbers():
    torch = import_extra("torch")

    def forward(x):
        layer = torch.nn.Linear(SIZE, 16, bias=False)
        layer.weight.data = torch.tensor(A)
        return layer(x)

    with torch.random.fork_rng():
        Op = pdlops.MatrixFree(forward, like=torch.tensor(A[0]))
        assert pdlops.solve(Op, Y, pdlops.L1(), delta=DELTA, tol=1e-2).converged


def test_the_dot_test_tells_noise_from_a_wrong_adjoint():
    rng = np.random.default_rng(0)
    Op = pdlops.MatrixFree(lambda x: (A @ x) * rng.normal(1, 0.01, 16), A.T.dot, SIZE)
    with pytest.raises(ValueError, match="vary from call to call"):
        pdlops.solve(Op, Y, pdlops.L1(), delta=DELTA)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "make",
    [
        np.matrix,
        lambda M: pylops.MatrixMult(np.matrix(M)),
        lambda M: pylops.MatrixMult(import_extra("xarray").DataArray(M)),
        np.ma.array,
        lambda M: import_extra("xarray").DataArray(M, dims=("station", "cell")),
        lambda M: import_extra("pandas").DataFrame(M),
        lambda M: import_extra("pandas").DataFrame(M, dtype="Float64"),
    ],
    ids=[
        "matrix",
        "held matrix",
        "held DataArray",
        "unmasked",
        "DataArray",
        "DataFrame",
        "Float64",
    ],
)
def test_a_labelled_matrix_is_an_operator(make):
    r = pdlops.solve(make(A), Y, pdlops.L1(), delta=DELTA)
    assert type(r.x) is np.ndarray
    np.testing.assert_allclose(r.x, pdlops.solve(A, Y, pdlops.L1(), delta=DELTA).x, atol=1e-9)


def test_a_table_with_gaps_or_words_is_refused():
    pd = import_extra("pandas")
    with pytest.raises(ValueError, match="Op holds 1 NaN"):
        pdlops.opnorm(pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Int64"))
    with pytest.raises(TypeError, match="Op must hold numbers"):
        pdlops.opnorm(pd.DataFrame({"name": ["p", "q"], "b": [2, 3]}))


@pytest.mark.parametrize("real", [False, True], ids=["complex image", "real image"])
def test_sigpys_operators_go_in_as_they_are(real):
    linop, rng, dims = import_extra("sigpy").linop, np.random.default_rng(0), (4, 5)
    kept = rng.random(dims) < 0.7
    Op = linop.Multiply(dims, kept * 1.0) * linop.FFT(dims)
    W = linop.FiniteDifference(dims, axes=(1,))
    B, D = (
        np.stack([each(e.reshape(dims)).ravel() for e in np.eye(20, dtype=complex)], axis=1)
        for each in (Op, W)
    )
    y = (B @ rng.random(20)).reshape(dims)
    reg = pdlops.L1() @ W + (pdlops.Box(0) if real else pdlops.SquaredL2())
    r = pdlops.solve(Op, y, reg, delta=0.1, tol=1e-6)
    assert r.converged and r.x.shape == dims and np.isrealobj(r.x) == real

    x = cp.Variable(20, nonneg=True) if real else cp.Variable(20, complex=True)
    value = cp.norm1(D.real @ x) + (0 if real else cp.sum_squares(x) / 2)
    best = cp.Problem(cp.Minimize(value), [cp.norm(B @ x - y.ravel()) <= 0.1]).solve()
    assert reg(r.x) == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
def test_a_variation_that_set_up_misses_withholds_converged():
    rng, calls = np.random.default_rng(0), []

    def forward(x):
        calls.append(None)
        return (A @ x) * (rng.normal(1, 0.1, 16) if len(calls) > steady else 1)

    def solved():
        calls.clear()
        return pdlops.solve(pdlops.MatrixFree(forward, A.T.dot, SIZE), Y, pdlops.L1(), delta=DELTA)

    steady = np.inf
    assert solved().converged
    steady = len(calls) - 1
    r = solved()
    assert not r.converged and "vary from call to call" in r.message


@pytest.mark.parametrize("stack", ["Vstack", "Diag", "batched Sense"])
def test_sigpys_stacks_are_seen_to_be_complex(stack):
    linop, image = import_extra("sigpy").linop, np.zeros((8, 8), complex)
    image[2:6, 3:5] = 1
    if stack == "batched Sense":
        mri = import_extra("sigpy.mri")
        Op = mri.linop.Sense(mri.birdcage_maps((4, 8, 8)), coil_batch_size=2)
    elif stack == "Vstack":
        Op = linop.Vstack([linop.FFT((8, 8)), linop.FFT((8, 8), axes=(0,))], axis=0)
    else:
        Op = linop.Diag([linop.FFT((4, 8))] * 2, iaxis=0, oaxis=0)
    r = pdlops.solve(Op, Op(image), pdlops.L1() + pdlops.Box(0), delta=0.01, tol=1e-4)
    assert r.converged and abs(r.x - image).max() < 0.02


def test_a_complex_function_gets_complex_values_of_a_real_unknown():
    def forward(x):
        assert x.dtype == complex  # as finufft insists
        return np.fft.fft(x, norm="ortho")

    Op = pdlops.MatrixFree(forward, lambda v: np.fft.ifft(v, norm="ortho"), 16, dtype=complex)
    spike = np.eye(16)[3]
    r = pdlops.solve(Op, forward(spike + 0j), pdlops.L1() + pdlops.Box(0), delta=0.01)
    np.testing.assert_allclose(r.x, 0.99 * spike, atol=1e-5)
