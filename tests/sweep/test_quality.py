"""A quick part of the sweep for the choice of delta. `run_quality.py` runs any seeds."""

import numpy as np
import pytest
from optional_extras import import_extra

import_extra("skimage")

from sweep.quality.cases import FLAWS, draw  # noqa: E402
from sweep.run_quality import outcome_of  # noqa: E402

# These take a second or less each, which spikes and pre-stack data do not.
QUICK = "identity", "blur", "motion", "zoom", "gaps", "ct", "mri"


def quick_cases(flaw, count):
    cases = (draw(seed, flaw) for seed in range(500, 600))
    fitting = (c for c in cases if c.operator in QUICK and c.subject != "spikes")
    return [next(c for c in fitting if 2500 < c.truth.size < 5000) for _ in range(count)]


@pytest.mark.parametrize("flaw", sorted({flaw for each in FLAWS.values() for flaw in each}))
def test_no_flaw_ends_far_off_in_silence(flaw):
    outcome = outcome_of(*quick_cases(flaw, 1))
    assert outcome.ratio < (3 if outcome.warnings else 1.5) and outcome.products < 800


def test_white_noise_is_near_the_best_and_gets_no_warning():
    outcomes = [outcome_of(case) for case in quick_cases("none", 5)]
    assert np.median([each.ratio for each in outcomes]) < 1.05
    assert not any(each.warnings for each in outcomes)


def test_auto_takes_no_delta_from_differences_that_miss_smooth_noise():
    assert outcome_of(draw(20133), "auto").ratio < 5


def test_a_seed_always_gives_the_same_case():
    np.testing.assert_array_equal(draw(3).y, draw(3).y)
