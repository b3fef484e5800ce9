"""Over random problems, steps, starts and noise, the errors stay under the bounds at every step."""

import numpy as np
import pytest

import pdlops
from pdlops import theory

STEPS = np.arange(1, 81)
SEEDS = range(6)
CONSTRAINTS = ["equality", "morozov"]
SMOOTH = pdlops.SquaredGradient(6, alpha=0.7)
FAMILIES = {
    "l1": (pdlops.L1(), {}),
    "complex l1": (pdlops.L1(), {"dtype": complex}),
    "elastic net": (pdlops.ElasticNet(2.0), {}),
    "box": (pdlops.Box(-1, 1), {}),
    "nuclear": (pdlops.Nuclear((2, 3)), {}),
    "l1 and G": (pdlops.L1(), {"smooth": SMOOTH}),
}


def random_steps(case, *, norm=None, moduli=(1.0, 1.0)):
    """Steps of any balance, from far inside the step condition to its very edge."""
    norm = np.linalg.norm(case.K, 2) if norm is None else norm
    lipschitz = 0.0 if case.smooth is None else case.smooth.lipschitz
    sigma = 10 ** case.rng.uniform(-1.5, 1.5) / norm**2
    share = case.rng.choice([0.05, 0.3, 0.6, 0.9, 0.999])
    return {"tau": share * moduli[0] / (sigma * norm**2 / moduli[1] + lipschitz), "sigma": sigma}


def set_up(kind, case, constraint, **options):
    y, delta = case.noisy()
    if constraint == "morozov":
        options["delta"] = delta
    elif constraint != "equality":
        options["fidelity"] = constraint(y - case.K @ case.x)
    if case.smooth is not None:
        options["smooth"] = case.smooth
    solver = kind(case.K)
    solver.setup(y, case.reg, niter=STEPS[-1], **options)
    return solver


def ergodic_share(solver, source):
    """Check every Condat-Vu bound; return the largest ratio of the error to the tightest."""
    bounds = theory.CondatVuBounds.of(solver, source)
    recorder = theory.Recorder(source, measures=["D_RG_avg", "D_H_avg", "D_B", "v_error"])
    recorder.run(solver)
    history = recorder.history
    error = history["D_RG_avg"] + history["D_H_avg"]
    rounding = 1e-9 * (bounds.distance + abs(np.vdot(source.subgradient, source.x)))
    assert min(history["D_RG_avg"].min(), history["D_H_avg"].min()) >= -rounding
    assert (history["D_B"] + rounding >= bounds.nu / 2 * history["v_error"] ** 2).all()
    for bound in (bounds.hilbert, bounds.banach(2), bounds.entropic):
        assert (error <= bound(STEPS)).all()
    return (error / bounds.hilbert(STEPS)).max()


def accelerated_shares(solver, source):
    bounds = theory.AcceleratedBounds.of(solver, source)
    recorder = theory.Recorder(source, measures=["x_error", "v_error"])
    recorder.run(solver)
    squares, dual = recorder.history["x_error"] ** 2, recorder.history["v_error"]
    shares = (squares / bounds.primal(STEPS)).max(), (dual / bounds.dual(STEPS)).max()
    assert max(shares) <= 1
    return shares


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_condat_vu(plant, family, constraint):
    reg, options = FAMILIES[family]
    shares = []
    for seed in SEEDS:
        case = plant([seed, len(family), len(constraint)], reg, **options)
        solver = set_up(pdlops.CondatVu, case, constraint, **random_steps(case), **case.start())
        shares.append(ergodic_share(solver, case.source))
    assert max(shares) > 0.01  # a bound that is far too large would pass unnoticed


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("smooth", [None, SMOOTH], ids=["plain", "with G"])
def test_entropic(plant, smooth, constraint):
    for seed in SEEDS:
        case = plant([seed, len(constraint)], pdlops.Simplex(), smooth=smooth)
        steps = random_steps(case, norm=np.linalg.norm(case.K, axis=0).max())
        start = case.rng.dirichlet(np.ones(6))
        options = {"geometry": pdlops.Entropy(), "x0": start, **steps}
        ergodic_share(set_up(pdlops.CondatVu, case, constraint, **options), case.source)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("p", [1.2, 1.7])
