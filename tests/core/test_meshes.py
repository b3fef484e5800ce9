"""Active cells, weights and cell widths, against loops over the cells, CVXPY and SimPEG."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import oracle
import pylops
import pytest
from scipy.ndimage import gaussian_filter

import pdlops

RNG = np.random.default_rng(0)
DIMS = (5, 6)
ACTIVE = RNG.random(DIMS) < 0.75
WEIGHTS = RNG.uniform(0.1, 2, DIMS) * (RNG.random(DIMS) < 0.9)
WIDTHS = RNG.uniform(0.5, 3, 5)
MESHES = {
    "active": {"active": ACTIVE},
    "weights": {"weights": WEIGHTS + 0.1},
    "zero weights": {"weights": WEIGHTS},
    "widths": {"spacing": (WIDTHS, 2.0)},
    "all": {"active": ACTIVE, "weights": WEIGHTS, "spacing": (WIDTHS, 2.0)},
}


def by_loops(active=None, weights=1.0, spacing=(1.0, 1.0)):
    """Return the unweighted differences along each axis as matrices, and each cell's weight."""
    active = np.ones(DIMS, bool) if active is None else active
    column = {cell: k for k, cell in enumerate(zip(*np.nonzero(active), strict=True))}
    D = np.zeros((2, *DIMS, len(column)))
    for (i, j), k in column.items():
        for axis, neighbour in enumerate([(i + 1, j), (i, j + 1)]):
            if neighbour in column:
                widths, at = np.broadcast_to(spacing[axis], DIMS[axis]), (i, j)[axis]
                distance = (widths[at] + widths[at + 1]) / 2
                D[axis, i, j, [k, column[neighbour]]] = -1 / distance, 1 / distance
    return D.reshape(2, active.size, -1), np.broadcast_to(weights, DIMS).ravel()


@pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
def test_the_gradient_and_its_adjoint(mesh):
    (D, w), op = by_loops(**mesh), pdlops.Gradient(DIMS, **mesh)
    matrix = np.vstack(w[:, None] * D)
    np.testing.assert_allclose(op.todense(), matrix)
    v = oracle.gaussian(np.random.default_rng(1), len(matrix), True)
    np.testing.assert_allclose(op.rmatvec(v), matrix.T @ v)
    bound = np.diag(op._mesh().gram_bound().ravel())
    assert np.linalg.eigvalsh(bound - matrix.T @ matrix).min() > -1e-12


def huber(slopes, w):
    """The least of w (||s - e|| + ||e||^2 / (2 epsilon)) over e, for epsilon 0.3."""
    e = cp.Variable(slopes.shape)
    return w @ (cp.norm(slopes - e, axis=0) + cp.sum(cp.square(e), axis=0) / 0.6)


FUNCTIONALS = {
    "TV": (pdlops.TV, {}, lambda s, w: w @ cp.norm(s, axis=0)),
    "anisotropic": (pdlops.TV, {"isotropic": False}, lambda s, w: cp.sum(cp.abs(s) @ w)),
    "HuberTV": (pdlops.HuberTV, {"epsilon": 0.3}, huber),
    "squared": (pdlops.SquaredGradient, {"alpha": 3}, lambda s, w: 1.5 * cp.sum(cp.square(s) @ w)),
}


@pytest.mark.parametrize(
    ("mesh", "precondition"),
    [*((name, True) for name in MESHES), ("all", False), ("zero weights", False)],
)
@pytest.mark.parametrize("name", FUNCTIONALS)
def test_the_minimum_is_cvxpys(name, mesh, precondition):
    (kind, options, model), (D, w) = FUNCTIONALS[name], by_loops(**MESHES[mesh])
    rng, x = np.random.default_rng(2), cp.Variable(D.shape[2])
    A, y = rng.standard_normal((15, x.size)), rng.standard_normal(15)
    value = model(cp.vstack([D[0] @ x, D[1] @ x]), w)
    best = cp.Problem(cp.Minimize(value), [cp.norm(A @ x - y) <= 0.5]).solve(cp.CLARABEL)
    reg = kind(DIMS, **options, **MESHES[mesh])
    assert reg(x.value) == pytest.approx(best, rel=1e-5)
    r = pdlops.solve(A, y, reg, delta=0.5, tol=1e-4, precondition=precondition)
    assert r.converged and reg(r.x) == pytest.approx(best, rel=2e-4)


def test_ways_to_write_one_mesh():
    x = np.sin(np.arange(ACTIVE.sum()))
    expected = pdlops.TV(DIMS, active=ACTIVE, weights=WEIGHTS)(x)
    above_ground = np.where(ACTIVE, WEIGHTS, np.nan)
    for weights in (WEIGHTS[ACTIVE], above_ground.ravel(), np.ma.array(WEIGHTS, mask=~ACTIVE)):
        assert pdlops.TV(DIMS, active=1 * ACTIVE.ravel(), weights=weights)(x) == expected
    colour = pdlops.TV((*DIMS, 2), channel_axis=-1, active=ACTIVE, weights=WEIGHTS)
    assert colour(np.outer(x, [3, 4]).ravel()) == pytest.approx(5 * expected)
    assert pdlops.TV(3, spacing=[1, 3, 5])([0, 2, 6]) == 2 / 2 + 4 / 4


