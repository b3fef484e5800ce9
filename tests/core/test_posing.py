"""Backgrounds, several unknowns, TGV, channels, spacing and several right-hand sides."""

import itertools

import cvxpy as cp
import numpy as np
import oracle
import pylops
import pytest
import scipy.sparse
from oracle import DIMS, SIZE
from scipy.sparse.linalg import aslinearoperator

import pdlops

A, Y, DELTA = oracle.noisy_problem(18)
BACK = np.random.default_rng(1).random(SIZE)


def assert_solves(reg, model, *, data=(A, Y, DELTA), **options):
    """The result is feasible, and its objective is CVXPY's minimum."""
    matrix, y, delta = data
    r = pdlops.solve(matrix, y, reg, delta=delta, tol=1e-5, **options)
    best = least(model, r.x, lambda z: cp.norm2(matrix @ z - y) <= delta)
    assert r.converged
    assert np.linalg.norm(matrix @ r.x.ravel() - y) <= delta * (1 + 1e-4)
    assert value_at(model, r.x) == pytest.approx(best, rel=2e-4)
    return r


def least(model, like, constraint):
    z = cp.Variable(like.size, complex=np.iscomplexobj(like))
    objective, constraints = model(z)
    return cp.Problem(cp.Minimize(objective), [*constraints, constraint(z)]).solve(cp.CLARABEL)


def value_at(model, x):
    """Return the objective at x, minimized over any variables of the model's own."""
    objective = model(cp.Constant(x.ravel()))[0]
    return (
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        if objective.variables()
        else objective.value
    )


@pytest.mark.parametrize("name", ["l1", "elastic_net", "tv2", "huber_tv", "nuclear_l1", "analysis"])
def test_around_moves_any_regularizer(name):
    reg, model = oracle.REGULARIZERS[name]
    r = assert_solves(reg.around(BACK), lambda x: model(x - BACK))
    assert reg.around(BACK)(r.x) == pytest.approx(reg(r.x - BACK))


def test_a_box_beside_a_background_holds_exactly():
    reg = (pdlops.TV(DIMS) + 0.3 * pdlops.L1() + pdlops.SquaredL2()).around(BACK) + pdlops.Box(0, 1)

    def model(x):
        d = x - BACK
        return oracle.tv(d, DIMS) + 0.3 * cp.norm1(d) + cp.sum_squares(d) / 2, [x >= 0, x <= 1]

    r = assert_solves(reg, model)
    assert r.x.min() == 0 and r.x.max() <= 1
    assert len(r._duals) == 3


def test_around_nests_with_operators_and_other_backgrounds():
    W, c = np.random.default_rng(2).standard_normal((SIZE, SIZE)), np.linspace(0, 1, SIZE)
    reg = 2 * (pdlops.TV(DIMS).around(c) @ W).around(BACK).around(0.5) + pdlops.L1().around(
        c
    ).around(1)

    def model(x):
        return 2 * oracle.tv(W @ (x - BACK - 0.5) - c, DIMS) + cp.norm1(x - c - 1), []

    r = assert_solves(reg, model)
    assert reg(r.x) == pytest.approx(value_at(model, r.x), rel=1e-6)


def test_a_smooth_term_and_a_complex_unknown_take_a_background():
    def model(x):
        return cp.norm1(x) + oracle.squared_gradient(x - BACK, DIMS), []

    assert_solves(pdlops.L1(), model, smooth=pdlops.SquaredGradient(DIMS).around(BACK))
    back = BACK * np.exp(1j * np.arange(SIZE))
    data = oracle.noisy_problem(18, is_complex=True)
    assert_solves(
        pdlops.TV(DIMS).around(back), lambda x: (oracle.tv(x - back, DIMS), []), data=data
    )


def test_what_nothing_sees_stays_as_in_the_background():
    K, back = pdlops.Gradient(30), 7 + np.linspace(0, 1, 30)
    r = pdlops.solve(K, K @ (back + (np.arange(30) > 14)), pdlops.TV(30).around(back), delta=0.01)
    assert r.x.mean() == pytest.approx(back.mean(), abs=1e-4)


