"""The set-up test of functionals that pdlops did not write: what it passes, mends and refuses."""

import math

import numpy as np
import oracle
import pytest

import pdlops
from pdlops.functionals.claims import verified
from pdlops.operators.linear_map import identity_map

A, Y, DELTA = oracle.noisy_problem(16)


def soft(x, t):
    return x - x.clip(-t, t)


class Stranger:
    """One of our functionals, with all that it claims, in a class that pdlops does not trust."""

    def __init__(self, f):
        self.f = f
        facts = "strong_convexity", "lipschitz", "indicator", "separable", "real_only"
        methods = "prox", "prox_conjugate", "grad", "conjugate", "dual_norm", "project"
        for name in (*facts, *filter(f._defines, methods)):
            setattr(self, name, getattr(f, name))

    def __call__(self, x):
        return self.f(x)


def honest(unit, shape):
    weights = np.random.default_rng(0).uniform(0.1, 10, shape)
    return [
        pdlops.L1(weights=weights),
        pdlops.ElasticNet(3 / unit),
        pdlops.SquaredL2(weights=1e6 * weights),
        pdlops.Box(0, unit),
        pdlops.Box(100 * unit),
        pdlops.GroupL1(),
        1e-5 * pdlops.Nuclear(shape),
        pdlops.L2Ball(unit, weights=weights),
        pdlops.L1Ball(unit),
        pdlops.LinfBall(unit),
        pdlops.Simplex(),
        pdlops.Max(),
        pdlops.NegativeEntropy(),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (4, 6), (60, 50)], ids=str)
@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e6])
def test_a_true_functional_passes_in_any_unit(unit, dtype, shape):
    y = np.full(shape, unit, dtype)
    identity = identity_map(0 * y)
    for f in honest(unit, shape):
        if f.real_only and dtype is complex:
            continue
        stranger = pdlops.as_functional(Stranger(f.bind(y)))
        roles = ["reg", "smooth"] if f.lipschitz else ["reg"]
        for role in roles:
            assert verified(stranger, role, identity, identity, y) is stranger


def newton_for_quartic(x, tau):
    u = np.sign(x) * np.minimum(abs(x), np.cbrt(abs(x) / tau))
    for _ in range(8):
        u = u - (u + tau * u**3 - x) / (1 + 3 * tau * u**2)
    return u


def barrier(x):
    return -np.log(x).sum() if x.min() > 0 else math.inf


HAND_WRITTEN = {
    "barrier": (barrier, lambda x, t: 2 * t / (np.sqrt(x * x + 4 * t) - x)),
    "quartic": (lambda x: (x**4).sum() / 4, newton_for_quartic),
    "large constant": (lambda x: 1e9 + abs(x).sum(), soft),
    "far centre": (lambda x: abs(x - 1e4).sum(), lambda x, t: 1e4 + soft(x - 1e4, t)),
    "single inside": (
        lambda x: abs(x).sum(dtype="f"),
        lambda x, t: soft(x.astype("f"), t).astype(x.dtype),
    ),
    "linear": (lambda x: x.sum(), lambda x, t: x - t),
    "zero": (lambda x: 0.0, lambda x, t: x),
    "dead zone": (
        lambda x: abs(soft(x, 1.0)).sum(),
        lambda x, t: x - soft(x, 1.0).clip(-t, t),
    ),
    "unmarked constraint": (lambda x: 0.0 if x.min() >= 0 else math.inf, lambda x, t: x.clip(0)),
    "no value": (lambda x: math.nan, soft),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", HAND_WRITTEN)
def test_true_functionals_as_users_write_them_pass(name):
    value, prox = HAND_WRITTEN[name]
    f = altered(pdlops.Functional, __call__=lambda _, x: value(x), prox=lambda _, x, t: prox(x, t))
    for unit in (1e-5, 0.3, 1e3):
        for size in (1, 7, 3000):
            y = np.full(size, unit)
            assert verified(f, "reg", identity_map(0 * y), identity_map(0 * y), y) is f


class Norm(pdlops.Functional):
    def __call__(self, x):
        return float(abs(x).sum())

    def prox(self, x, tau):
        return soft(x, tau)


class Square(pdlops.Functional):
    lipschitz = strong_convexity = 1.0

    def __call__(self, x):
        return float((x * x).sum()) / 2

    def prox(self, x, tau):
        return x / (1 + tau)

    def grad(self, x):
        return x


class Cube(pdlops.Functional):
    indicator = True

    def __call__(self, x):
        return 0.0 if abs(x).max() <= 0.1 else math.inf

    def prox(self, x, tau):
        return x.clip(-0.1, 0.1)


def altered(base, **members):
    return type("Mine", (base,), members)()


FALSE = {
    "a weight in the prox only": (
        Norm,
        "does not minimize",
        {"prox": lambda _, x, t: soft(x, 1.2 * t)},
    ),
    "a lost half": (Square, "does not minimize", {"__call__": lambda _, x: float(x @ x)}),
    "a huge weight": (
        Norm,
        "does not minimize",
        {"__call__": lambda _, x: 1e11 * abs(x).sum(), "prox": lambda _, x, t: soft(x, 2e11 * t)},
    ),
    "tau ignored": (Norm, "does not minimize", {"prox": lambda _, x, t: soft(x, 0.1)}),
    "no prox at all": (Norm, "does not minimize", {"prox": lambda _, x, t: x}),
    "the prox of another norm": (
        Norm,
        "does not minimize",
        {"prox": lambda _, x, t: x * max(0, 1 - t / np.linalg.norm(x))},
    ),
    "not convex": (
        Norm,
        "not convex",
        {
            "__call__": lambda _, x: float((x != 0).sum()),
            "prox": lambda _, x, t: x * (x * x > 2 * t),
        },
    ),
    "no constraint": (Norm, "not the projection", {"indicator": True}),
    "a smaller set": (Cube, "another set", {"prox": lambda _, x, t: x.clip(-0.07, 0.07)}),
    "a larger set": (Cube, "another set", {"prox": lambda _, x, t: x.clip(-0.15, 0.15)}),
    "conjugate too low": (Norm, "conjugate", {"conjugate": lambda _, p: 0.0}),
    "conjugate too high": (Square, "conjugate", {"conjugate": lambda _, p: float(p @ p)}),
    "dual norm too high": (Norm, "dual_norm", {"dual_norm": lambda _, p: 2 * abs(p).max()}),
    "dual norm too low": (Norm, "dual_norm", {"dual_norm": lambda _, p: abs(p).max() / 2}),
    "domain too small": (Norm, "project", {"project": lambda _, x: x.clip(0)}),
    "strong convexity": (Square, "strong_convexity of 1.1", {"strong_convexity": 1.1}),
    "strong convexity of a norm": (Norm, "strong_convexity", {"strong_convexity": 0.5}),
    "two maps": (Norm, "different", {"prox_conjugate": lambda _, v, s: v.clip(-2, 2)}),
    "one step": (
        Square,
        "separable",
        {"separable": True, "prox": lambda _, x, t: x / (1 + np.mean(t))},
    ),
    "raises": (Norm, r"prox fails on an array of 24.*IndexError", {"prox": lambda _, x, t: x[99]}),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_refused_by_name(name):
    base, words, members = FALSE[name]
    with pytest.raises(ValueError, match=f"reg holds Mine, whose .*{words}"):
        pdlops.solve(A, Y, altered(base, **members), delta=DELTA)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_false_prox_is_found_in_any_unit_and_place(unit):
    wrong = altered(Norm, prox=lambda _, x, t: soft(x, 2 * t))
    for options in ({"reg": 3 * wrong @ (unit * np.eye(24))}, {"reg": None, "fidelity": wrong}):
        with pytest.raises(ValueError, match="does not minimize"):
            pdlops.solve(A, unit * Y, **options)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"lipschitz": 0.9}, "Lipschitz constant is given as 0.9"),
        ({"__call__": lambda _, x: float(x @ x)}, "not the gradient"),
        (
            {
                "__call__": lambda _, x: float(x @ x + x[3] ** 2) / 2,
                "grad": lambda _, x: x + x * (np.arange(24) == 3),
                "lipschitz": 1.5,
            },
            "Lipschitz",
        ),
    ],
)
def test_a_false_smooth_term_is_refused(members, words):
    with pytest.raises(ValueError, match=words):
        pdlops.condat_vu(A, Y, None, smooth=altered(Square, **members), delta=DELTA)


