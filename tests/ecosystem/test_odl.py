"""ODL's operators, elements and functionals."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
from optional_extras import import_extra
from oracle import DIMS, SIZE

import pdlops
from pdlops.operators.adapters import as_operator

odl = import_extra("odl")
F = odl.functionals

GRID = odl.uniform_discr([0, 0], [1, 3], DIMS)
CELL = GRID.cell_volume
NODES = odl.uniform_discr([0, 0], [1, 3], DIMS, nodes_on_bdry=True)
NODE_WEIGHTS = np.outer([0.5, 1, 1, 0.5], [0.5, 1, 1, 1, 1, 0.5]).ravel() * NODES.cell_volume
LINE = odl.uniform_discr(0, 1, 4)
RNG = np.random.default_rng(0)


class Sampling(odl.Operator):
    """The identity between two spaces, with the adjoint that their inner products call for."""

    def __init__(self, domain, range, factor=1.0):
        super().__init__(domain, range, linear=True)
        self.factor = factor

    def _call(self, x):
        return self.factor * x.asarray()

    @property
    def adjoint(self):
        one = self.range.one().inner(self.range.one()) / self.domain.one().inner(self.domain.one())
        return Sampling(self.range, self.domain, self.factor * one)


def matrix_on(space, rows=3):
    return odl.MatrixOperator(RNG.standard_normal((rows, space.size)), space, odl.rn(rows))


OPERATORS = {
    "identity": lambda: Sampling(LINE, odl.rn(4)),
    "matrix": lambda: matrix_on(LINE),
    "array weights": lambda: odl.InnerProductOperator(odl.rn(3, weighting=[1.0, 2, 3]).one()),
    "gradient": lambda: odl.Gradient(GRID, pad_mode="symmetric"),
    "boundary nodes": lambda: odl.Gradient(NODES),
    "boundary weights": lambda: odl.InnerProductOperator(NODES.one()),
    "divergence": lambda: odl.Divergence(range=GRID),
    "weighted product": lambda: odl.PointwiseSum(odl.ProductSpace(GRID, 2, weighting=[1.0, 3.0])),
    "mixed": lambda: odl.BroadcastOperator(matrix_on(LINE), Sampling(LINE, odl.rn(4))),
    "nested": lambda: odl.BroadcastOperator(odl.IdentityOperator(GRID), 2 * odl.Gradient(GRID)),
    "reduction": lambda: odl.ReductionOperator(matrix_on(LINE, 4), Sampling(LINE, odl.rn(4))),
    "diagonal": lambda: odl.DiagonalOperator(matrix_on(LINE), odl.Gradient(GRID)),
    "composed": lambda: matrix_on(odl.rn(4)) * (Sampling(LINE, odl.rn(4)) + matrix_on(LINE, 4)),
    "complex": lambda: (1 + 2j) * odl.Gradient(GRID.complex_space),
    "single": lambda: odl.Gradient(GRID.astype("float32")),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_is_the_conjugate_transpose(name):
    source = OPERATORS[name]()
    operator = as_operator(source)
    forward = np.array([operator.matvec(e) for e in np.eye(operator.shape[1])]).T
    backward = np.array([operator.rmatvec(e) for e in np.eye(operator.shape[0])]).T
    np.testing.assert_allclose(backward, forward.conj().T, atol=1e-6)
    assert pdlops.opnorm(source) == pytest.approx(np.linalg.norm(forward, 2), rel=1e-4)

    x = odl.phantom.white_noise(source.domain, seed=1)
    r = pdlops.solve(source, source(x), pdlops.SquaredL2(), x0=x)
    least = np.linalg.pinv(forward) @ forward @ pdlops._input.checks.as_array(x, "x").ravel()
    assert oracle.distance(r.x, least) < 2e-3


@pytest.mark.parametrize("method", [pdlops.solve, pdlops.condat_vu, pdlops.accelerated_pdhg])
def test_the_identity_between_differently_weighted_spaces(method):
    identity = Sampling(LINE, odl.rn(4))
    y = identity.range.element([3.0, 0, 4, 0])
    assert identity.adjoint(y).asarray()[0] == 12
    r = method(identity, y, pdlops.SquaredL2(), delta=1.0)
    np.testing.assert_allclose(r.x, [2.4, 0, 3.2, 0], atol=1e-3)


def test_delta_is_the_plain_norm_of_the_values():
    y = GRID.element(oracle.WEIGHTS.reshape(DIMS))
    r = pdlops.solve(odl.IdentityOperator(GRID), y, pdlops.L1(), delta=0.5)
    assert r.x.shape == DIMS
    assert (GRID.element(r.x) - y).norm() == pytest.approx(0.5 * np.sqrt(CELL), rel=1e-5)


@pytest.fixture(scope="module")
def tomography():
    import_extra("skimage")
    tomo = odl.applications.tomo
    space = odl.uniform_discr([-1, -1], [1, 1], (24, 24))
    ray = tomo.RayTransform(
        space, tomo.parallel_beam_geometry(space, num_angles=20), impl="skimage"
    )
    truth = odl.phantom.cuboid(space)
    clean = ray(truth)
    noise = 0.01 * np.random.default_rng(1).standard_normal(clean.shape)
    return ray, truth.asarray(), clean + ray.range.element(noise), np.linalg.norm(noise)


def test_a_ray_transform_warns_of_its_adjoint_and_reconstructs(tomography):
    ray, truth, y, delta = tomography
    reg = 0.1 * pdlops.TV(truth.shape) + pdlops.Box(0, 1)
    with pytest.warns(UserWarning, match="adjoint of Op is only approximate"):
        r = pdlops.condat_vu(ray, y, reg, delta=delta, niter=150)
    assert np.linalg.norm((ray(r.x) - y).asarray()) == pytest.approx(delta, rel=0.05)
    assert oracle.distance(r.x, truth) < 0.03


def test_a_grossly_wrong_back_projection_is_refused(tomography):
    ray, _, y, delta = tomography

    class Filtered(odl.Operator):
        adjoint = odl.applications.tomo.fbp_op(ray)

        def _call(self, x):
            return ray(x)

    with pytest.raises(ValueError, match="adjoint of Op is wrong"):
        pdlops.solve(Filtered(ray.domain, ray.range, linear=True), y, pdlops.L1(), delta=delta)


def test_an_operator_inside_our_functional():
    A, y, delta = oracle.noisy_problem(16)
    gradient = odl.Gradient(odl.uniform_discr([0, 0], DIMS, DIMS), pad_mode="symmetric")
    r = pdlops.solve(A, y, pdlops.L1() @ gradient, delta=delta)
    _, least = oracle.morozov(A, y, delta, oracle.REGULARIZERS["anisotropic_tv"][1])
    assert pdlops.TV(DIMS, isotropic=False)(r.x) == pytest.approx(least, rel=1e-5)


SHIFT = np.linspace(0.1, 1, SIZE)
UNIT_GRADIENT = odl.Gradient(odl.uniform_discr([0, 0], [2, 3], DIMS), pad_mode="symmetric")
PAIR = odl.ProductSpace(odl.uniform_discr(0, 3, 12), 2)


def huber(x):
    return cp.huber(x, 0.2) / 0.4


FUNCTIONALS = {
    "l1": (F.L1Norm(GRID), lambda x: (CELL * cp.norm1(x), [])),
    "l1 nodes": (F.L1Norm(NODES), lambda x: (NODE_WEIGHTS @ cp.abs(x), [])),
    "l2": (F.L2Norm(GRID), lambda x: (np.sqrt(CELL) * cp.norm2(x), [])),
    "l2 nodes": (F.L2Norm(NODES), lambda x: (cp.norm2(cp.multiply(NODE_WEIGHTS**0.5, x)), [])),
    "squared": (3 * F.L2NormSquared(GRID) + 1, lambda x: (3 * CELL * cp.sum_squares(x), [])),
    "max": (F.LpNorm(GRID, np.inf), lambda x: (cp.norm_inf(x), [])),
    "huber": (F.Huber(GRID, 0.2), lambda x: (CELL * cp.sum(huber(x)), [])),
    "huber nodes": (F.Huber(NODES, 0.2), lambda x: (NODE_WEIGHTS @ huber(x), [])),
    "shifted": (
        F.L1Norm(GRID).translated(SHIFT.reshape(DIMS)),
        lambda x: (CELL * cp.norm1(x - SHIFT), []),
    ),
    "groups": (
        F.GroupL1Norm(PAIR),
        lambda x: (cp.sum(oracle.column_norms([x[:12], x[12:]])) / 4, []),
    ),
    "separable": (
        F.SeparableSum(F.L1Norm(odl.rn(12)), F.IndicatorBox(PAIR[0], 0, 0.5)),
        lambda x: (cp.norm1(x[:12]), [x[12:] >= 0, x[12:] <= 0.5]),
    ),
    "tv box": (
        F.GroupL1Norm(UNIT_GRADIENT.range) * UNIT_GRADIENT
        + F.IndicatorBox(UNIT_GRADIENT.domain, 0, 0.9),
        lambda x: (oracle.tv(x, DIMS) / 2, [x >= 0, x <= 0.9]),
    ),
    "affine": (
        F.L1Norm(GRID) * (2 * odl.IdentityOperator(GRID) - GRID.one()),
        lambda x: (CELL * cp.norm1(2 * x - 1), []),
    ),
    "poisson": (
        F.KullbackLeibler(GRID, GRID.element(SHIFT.reshape(DIMS))),
        lambda x: (CELL * cp.sum(cp.kl_div(SHIFT, x)), []),
    ),
    "nonnegative": (F.IndicatorNonnegativity(NODES), lambda x: (0, [x >= 0])),
    "simplex": (F.IndicatorSimplex(NODES, 4), lambda x: (0, [x >= 0, cp.sum(x) == 4])),
    "moved simplex": (
        (F.IndicatorSimplex(GRID, 4) * 2.0).translated(SHIFT.reshape(DIMS)),
        lambda x: (0, [x >= SHIFT, 2 * cp.sum(x - SHIFT) == 4]),
    ),
    "stretched max": (F.LpNorm(NODES, np.inf) * 2.0, lambda x: (2 * cp.norm_inf(x), [])),
    "separable max": (
        F.SeparableSum(2 * F.LpNorm(PAIR[0], np.inf), F.IndicatorSimplex(PAIR[0], 2)),
        lambda x: (2 * cp.norm_inf(x[:12]), [x[12:] >= 0, cp.sum(x[12:]) == 2]),
    ),
    "sum": (F.IndicatorSumConstraint(NODES, 3), lambda x: (0, [cp.sum(x) == 3])),
    "cross entropy": (
        F.KullbackLeiblerCrossEntropy(GRID, GRID.element(SHIFT.reshape(DIMS))),
        lambda x: (CELL * cp.sum(cp.kl_div(x, SHIFT)), []),
    ),
    "nuclear": (
        F.NuclearNorm(odl.ProductSpace(odl.ProductSpace(odl.uniform_discr(0, 3, 6), 2), 2), 1, 1),
        lambda x: (sum(cp.normNuc(cp.reshape(x[k::6], (2, 2), "C")) for k in range(6)) / 2, []),
    ),
    "group ball": (
        F.IndicatorGroupL1UnitBall(PAIR, 2),
        lambda x: (0, [oracle.column_norms([x[:12], x[12:]]) <= 1]),
    ),
    "max ball": (F.IndicatorLpUnitBall(NODES, np.inf), lambda x: (0, [cp.abs(x) <= 1])),
    "zero": (F.ZeroFunctional(GRID), lambda x: (0, [])),
    "l1 ball": (F.IndicatorLpUnitBall(GRID, 1), lambda x: (0, [CELL * cp.norm1(x) <= 1])),
    "l2 ball": (F.IndicatorLpUnitBall(GRID, 2), lambda x: (0, [CELL * cp.sum_squares(x) <= 1])),
}


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_a_functional_as_regularizer(name):
    theirs, model = FUNCTIONALS[name]
    A, y, _ = oracle.noisy_problem(30)
    y = 1.5 * y

    def penalised(x):
        objective, constraints = model(x)
        return objective + cp.sum_squares(A @ x - y) / 100, constraints

    r = pdlops.solve(A, y, theirs, fidelity=0.02 * pdlops.SquaredL2(), niter=5000)
    assert oracle.distance(r.x, oracle.minimize(SIZE, penalised)[0]) < 2e-4


@pytest.mark.parametrize("name", ["huber", "huber nodes", "squared"])
def test_a_functional_as_smooth_term(name):
    theirs, model = FUNCTIONALS[name]
    A, y, delta = oracle.noisy_problem(16)
    r = pdlops.solve(A, y, None, smooth=theirs, delta=delta)
    assert oracle.distance(r.x, oracle.morozov(A, y, delta, model)[0]) < 2e-4


def test_a_functional_as_fidelity():
    A, y, _ = oracle.noisy_problem(SIZE)
    r = pdlops.solve(A, y, pdlops.L1(), fidelity=F.Huber(GRID, 0.2) * 3.0)
    best, _ = oracle.minimize(
        SIZE, lambda x: (cp.norm1(x) + CELL * cp.sum(huber(3 * (A @ x - y))), [])
    )
    assert oracle.distance(r.x, best) < 2e-4


@pytest.mark.parametrize(
    ("Op", "reg", "error", "words"),
    [
        (odl.PowerOperator(GRID, 2), None, TypeError, "not a linear operator"),
        (None, odl.Gradient(GRID), TypeError, "not a functional"),
        (None, F.LpNorm(GRID, 0.5), TypeError, "LpNorm, which has no prox"),
        (None, F.L2Norm(LINE), ValueError, r"space of ODL's L2Norm has shape \(4,\)"),
    ],
)
def test_bad_input(Op, reg, error, words):
    with pytest.raises(error, match=words):
        pdlops.solve(Op or odl.IdentityOperator(GRID), GRID.one(), reg, delta=0.1)
