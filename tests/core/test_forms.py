"""A functional gets its method by what it is mathematically, and not by its class."""

import numpy as np
import pylops
import pytest

import pdlops

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 120))
Y = A[:, :4] @ [1.0, -2.0, 3.0, 1.5] + 0.05 * RNG.standard_normal(40)
DIMS = (52, 53)
BLUR = pylops.Smoothing2D((3, 3), DIMS)
IMAGE = BLUR @ np.tri(*DIMS) + 0.05 * RNG.standard_normal(DIMS)


def emptied(kind):
    return type("Mine", (kind,), {})


class Lasso(pdlops.Functional):
    def __call__(self, x):
        return float(abs(x).sum())

    def prox(self, x, tau):
        return x - np.clip(x, -tau, tau)

    def form(self):
        return pdlops.L1()


def sparse(reg, **options):
    return pdlops.solve(A, Y, reg, **(options or {"delta": 0.3}))


def deblurred(reg):
    return pdlops.solve(BLUR, IMAGE, reg, delta=2.7, tol=1e-2)


def assert_same_run(r, expected):
    assert r.converged
    assert (r.method, r.niter) == (expected.method, expected.niter)
    np.testing.assert_allclose(r.x, expected.x, atol=1e-4 * abs(expected.x).max())


@pytest.mark.parametrize(
    ("reg", "built_in"),
    [
        (emptied(pdlops.L1)(), pdlops.L1()),
        (0.5 * pdlops.L1() + 0.5 * pdlops.L1(), pdlops.L1()),
        (2 * emptied(pdlops.L1)() / 2 + pdlops.Box(), pdlops.L1()),
        (pdlops.ElasticNet(0), pdlops.L1()),
        (Lasso(), pdlops.L1()),
        (3 * Lasso() + pdlops.Box(0), 3 * pdlops.L1() + pdlops.Box(0)),
        (Lasso().around(0.01), pdlops.L1().around(0.01)),
        (emptied(pdlops.SquaredL2)(), pdlops.SquaredL2()),
        (pdlops.SquaredL2() / 4 + 0.75 * emptied(pdlops.SquaredL2)(), pdlops.SquaredL2()),
        (
            0.5 * pdlops.Nuclear((10, 12)) + emptied(pdlops.Nuclear)((10, 12)) / 2,
            pdlops.Nuclear((10, 12)),
        ),
    ],
    ids=repr,
)
def test_a_regularizer_that_equals_a_built_in_runs_as_it_does(reg, built_in):
    assert_same_run(sparse(reg), sparse(built_in))


@pytest.mark.parametrize(
    ("fidelity", "built_in"),
    [
        (emptied(pdlops.L2Ball)(0.3), pdlops.L2Ball(0.3)),
        (0.5 * pdlops.SquaredL2() + 0.5 * emptied(pdlops.SquaredL2)(), pdlops.SquaredL2()),
    ],
    ids=repr,
)
def test_so_does_a_fidelity(fidelity, built_in):
    assert_same_run(sparse(pdlops.L1(), fidelity=fidelity), sparse(pdlops.L1(), fidelity=built_in))


@pytest.mark.parametrize(
    "reg",
    [
        0.5 * pdlops.TV(DIMS) + 0.5 * emptied(pdlops.TV)(DIMS),
        emptied(pdlops.GroupL1)() @ emptied(pdlops.Gradient)(DIMS),
    ],
)
def test_so_does_a_term_with_an_operator(reg):
    assert_same_run(deblurred(reg), deblurred(pdlops.TV(DIMS)))


def test_terms_that_differ_in_a_parameter_stay_apart():
    reg = pdlops.GroupL1(groups=np.arange(120) // 2) + pdlops.GroupL1(groups=np.arange(120) // 3)
    r, one = sparse(reg), sparse(2 * pdlops.GroupL1(groups=np.arange(120) // 2))
    assert reg(r.x) < 0.9999 * reg(one.x)


@pytest.mark.parametrize("base", [pdlops.L1, Lasso])
def test_a_subclass_that_changes_the_function_loses_the_form(base):
    class Positive(base):
        def __call__(self, x):
            return float(x.sum()) if x.min() >= 0 else np.inf

        def prox(self, x, tau):
            return np.maximum(x - tau, 0)

        def project(self, x):
            return np.maximum(x, 0)

        conjugate, dual_norm = pdlops.Functional.conjugate, pdlops.Functional.dual_norm

    r, expected = sparse(Positive()), sparse(pdlops.L1() + pdlops.Box(0))
    assert r.x.min() >= 0
    assert r.x.sum() == pytest.approx(expected.x.sum(), rel=1e-5)


def test_a_gradient_with_other_products_is_not_taken_for_the_stencil():
    class Doubled(pdlops.Gradient):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

        def _rmatvec(self, y):
            return 2 * super()._rmatvec(y)

    def run(reg):
        return sparse(reg + pdlops.SquaredL2()).x

    np.testing.assert_allclose(run(pdlops.L1() @ Doubled(120)), run(2 * pdlops.TV(120)), atol=1e-3)


@pytest.mark.parametrize("wrong", [1.2 * pdlops.L1(), pdlops.L1() + pdlops.Box(0)], ids=repr)
def test_a_false_form_is_refused(wrong):
    mine = type("Mine", (Lasso,), {"form": lambda self: wrong})()
    with pytest.raises(ValueError, match=r"form\(\) is another function"):
        sparse(mine)


def test_a_form_without_one_prox_is_refused():
    mine = type("Mine", (Lasso,), {"form": lambda self: pdlops.TV(120)})()
    with pytest.raises(TypeError, match="with one prox"):
        sparse(mine)


def test_an_attribute_of_that_name_is_left_alone():
    mine = Lasso()
    mine.form = "isotropic"
    assert sparse(mine).converged


def test_a_prox_that_works_in_place_is_guarded_without_the_dot_test():
    class InPlace(Lasso):
        def prox(self, x, tau):
            x -= np.clip(x, -tau, tau)
            return x

    r = sparse(InPlace(), delta=0.3, check_adjoint=False)
    assert pdlops.L1()(r.x) == pytest.approx(pdlops.L1()(sparse(pdlops.L1()).x), rel=1e-5)