@pytest.mark.parametrize("run", [pdlops.condat_vu, pdlops.accelerated_pdhg])
def test_fixed_step_methods_move_with_the_background(run):
    reg = pdlops.ElasticNet(1.0) + pdlops.TV(DIMS)
    moved = run(A, Y, reg.around(BACK), delta=DELTA, niter=300)
    plain = run(A, Y - A @ BACK, reg, delta=DELTA, niter=300)
    np.testing.assert_allclose(moved.x, plain.x + BACK, atol=1e-10)
    assert moved.gap == pytest.approx(plain.gap, rel=1e-3)


def test_a_background_broadcasts_is_copied_and_is_checked():
    trend = np.arange(4.0)[:, None]
    reg = pdlops.TV(DIMS).around(trend)
    r = pdlops.solve(pylops.Identity(DIMS), trend + np.ones(DIMS), reg, delta=0.0)
    trend[:] = 0
    assert reg(r.x) < 1e-4
    with pytest.raises(ValueError, match=r"background has shape \(5,\)"):
        pdlops.solve(A, Y, pdlops.L1().around(np.ones(5)))
    with pytest.raises(ValueError, match="background holds 1 NaN"):
        pdlops.L1().around([np.nan])


def test_robust_pca():
    rng = np.random.default_rng(3)
    y = np.outer(rng.standard_normal(4), rng.standard_normal(6)) + 5 * (rng.random(DIMS) < 0.1)
    identity = pylops.Identity(DIMS)
    reg = {"sparse": 0.5 * pdlops.L1(), "low": pdlops.Nuclear(DIMS)}
    r = pdlops.solve({"low": identity, "sparse": identity}, y, reg, delta=0.1)

    def model(x):
        return cp.normNuc(oracle.matrix(x[:SIZE])) + 0.5 * cp.norm1(x[SIZE:]), []

    best = oracle.morozov(np.hstack([np.eye(SIZE)] * 2), y.ravel(), 0.1, model)[1]
    assert r.converged and r.parts["low"].shape == DIMS
    assert sum(f(r.parts[name]) for name, f in reg.items()) == pytest.approx(best, rel=1e-5)
    np.testing.assert_array_equal(r.x, np.r_[r.parts["low"].ravel(), r.parts["sparse"].ravel()])
    again = pdlops.solve({"low": identity, "sparse": identity}, y, reg, delta=0.1, x0=r.parts, v0=r)
    assert again.niter < r.niter / 2


@pytest.mark.parametrize("run", [pdlops.solve, pdlops.condat_vu])
def test_unknowns_with_split_smooth_shifted_and_no_terms(run):
    Op = {"image": A, "outliers": np.eye(18, dtype="f4"), "offset": np.ones((18, 1))}
    reg = {"image": pdlops.TV(DIMS).around(BACK) + pdlops.Box(0), "outliers": pdlops.L1()}
    smooth = {"outliers": 0.1 * pdlops.SquaredL2()}
    r = run(Op, Y + 3, reg, smooth=smooth, delta=DELTA, niter=4000)

    def model(x):
        image, outliers = x[:SIZE], x[SIZE:-1]
        size = cp.norm1(outliers) + 0.05 * cp.sum_squares(outliers)
        return oracle.tv(image - BACK, DIMS) + size, [image >= 0]

    x, _ = oracle.morozov(np.hstack(list(Op.values())), Y + 3, DELTA, model)
    assert oracle.distance(r.x, x) < 2e-3