def test_lp_geometry(plant, p, constraint):
    geometry = pdlops.LpGeometry(p)
    # Only the equality constraint has a dual step in this geometry.
    dual = geometry if constraint == "equality" else pdlops.Geometry()
    for seed in SEEDS[:3]:
        case = plant([seed, 7], pdlops.L1())
        steps = random_steps(case, moduli=(geometry.modulus, dual.modulus))
        options = {"geometry": geometry, "dual_geometry": dual, **steps, **case.start()}
        ergodic_share(set_up(pdlops.CondatVu, case, constraint, **options), case.source)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_diagonal_steps_and_metrics(plant, constraint):
    for seed in SEEDS[:3]:
        case = plant([seed, 8], pdlops.ElasticNet(1.0))
        sigma, weights = 10 ** case.rng.uniform(-1, 1, (2, len(case.K)))
        sigma = sigma / np.linalg.norm(case.K)
        metrics = {
            "geometry": pdlops.DiagonalMetric(10 ** case.rng.uniform(-1, 1, 6)),
            "dual_geometry": pdlops.DiagonalMetric(weights),
        }
        ergodic_share(
            set_up(pdlops.CondatVu, case, constraint, sigma=sigma, **metrics), case.source
        )
        solver = set_up(pdlops.AcceleratedPDHG, case, constraint, sigma=sigma)
        accelerated_shares(solver, case.source)


@pytest.mark.parametrize(
    "fidelity",
    [
        lambda noise: pdlops.LinfBall(abs(noise).max()),
        lambda noise: pdlops.L1Ball(abs(noise).sum()),
        lambda noise: pdlops.L2Ball(np.linalg.norm(noise) / 3),
        lambda noise: pdlops.L2Ball(np.linalg.norm(noise), weights=np.arange(1, noise.size + 1)),
        lambda noise: pdlops.SquaredL2(weights=1 / np.linalg.norm(noise)),
    ],
    ids=["linf", "l1", "small ball", "weighted", "penalty"],
)
def test_other_fidelities(plant, fidelity):
    for seed in SEEDS[:2]:
        case = plant([seed, 9], pdlops.ElasticNet(1.0))
        ergodic_share(set_up(pdlops.CondatVu, case, fidelity, **case.start()), case.source)
        accelerated_shares(set_up(pdlops.AcceleratedPDHG, case, fidelity), case.source)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_accelerated(plant, constraint):
    shares = []
    for seed in range(24):
        gamma = 10 ** np.random.default_rng(seed).uniform(-2, 2)
        reg = pdlops.ElasticNet(gamma) if seed % 3 else gamma * pdlops.SquaredL2()
        case = plant([seed, len(constraint)], reg, dtype=complex if seed % 4 == 0 else float)
        options = {**random_steps(case), **case.start()}
        solver = set_up(pdlops.AcceleratedPDHG, case, constraint, **options)
        shares.append(accelerated_shares(solver, case.source))
    assert (np.max(shares, axis=0) > 0.3).all()


@pytest.mark.parametrize("seed", range(40))
def test_sequence_lemma(seed):
    """If a_n^q <= S_n + sum of l_k a_k, then a_n^q <= p S_n + (sum of l_k)^p, for rising S_n.

    The largest sequence that meets the hypothesis is tried, and one below it.
    """
    rng = np.random.default_rng(seed)
    q = 1 + 10 ** rng.uniform(-0.7, 0.7)
    levels = np.cumsum(10 ** rng.uniform(-3, 1, 25) * (rng.random(25) < 0.6)) + 1e-6
    weights = 10 ** rng.uniform(-2, 1) * rng.random(25) * (rng.random(25) < 0.8)
    p = q / (q - 1)
    bound = (p * levels + np.cumsum(weights) ** p) ** (1 / q)
    for shrink in (np.ones(25), rng.random(25)):
        total = 0.0
        for level, weight, factor, limit in zip(levels, weights, shrink, bound, strict=True):
            a = 1e30
            for _ in range(250):  # falls to the root of a^q = level + total + weight a
                a = (level + total + weight * a) ** (1 / q)
            assert a <= limit * (1 + 1e-12)
            total += weight * a * factor