def test_only_equal_widths_state_the_plain_stencil():
    assert pdlops.Gradient(DIMS, spacing=(np.full(5, 2), 1))._stencil().spacing == (2, 1)
    assert not any(pdlops.Gradient(DIMS, **mesh)._stencil() for mesh in MESHES.values())


@pytest.mark.parametrize(
    "bad",
    [
        {"active": ACTIVE.T},
        {"active": np.flatnonzero(ACTIVE)},
        {"active": 0 * ACTIVE},
        {"active": np.ma.array(ACTIVE, mask=ACTIVE)},
        {"weights": WEIGHTS.T},
        {"weights": -WEIGHTS},
        {"weights": np.ma.array(WEIGHTS, mask=ACTIVE)},
        {"weights": np.ones(7), "active": ACTIVE},
        {"spacing": (np.arange(1, 7), 1)},
        {"spacing": (0 * WIDTHS, 1)},
        {"spacing": WIDTHS},
    ],
)
@pytest.mark.parametrize("kind", [pdlops.Gradient, pdlops.TV, pdlops.SquaredGradient])
def test_an_error_names_the_argument(kind, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        kind(DIMS, **bad)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="one column for each active cell"):
        pdlops.solve(np.eye(30), np.ones(30), pdlops.TV(DIMS, active=ACTIVE))
    with pytest.raises(ValueError, match="weights differ between the channels"):
        pdlops.TV(DIMS, channel_axis=0, weights=WEIGHTS)
    with pytest.raises(ValueError, match="unequal widths"):
        pdlops.TGV(DIMS, spacing=(WIDTHS, 1))


@pytest.mark.parametrize("stored", [True, False], ids=["matrix", "functions"])
def test_a_survey_below_a_slope_takes_few_products(stored):
    dims = (16, 16, 12)
    x, y, z = np.indices(dims) + 0.5
    active = z > x / 8
    a, b = np.indices((10, 10)).reshape(2, -1, 1) * 1.5 + 1
    depth = z[active] - a / 8 + 1
    G = depth / ((x[active] - a) ** 2 + (y[active] - b) ** 2 + depth**2) ** 1.5
    clean = G @ (np.hypot(np.hypot(x - 9, y - 7), z - 6) < 3)[active]
    std = 0.02 * clean + 0.01 * clean.max()
    data = clean + std * np.random.default_rng(0).standard_normal(100)
    reg = pdlops.TV(dims, active=active, weights=np.linalg.norm(G, axis=0))
    Op = G if stored else pylops.FunctionOperator(G.dot, G.T.dot, *G.shape)
    r = pdlops.solve(Op, data, reg, noise_std=std, tol=1e-3)
    assert r.converged and "rank 100" in r.method and r.nmatvec < 1200


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning")
def test_cells_of_weight_zero_do_not_fool_the_certificate():
    rows, columns = np.indices((64, 64))
    image = (np.hypot(rows - 30, columns - 25) < 14) + 0.5 * (columns > 40)
    blur = pdlops.MatrixFree(*[lambda x: gaussian_filter(x, 2.0)] * 2, image.shape)
    y = blur @ image + 0.01 * np.random.default_rng(0).standard_normal(image.shape)
    reg = pdlops.HuberTV(image.shape, 0.05, weights=(rows % 9 > 0) / (1 + rows / 4))
    r, longer = (pdlops.solve(blur, y, reg, delta=0.64, tol=t, niter=300) for t in (1e-3, 1e-7))
    assert not r.converged or reg(r.x) < 1.001 * reg(longer.x)


def test_the_model_is_simpegs():
    """SimPEG weights a difference by the means of the volumes and weights on either side of it."""
    case = np.load(Path(__file__).parents[1] / "fixtures" / "simpeg_gravity.npz")
    widths = case["hz"], case["hy"], case["hx"]
    volumes = np.einsum("i,j,k->ijk", *widths)
    dims, active = volumes.shape, case["active"].reshape(volumes.shape)
    weights = np.zeros(dims)
    weights[active] = case["depth"] ** -2

    def at_faces(values, axis):
        return (values + np.roll(values, -1, axis)) / 2

    exact = by_cells = pdlops.SquaredL2(weights=(volumes * weights)[active])
    for axis in range(3):
        faces = at_faces(volumes, axis) * at_faces(weights, axis)
        exact += 1600 * pdlops.SquaredGradient(
            dims, axes=axis, spacing=widths[axis], active=active, weights=faces
        )
    by_cells += 1600 * pdlops.SquaredGradient(
        dims, spacing=widths, active=active, weights=volumes * weights
    )
    assert 2 * exact(case["model"]) == pytest.approx(case["regularization"], rel=1e-10)
    fit = pdlops.L2Ball(case["misfit"] ** 0.5, weights=1 / case["std"])
    r = pdlops.solve(case["G"], case["data"], exact, fidelity=fit)
    near = pdlops.solve(case["G"], case["data"], by_cells, fidelity=fit, tol=1e-3)
    print(
        "DIST",
        oracle.distance(r.x, case["model"]),
        oracle.distance(near.x, case["model"]),
        case["misfit"],
    )
    assert oracle.distance(r.x, case["model"]) < 1e-4
    assert r.weight == pytest.approx(case["beta"], rel=1e-3)
    assert oracle.distance(near.x, case["model"]) < 0.1
