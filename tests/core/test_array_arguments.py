"""Masked arrays, labelled arrays and a single column, wherever an array can be given."""

import numpy as np
import oracle
import pylops
import pytest
from optional_extras import import_extra
from oracle import DIMS, SIZE

import pdlops

A, Y, DELTA = oracle.noisy_problem(16)
W, STD = np.linspace(0.5, 1.5, SIZE), np.linspace(0.05, 0.1, 16)
L1, BALL = pdlops.L1(), {"delta": DELTA}


def steps(reg=L1, Op=A, y=Y, **options):
    return pdlops.condat_vu(Op, y, reg, niter=3, **options).x


# Each passes one array through the function that it is given.
USES = {
    "Op": lambda f: steps(Op=f(A)),
    "rows of Op": lambda f: steps(Op=[f(row) for row in A]),
    "MatrixMult": lambda f: steps(L1 @ pylops.MatrixMult(np.asanyarray(f(A)))),
    "Diagonal": lambda f: steps(L1 @ (2 * pylops.Diagonal(np.asanyarray(f(W))))),
    "frame": lambda f: steps(L1 @ f(A)),
    "E": lambda f: pdlops.Endmember(f(A), 2).E,
    "x0": lambda f: steps(x0=f(W)),
    "v0": lambda f: steps(v0=f(STD)),
    "sigma": lambda f: steps(sigma=f(STD)),
    "noise_std": lambda f: steps(noise_std=f(STD)),
    "noise_std beside valid": lambda f: steps(noise_std=f(STD), valid=np.arange(16) > 0),
    "l1 weights": lambda f: steps(pdlops.L1(weights=f(W))),
    "infinite weights": lambda f: steps(pdlops.ElasticNet(1, weights=f(np.r_[np.inf, W[1:]]))),
    "l2 weights": lambda f: steps(pdlops.SquaredL2(weights=f(W))),
    "tv weights": lambda f: steps(pdlops.TV(DIMS, weights=f(W.reshape(DIMS)))),
    "widths": lambda f: steps(pdlops.TV(SIZE, spacing=f(W))),
    "lo": lambda f: steps(pdlops.Box(f(W))),
    "hi": lambda f: steps(pdlops.Box(hi=f(-W))),
    "center": lambda f: steps(pdlops.TV(DIMS).around(f(W))),
    "groups": lambda f: steps(pdlops.GroupL1(groups=f(np.arange(SIZE) % 3))),
    "background": lambda f: pdlops.KLBall(background=f(STD)).background,
    "metric": lambda f: steps(geometry=pdlops.DiagonalMetric(f(W))),
    "deltas": lambda f: pdlops.path(A, Y, L1, f(np.array([4, 3, 2]) * DELTA), tol=0.1)[0].x,
    "value": lambda f: pdlops.TV(DIMS)(f(W.reshape(DIMS) ** 2)),
    "value of TGV": lambda f: pdlops.TGV(SIZE)(f(W)),
    "prox": lambda f: pdlops.Nuclear(DIMS).prox(f(W.reshape(DIMS)), 0.5),
    "default prox": lambda f: pdlops.Max().prox(f(W), 0.5),
    "gradient": lambda f: pdlops.SquaredGradient(DIMS).grad(f(W.reshape(DIMS))),
}


def masked(values):
    return np.ma.array(values, mask=np.arange(values.size).reshape(values.shape) == 2)


def in_pandas(values):
    pd = import_extra("pandas")
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=-np.arange(len(values)))


@pytest.mark.parametrize("name", USES)
def test_a_mask_that_cannot_be_honoured_is_refused(name):
    with pytest.raises(ValueError, match="masked"):
        USES[name](masked)


@pytest.mark.parametrize(
    "dress", [np.ma.array, in_pandas, lambda values: import_extra("xarray").DataArray(values)]
)
def test_labels_and_an_empty_mask_change_nothing(dress):
    for name, use in USES.items():
        found = use(dress)
        assert type(found) in (float, np.ndarray), name
        np.testing.assert_allclose(found, use(np.asarray), atol=1e-12, err_msg=name)


def test_masks_that_leave_a_sample_out():
    valid = np.arange(16) != 2
    expected = steps(noise_std=STD, valid=valid)
    np.testing.assert_allclose(steps(y=masked(Y), noise_std=masked(STD)), expected)
    ball = pdlops.L2Ball(15**0.5, weights=1 / masked(STD))
    np.testing.assert_allclose(steps(fidelity=ball), expected)
    table, rows = np.outer(Y, [1, 2, 3]), [masked(row) for row in np.outer(Y, [1, 2, 3])]
    np.testing.assert_allclose(steps(y=rows), steps(y=table, valid=[True, True, False]))
    with pytest.raises(ValueError, match="masked"):
        steps(delta=np.ma.masked)


@pytest.mark.parametrize("reg", [L1, pdlops.TV(DIMS), pdlops.TGV(SIZE), pdlops.Simplex() + L1])
def test_one_column_is_solved_as_a_flat_y_and_keeps_its_axis(reg):
    options = {"delta": 0.95 * np.linalg.norm(Y), "x0": W, "tol": 1e-3}
    r, flat = (pdlops.solve(A, y, reg, **options) for y in (Y[:, None], Y))
    assert (r.method, r.niter) == (flat.method, flat.niter)
    assert r.x.shape == r.x_avg.shape == (SIZE, 1) and r.v.shape == (16, 1)
    np.testing.assert_allclose(r.x[:, 0], flat.x)
    assert pdlops.solve(A, Y[:, None], reg, **options | {"x0": r.x, "v0": r.v}).converged


@pytest.mark.parametrize("axis", [1, -1])
def test_a_regularizer_may_name_the_axis_of_one_column(axis):
    r = pdlops.solve(A, Y[:, None], 2 * pdlops.GroupL1(axis=axis), **BALL)
    np.testing.assert_allclose(r.x, pdlops.solve(A, Y, L1, **BALL).x[:, None], atol=1e-4)


def test_each_result_of_one_column_has_the_axis():
    y = Y[:, None]
    assert pdlops.condat_vu({"a": A}, y, {"a": L1}, niter=2).parts["a"].shape == (SIZE, 1)
    b = pdlops.bootstrap(A, y, L1, noise_std=0.1, samples=2, tol=1e-2)
    assert b.x.shape == b.std.shape == b.samples.shape[1:] == (SIZE, 1)
    # An operator whose own result ends in such an axis has no further one.
    assert steps(Op=pylops.Identity((16, 1)), y=y).shape == (16, 1)