def test_without_the_dot_test_a_false_claim_is_a_warning():
    wrong = altered(Norm, prox=lambda _, x, t: soft(x, 2 * t))
    options = {"delta": DELTA, "niter": 20, "tau": 0.05, "sigma": 0.05}
    with pytest.warns(UserWarning, match="does not minimize.*cannot be trusted"):
        r = pdlops.condat_vu(A, Y, wrong, check_adjoint=False, **options)
    np.testing.assert_allclose(
        r.x, pdlops.condat_vu(A, Y, 2 * pdlops.L1(), **options).x, atol=1e-12
    )


def prox_in_place(_, x, tau):
    x -= x.clip(-tau, tau)
    return x


def value_in_place(_, x):
    return float(np.abs(x, out=x).sum())


def prox_into_one_buffer(self, x, tau):
    self.out[:] = soft(x, tau)
    return self.out


CARELESS = {
    "prox in place": {"prox": prox_in_place},
    "value in place": {"__call__": value_in_place},
    "one buffer": {"prox": prox_into_one_buffer, "out": np.zeros(24)},
    "a column": {"prox": lambda _, x, t: soft(x, t)[:, None]},
}


@pytest.mark.parametrize("name", CARELESS)
def test_carelessness_with_arrays_is_mended(name):
    r = pdlops.solve(A, Y, altered(Norm, **CARELESS[name]), delta=DELTA)
    best, _ = oracle.morozov(A, Y, DELTA, lambda x: (oracle.cp.norm1(x), []))
    assert oracle.distance(r.x, best) < 2e-4


def test_a_truth_value_marks_a_constraint():
    cube = altered(Cube, indicator=False, __call__=lambda _, x: bool(abs(x).max() <= 0.1))
    r = pdlops.solve(A, Y, pdlops.SquaredL2(), fidelity=cube)
    expected = pdlops.solve(A, Y, pdlops.SquaredL2(), fidelity=pdlops.LinfBall(0.1))
    assert oracle.distance(r.x, expected.x) < 2e-4


@pytest.mark.parametrize(
    ("prox", "words"),
    [
        (lambda _, x, t: (x - t).clip(0), "constraint that its value does not show"),
        (lambda _, x, t: soft(x, 1.02 * t), "only approximate"),
    ],
)
def test_what_is_doubtful_but_usable_warns(prox, words):
    with pytest.warns(UserWarning, match=words):
        pdlops.condat_vu(A, Y, altered(Norm, prox=prox), delta=DELTA, niter=5)