def test_a_real_unknown_beside_a_complex_one():
    K, y, delta = oracle.noisy_problem(10, is_complex=True)
    reg = {"image": pdlops.L1() + pdlops.Box(0), "spikes": 2 * pdlops.L1()}
    r = pdlops.solve(
        {"image": K, "spikes": np.eye(10)}, y + 4j * (np.arange(10) == 3), reg, delta=delta
    )
    image, spikes = cp.Variable(SIZE, nonneg=True), cp.Variable(10, complex=True)
    fit = cp.norm2(K @ image + spikes - y - 4j * (np.arange(10) == 3)) <= delta
    best = cp.Problem(cp.Minimize(cp.sum(image) + 2 * cp.norm1(spikes)), [fit]).solve(cp.CLARABEL)
    assert (r.parts["image"].dtype, r.parts["spikes"].dtype) == (float, complex)
    assert sum(f(r.parts[name]) for name, f in reg.items()) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("Op", "reg", "message"),
    [
        ({"a": A}, {"b": pdlops.L1()}, r"key 'b'.*\['a'\]"),
        ({"a": A}, pdlops.L1(), "{'a': L1}"),
        (A, {"a": pdlops.L1()}, "Op must be one too"),
        ({}, None, "name each unknown"),
        ({"a": A, "b": np.eye(3)}, None, r"Op\['b'\]"),
    ],
)
def test_dictionaries_that_do_not_fit(Op, reg, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdlops.solve(Op, Y, reg)


def tgv_model(x, dims, ratio, spacing):
    """TGV point by point, with every difference that lies inside the grid."""
    d, points = len(dims), list(np.ndindex(*dims))
    w, number = cp.Variable((d, len(points))), {point: i for i, point in enumerate(points)}
    D = [each / h for each, h in zip(oracle.difference_matrices(dims), spacing, strict=True)]
    rows = []
    for a, b in itertools.product(range(d), repeat=2):
        reach = np.eye(d, dtype=int)[a] + np.eye(d, dtype=int)[b]
        inside = np.array([tuple(point + reach) in number for point in points], float)
        rows.append(cp.multiply(inside, D[a] @ w[b] + D[b] @ w[a]) / 2)
    first = oracle.column_norms([D[a] @ x - w[a] for a in range(d)])
    return cp.sum(first) + ratio * cp.sum(oracle.column_norms(rows))


@pytest.mark.parametrize(
    ("dims", "spacing"), [((SIZE,), (1,)), (DIMS, (1, 1)), (DIMS, (2, 0.5)), ((2, 3, 4), (1, 1, 1))]
)
def test_tgv(dims, spacing):
    reg = pdlops.TGV(dims, ratio=0.7, spacing=spacing)
    r = assert_solves(reg, lambda x: (tgv_model(x, dims, 0.7, spacing), []))
    assert r.x.shape == r.x_avg.shape == (SIZE,) and r.parts is None
    exact = value_at(lambda x: (tgv_model(x, dims, 0.7, spacing), []), r.x)
    assert (3 * reg)(r.x) == pytest.approx(3 * exact, rel=1e-3)


def test_tgv_scales_adds_moves_and_composes():
    W = np.diag(np.linspace(1, 2, SIZE))
    reg = 3 * (pdlops.TGV(DIMS, ratio=1) @ W).around(BACK) + pdlops.L1() + pdlops.Box(0)
    assert_solves(
        reg, lambda x: (3 * tgv_model(W @ (x - BACK), DIMS, 1, (1, 1)) + cp.norm1(x), [x >= 0])
    )


def test_tgv_vanishes_on_planes():
    i, j = np.indices(DIMS)
    assert pdlops.TGV(DIMS)(3 + 0.1 * i - 0.7 * j) < 1e-12
    assert pdlops.TGV(DIMS)(i * j) > 1


@pytest.mark.parametrize("kind", [pdlops.RestartedPDHG, pdlops.CondatVu])
def test_the_field_of_tgv_is_never_seen(kind):
    solver, seen = kind(A), []
    solver.callback = lambda x: seen.append(x.shape)
    x = solver.setup(Y, pdlops.TGV(DIMS), delta=DELTA, x0=BACK)
    np.testing.assert_array_equal(x, BACK)
    solver.run(solver.step(x + 1), niter=5)
    assert set(seen) == {(SIZE,)}


def test_a_result_restores_the_field_of_tgv():
    first = pdlops.condat_vu(A, Y, pdlops.TGV(DIMS), delta=DELTA, niter=30)
    second = pdlops.condat_vu(A, Y, pdlops.TGV(DIMS), delta=DELTA, niter=20, x0=first.x, v0=first)
    whole = pdlops.condat_vu(A, Y, pdlops.TGV(DIMS), delta=DELTA, niter=50)
    np.testing.assert_allclose(second.x, whole.x, atol=1e-12)


@pytest.mark.parametrize("channel", [0, -1])
@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "huber"])
def test_channels_and_spacing(kind, channel):
    dims = (2, 3, 4)
    index = np.moveaxis(np.arange(SIZE).reshape(dims), channel, 0)
    D = [m for axis, m in enumerate(oracle.difference_matrices(dims)) if axis != channel % 3]

    def model(x):
        rows = [[m[one.ravel()] @ x / h for one in index] for m, h in zip(D, (2, 0.5), strict=True)]
        if kind == "anisotropic":
            return sum(cp.sum(oracle.column_norms(each)) for each in rows), []
        slopes = cp.vstack(rows[0] + rows[1])
        if kind == "isotropic":
            return cp.sum(cp.norm(slopes, axis=0)), []
        # Huber as a Moreau envelope: on cp.huber of a norm, Clarabel fails with some BLAS kernels.
        gentle = cp.Variable(slopes.shape)
        return cp.sum(cp.norm(slopes - gentle, axis=0)) + cp.sum_squares(gentle) / 0.4, []

    options = {"spacing": (2, 0.5), "channel_axis": channel}
    reg = pdlops.TV(dims, isotropic=kind == "isotropic", **options)
    assert_solves(pdlops.HuberTV(dims, 0.2, **options) if kind == "huber" else reg, model)


