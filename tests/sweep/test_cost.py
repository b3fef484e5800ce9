"""A quick part of the sweep of cost. `run_cost.py` runs any seeds."""

from dataclasses import replace

import numpy as np
import pylops
import pytest
from optional_extras import import_extra

import_extra("skimage")

from sweep.cost import WRITINGS, Recipe  # noqa: E402

import pdlops  # noqa: E402

RECIPES = Recipe(17, "blur", "TV", True, 0.02), Recipe(35, "ct", "TV", True, 0.02)


def products(recipe):
    r = recipe.solve()
    assert r.converged
    return r.nmatvec


@pytest.mark.parametrize("recipe", RECIPES, ids=["blur", "ct"])
def test_the_writing_of_a_problem_leaves_its_cost_alone(recipe):
    plain = products(recipe)
    costs = {writing: products(recipe.changed(writing)) for writing in WRITINGS}
    assert max(costs.values()) <= 1.5 * plain, costs


def test_a_smaller_image_takes_no_more_products():
    recipe = RECIPES[0]
    assert products(replace(recipe, scale=0.55)) <= 2 * products(recipe)


@pytest.mark.parametrize("level", [0.5, 1.2, 3])
def test_noise_as_strong_as_the_signal_keeps_the_quick_method(level):
    noise = np.random.default_rng(0).normal(0, level, (60, 60))
    y, delta = np.sign(np.indices(noise.shape)[0] - 29.5) + noise, 0.98 * np.linalg.norm(noise)
    r = pdlops.solve(pylops.Identity(y.shape), y, pdlops.TV(y.shape), delta=delta, tol=1e-3)
    assert r.converged and r.nmatvec <= 20
