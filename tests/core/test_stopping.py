import numpy as np
import pylops
import pytest
from pylops.optimization.callback import MetricsCallback

import pdlops


def sparse_problem(seed, delta):
    rng = np.random.default_rng([seed, 1])
    K, truth = pdlops.ToeplitzGaussian((100, 100), seed=seed), np.zeros(100)
    truth[rng.permutation(100)[:15]] = rng.standard_normal(15)
    truth *= 20 / np.linalg.norm(truth)
    noise = rng.standard_normal(100)
    return K, K @ truth + delta * noise / np.linalg.norm(noise), truth


K, Y, TRUTH = sparse_problem(0, 3.0)


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize(("run", "power"), [(pdlops.condat_vu, 1), (pdlops.accelerated_pdhg, 0.5)])
def test_a_priori_index(run, power, scale):
    r = run(K, scale * Y, pdlops.ElasticNet(1), stop=pdlops.APriori(scale * 3.0, constant=2))
    assert (r.status, r.niter) == ("stopped", np.ceil(2 * (np.linalg.norm(Y) / 3) ** power))


@pytest.mark.parametrize("averaged", [False, True])
def test_discrepancy_stops_at_the_first_iterate_within_the_noise(averaged):
    r = pdlops.condat_vu(K, Y, pdlops.L1(), stop=pdlops.Discrepancy(3.0, averaged=averaged))
    before = pdlops.condat_vu(K, Y, pdlops.L1(), niter=r.niter - 1)
    assert (r.status, r.converged) == ("stopped", False)
    assert np.linalg.norm(K @ (r.x_avg if averaged else r.x) - Y) <= 3.3
    assert before.history["residual_avg" if averaged else "residual"].min() > 3.3


def test_rules_take_the_solvers_delta_and_say_when_they_did_not_fire():
    assert pdlops.condat_vu(K, Y, pdlops.L1(), delta=3, stop=pdlops.Discrepancy()).residual <= 3.3
    for rule in (pdlops.APriori(3), pdlops.Discrepancy(3), pdlops.HeldOut()):
        r = pdlops.condat_vu(K, Y, pdlops.L1(), niter=5, stop=rule)
        assert r.status == "max_iterations"
        assert "raise niter" in r.message


@pytest.mark.parametrize("run", [pdlops.condat_vu, pdlops.accelerated_pdhg])
@pytest.mark.parametrize("averaged", [False, True])
def test_held_out_error_is_that_of_a_run_without_those_rows(run, averaged):
    options = {"tau": 0.02, "sigma": 0.02, "niter": 30}
    rule = pdlops.HeldOut(folds=1, fraction=0.2, averaged=averaged)
    r = run(K, Y, pdlops.ElasticNet(0.1), stop=rule, **options)
    held = np.random.default_rng([0, 0]).permutation(100) < 20
    part = run(K.A[~held], Y[~held], pdlops.ElasticNet(0.1), **options)
    misses = (K @ (part.x_avg if averaged else part.x) - Y)[held]
    assert r.history["held_out"][-1] == pytest.approx(np.sqrt(np.mean(misses**2)))


def test_held_out_returns_an_iterate_near_the_best():
    ratios = []
    for seed in range(5):
        K, y, truth = sparse_problem(seed, 3.0)
        op, errors = 1 * pylops.MatrixMult(K.A), MetricsCallback(truth, which=["mse"])
        r = pdlops.condat_vu(op, y, pdlops.L1(), stop=pdlops.HeldOut(), callbacks=[errors])
        assert r.status == "stopped"
        assert r.chosen_iter == 1 + r.history["held_out"].argmin() < r.niter
        error = np.mean((r.x - truth) ** 2)
        assert error == pytest.approx(errors.metrics["mse"][r.chosen_iter - 1])
        ratios.append(np.sqrt(error / min(errors.metrics["mse"])))
    assert np.median(ratios) < 1.3
