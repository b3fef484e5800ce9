"""Problems and their CVXPY solutions."""

import cvxpy as cp
import numpy as np

import pdlops

DIMS = (4, 6)
SIZE = 24


def gaussian(rng, shape, is_complex=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def difference_matrices(dims):
    """Forward differences along each axis, written out without the package."""
    matrices = []
    for axis, size in enumerate(dims):
        one = np.eye(size, k=1) - np.eye(size)
        one[-1] = 0
        before, after = np.eye(int(np.prod(dims[:axis]))), np.eye(int(np.prod(dims[axis + 1 :])))
        matrices.append(np.kron(np.kron(before, one), after))
    return matrices


def column_norms(rows):
    stacked = cp.vstack(rows)
    if stacked.is_complex():
        stacked = cp.vstack([cp.real(stacked), cp.imag(stacked)])
    return cp.norm(stacked, 2, axis=0)


def slopes(x, dims):
    return column_norms([d @ x for d in difference_matrices(dims)])


def tv(x, dims):
    return cp.sum(slopes(x, dims))


def squared_gradient(x, dims):
    return sum(cp.sum_squares(d @ x) for d in difference_matrices(dims)) / 2


def matrix(x):
    return cp.reshape(x, DIMS, order="C")


WEIGHTS = np.linspace(0.5, 2, SIZE)
FRAME = np.random.default_rng(5).standard_normal((30, SIZE))
GROUPS = np.repeat(np.arange(6), [2, 3, 4, 5, 6, 4])

# name: (ours, the same in CVXPY as objective and constraints)
REGULARIZERS = {
    "l1": (pdlops.L1(), lambda x: (cp.norm1(x), [])),
    "weighted_l1": (pdlops.L1(weights=WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "elastic_net": (pdlops.ElasticNet(2.0), lambda x: (cp.norm1(x) + cp.sum_squares(x), [])),
    "groups": (
        pdlops.GroupL1(groups=GROUPS),
        lambda x: (sum(cp.norm2(x[np.flatnonzero(g == GROUPS)]) for g in range(6)), []),
    ),
    "tv1": (pdlops.TV(SIZE), lambda x: (tv(x, (SIZE,)), [])),
    "tv2": (pdlops.TV(DIMS), lambda x: (tv(x, DIMS), [])),
    "tv3": (pdlops.TV((2, 3, 4)), lambda x: (tv(x, (2, 3, 4)), [])),
    "anisotropic_tv": (
        pdlops.TV(DIMS, isotropic=False),
        lambda x: (sum(cp.norm1(d @ x) for d in difference_matrices(DIMS)), []),
    ),
    "huber_tv": (
        pdlops.HuberTV(DIMS, 0.2),
        lambda x: (cp.sum(cp.huber(slopes(x, DIMS), 0.2)) / 0.4, []),
    ),
    "nuclear": (pdlops.Nuclear(DIMS), lambda x: (cp.normNuc(matrix(x)), [])),
    "analysis": (pdlops.L1() @ FRAME, lambda x: (cp.norm1(FRAME @ x), [])),
    "tv_l1": (
        2 * pdlops.TV(DIMS) + 0.5 * pdlops.L1(),
        lambda x: (2 * tv(x, DIMS) + 0.5 * cp.norm1(x), []),
    ),
    "nuclear_l1": (
        3 * pdlops.Nuclear(DIMS) + pdlops.L1(),
        lambda x: (3 * cp.normNuc(matrix(x)) + cp.norm1(x), []),
    ),
    "squared_gradient": (pdlops.SquaredGradient(DIMS), lambda x: (squared_gradient(x, DIMS), [])),
}
REAL_REGULARIZERS = {
    "tv_box": (pdlops.TV(DIMS) + pdlops.Box(0, 1), lambda x: (tv(x, DIMS), [x >= 0, x <= 1])),
    "nonnegative_l1": (pdlops.L1() + pdlops.Box(0), lambda x: (cp.norm1(x), [x >= 0])),
    "entropy": (pdlops.NegativeEntropy(), lambda x: (-cp.sum(cp.entr(x)), [])),
    "slope_limit": (
        pdlops.SquaredL2() + pdlops.Box(-1, 1) @ pdlops.Gradient(SIZE),
        lambda x: (cp.sum_squares(x) / 2, [cp.abs(cp.diff(x)) <= 1]),
    ),
}


def noisy_problem(rows, is_complex=False, seed=0, noise=0.05):
    """Return a matrix, data from a blocky, sparse x in [0, 1], and the noise's norm."""
    rng = np.random.default_rng([seed, rows])
    A = gaussian(rng, (rows, SIZE), is_complex)
    truth = np.zeros(DIMS)
    truth[1:3, 1:4], truth[3, 4:] = 1.0, 0.5
    clean = A @ truth.ravel()
    error = gaussian(rng, rows, is_complex)
    delta = noise * np.linalg.norm(clean)
    return A, clean + delta * error / np.linalg.norm(error), delta


def minimize(size, model, is_complex=False):
    """Return the minimizer and minimum of ``model(x) -> (objective, constraints)``."""
    x = cp.Variable(size, complex=is_complex)
    objective, constraints = model(x)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return x.value, problem.value


def morozov(A, y, delta, model, is_complex=None):
    def constrained(x):
        objective, constraints = model(x)
        fit = cp.norm2(A @ x - y) <= delta if delta else A @ x == y
        return objective, [*constraints, fit]

    return minimize(
        A.shape[1], constrained, np.iscomplexobj(A) if is_complex is None else is_complex
    )


def distance(x, reference):
    return np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(reference)
