"""What `unmix` says is true, also of badly scaled problems."""

import json
from collections import Counter

import numpy as np
import pytest
import unmixing_sweep
from ecosystem.launch import mpiexec
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from unmixing_cases import cvxpy_unmix, prior_value, scene
from unmixing_sweep import check

from pdlops import ConvergenceWarning, hsi
from pdlops.hsi.unmixing import priors

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# Among them are nearly flat maps, large offsets, dark endmembers and sums that drift.
HARD_SEEDS = (164, 178, 185, 195, 202, 212, 249, 312, 359, 365, 395, 437, 447, 460, 471, 497)


def test_no_status_is_false():
    endings = {seed: check(seed) for seed in (*range(90), *HARD_SEEDS)}
    assert not {seed: ending for seed, ending in endings.items() if ending.startswith("false")}
    assert Counter(endings.values())["converged"] > 70


@pytest.mark.parametrize("fit", [priors.SmoothFit, priors.TotalVariationFit])
def test_the_sweep_notices_a_gap_that_is_too_small(fit, monkeypatch):
    def assess(self, miss=0.0, honest=fit.assess):
        state = honest(self, miss)
        return state._replace(gap=state.gap / 100)

    monkeypatch.setattr(fit, "assess", assess)
    assert any(check(seed).startswith("false") for seed in range(200))


@pytest.mark.parametrize("prior", ["smooth", "tv"])
@pytest.mark.parametrize("offset", [300.0, 1e6])
def test_an_offset_of_cube_and_endmembers_loosens_nothing(offset, prior):
    cube, ends, _ = scene()
    plain, moved = (
        hsi.unmix(cube + c, ends + c, delta=0.5, prior=prior, tol=1e-4) for c in (0, offset)
    )
    assert moved.converged and moved.residual <= 0.5
    values = [prior_value(result.abundances, prior) for result in (plain, moved)]
    assert values[1] == pytest.approx(values[0], rel=1e-4)
    with pytest.raises(ValueError, match="below the floor"):
        hsi.unmix(cube + offset, ends + offset, delta=0.9999 * plain.floor)


def test_without_the_sum_an_endmember_may_be_in_any_units():
    cube, ends, _ = scene(noise=0.05)
    sizes = np.geomspace(1e-6, 1e3, 5)
    result = hsi.unmix(cube, ends * sizes, delta="floor", sum_to_one=False)
    expected = [[nnls(ends, pixel)[0] for pixel in row] for row in cube]
    assert result.converged
    assert_allclose(result.abundances * sizes, expected, atol=1e-9)


def test_a_zero_spectrum_gets_nothing_without_the_sum():
    cube, ends, _ = scene()
    result = hsi.unmix(cube, np.pad(ends, ((0, 0), (0, 1))), delta=0.5, sum_to_one=False)
    assert result.converged and result.abundances[:, :, -1].max() < 1e-12
    expected = cvxpy_unmix(cube, ends, 0.5, sum_to_one=False)
    assert_allclose(result.abundances[:, :, :-1], expected, atol=1e-4)


def test_an_exact_fit_that_is_not_unique_is_not_called_the_smoothest():
    cube, ends, _ = scene(bands=4, n=7, noise=0.0)
    with pytest.warns(ConvergenceWarning, match="whether smoother maps fit"):
        result = hsi.unmix(cube, ends, delta=0.0)
    smoother = hsi.unmix(cube, ends, delta=1e-3, tol=0.01)
    assert not result.converged and smoother.converged
    assert prior_value(smoother.abundances) < 0.9 * prior_value(result.abundances)


def test_a_tolerance_below_rounding_is_named_early():
    cube, ends, _ = scene()
    with pytest.warns(ConvergenceWarning, match="rounding in double precision"):
        result = hsi.unmix(cube, ends, delta=0.5, tol=1e-17)
    assert not result.converged and result.niter < 2000 and result.gap < 1e-10


def test_the_printed_floor_may_be_passed_back():
    for seed in range(6):
        cube, ends, _ = scene(seed=seed)
        floor = hsi.unmix(cube, ends, delta="floor").floor
        assert hsi.unmix(cube, ends, delta=float(f"{floor:.10g}")).converged


def test_no_status_is_false_on_two_ranks():
    code = f"""
import json, sys
sys.path.insert(0, {str(unmixing_sweep.FOLDER)!r})
from mpi4py import MPI
from pdlops._arrays.ranks import MPIRanks
from unmixing_sweep import check
ranks = MPIRanks(MPI.COMM_WORLD)
endings = ranks.each([check(seed, 300, ranks) for seed in (*range(18), 185, 249, 365, 460)])
if not ranks.rank:
    print(json.dumps(endings))
"""
    finished = mpiexec(2, "-c", code)
    assert finished.returncode == 0, finished.stderr
    first, second = json.loads(finished.stdout)
    assert first == second and first.count("converged") > 10
    assert not [ending for ending in first if ending.startswith("false")]