def test_spacing_on_an_image_large_enough_for_kernels():
    y = np.random.default_rng(4).random((70, 60))
    differences = [
        pylops.FirstDerivative(y.shape, axis=axis, sampling=h, kind="forward")
        for axis, h in enumerate((2.0, 0.5))
    ]
    regs = pdlops.TV(y.shape, spacing=(2, 0.5)), pdlops.GroupL1() @ pylops.VStack(differences)
    ours, stacked = (pdlops.solve(pylops.Identity(y.shape), y, f, delta=10, tol=1e-3) for f in regs)
    assert regs[0](y) == pytest.approx(regs[1](y))
    assert regs[0](ours.x) == pytest.approx(regs[0](stacked.x), rel=3e-3)


def test_a_stack_keeps_its_structure_when_scaled_or_composed():
    stack, tv = pylops.VStack(oracle.difference_matrices(DIMS)), pdlops.TV(DIMS)(BACK)
    for reg in (
        2 * pdlops.GroupL1() @ stack,
        pdlops.GroupL1() @ (2 * stack),
        pdlops.GroupL1() @ (stack @ pylops.Diagonal(np.full(SIZE, 2.0))),
    ):
        assert reg(BACK) == pytest.approx(2 * tv)
    assert stack.dimsd == (2 * SIZE,)
    with pytest.warns(UserWarning, match="one group"):
        pdlops.GroupL1() @ np.vstack(oracle.difference_matrices(DIMS))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("is_complex", [False, True])
def test_several_right_hand_sides(form, is_complex):
    y = oracle.gaussian(np.random.default_rng(5), (18, 3), is_complex)
    r = pdlops.solve(form(A), y, pdlops.GroupL1(axis=1), noise_std=0.5)

    def model(x):
        return cp.sum(oracle.column_norms([x[k::3] for k in range(3)])), []

    x, _ = oracle.morozov(np.kron(A, np.eye(3)), y.ravel(), 0.5 * 54**0.5, model, is_complex)
    assert (r.x.shape, r.v.shape) == ((SIZE, 3), (18, 3))
    assert oracle.distance(r.x, x) < 1e-3


@pytest.mark.parametrize(
    ("mistake", "spelling"),
    [
        (lambda: pdlops.L1(0.1), r"0\.1 \* pdlops\.L1\(\).*weights="),
        (lambda: pdlops.TV(DIMS, 0.1), r"0\.1 \* pdlops\.TV\(dims\)"),
        (lambda: pdlops.Nuclear(DIMS, 2), r"2 \* pdlops\.Nuclear\(shape\)"),
        (lambda: pdlops.TV(DIMS) - BACK, r"R\.around\(background\)"),
        (lambda: BACK - pdlops.L1(), r"R\.around\(background\)"),
        (lambda: pdlops.L1() - pdlops.L1(), "convex"),
        (lambda: pdlops.TV(DIMS, spacing=(1, 2, 3)), "one for each"),
        (lambda: pdlops.TV(DIMS, spacing=0), "spacing is 0"),
        (lambda: pdlops.TV(DIMS, axes=1, channel_axis=-1), "other axes"),
        (lambda: pdlops.solve(A, Y, None, smooth=pdlops.TGV(DIMS)), "pass it in reg"),
        (lambda: pdlops.solve(A, Y, None, precondition="yes"), "precondition is 'yes'"),
    ],
)
def test_mistakes_get_the_right_spelling(mistake, spelling):
    with pytest.raises((TypeError, ValueError), match=spelling):
        mistake()
