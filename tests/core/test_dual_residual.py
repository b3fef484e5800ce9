"""The certificate's conjugate gradients, against a dense solve."""

import math

import numpy as np
import pytest

import pdlops
from pdlops.solvers.certificate.dual_residual import by_conjugate_gradients
from pdlops.solvers.options import Options
from pdlops.solvers.problem.build import build_problem

SIZE = 150


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("slack", [1.05, 1.5, 5.0])
def test_what_is_found_and_what_is_left_enclose_the_true_size(seed, slack):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((SIZE, SIZE)) * np.geomspace(1, 1e-2, SIZE) / SIZE**0.5
    problem = build_problem(A, np.ones(SIZE), pdlops.L1(), Options())
    own, residual = 0.02, rng.standard_normal(SIZE)
    true = math.sqrt(residual @ np.linalg.solve(A.T @ A + own**2 * np.eye(SIZE), residual))

    found, rest = by_conjugate_gradients(
        problem,
        problem.terms.filled([1.0, own]),
        residual,
        lambda r: r / (np.geomspace(1, 1e-2, SIZE) + own**2),  # a poor model
        lambda r: r / own**2,
        allowed=slack * true,
        room=slack * true,
        most_steps=500,
    )
    assert found <= true * (1 + 1e-9) <= math.hypot(found, rest)
    assert rest <= slack * true
