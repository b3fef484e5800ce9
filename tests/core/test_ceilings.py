"""Ceilings on the products and the memory that `solve` takes, with no option set.

The problems are those of the benchmarks.
"""

import sys
import tracemalloc
from functools import partial
from pathlib import Path
from statistics import median

import pytest
from optional_extras import import_extra
from scipy.ndimage import gaussian_filter

import pdlops

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))

from problems import KERNELS, PROBLEMS, REGULARIZERS, blobs, blurred_checks, fredholm, observed

# The products of Golub-Kahan bidiagonalization (benchmarks/peers.py) at noise 1e-2 and 1e-4.
GOLUB_KAHAN = {
    "shaw": (13, 19),
    "deriv2": (21, 57),
    "integration": (29, 75),
    "phillips": (21, 27),
    "gravity": (17, 23),
    "baart": (9, 11),
    "heat": (31, 51),
    "foxgood": (7, 9),
    "laplace": (13, 15),
}
NOISES = 1e-2, 1e-4


def products(problem, **options):
    result = problem.solve(**options)
    assert result.converged
    return result.nmatvec


@pytest.mark.parametrize("kernel", KERNELS)
def test_tikhonov_takes_at_most_three_times_golub_kahans_products(kernel):
    for noise, theirs in zip(NOISES, GOLUB_KAHAN[kernel], strict=True):
        assert products(fredholm(kernel, 200, noise, stored=False), niter=500) <= 3 * theirs


def test_smoothness_takes_a_few_hundred_products():
    cases = [fredholm(k, 200, noise, "H1", stored=False) for k in KERNELS for noise in NOISES]
    assert median(products(case, niter=2000) for case in cases) <= 300


@pytest.mark.parametrize("reg", REGULARIZERS)
@pytest.mark.parametrize("kernel", ["shaw", "deriv2", "heat"])
def test_integral_equations_converge(kernel, reg):
    for noise, stored in zip(NOISES, (False, True), strict=True):
        assert fredholm(kernel, 200, noise, reg, stored=stored).solve(niter=5000).converged


@pytest.mark.parametrize(
    "name", ["scaled_rows", "scaled_columns", "polynomial_fit", "step_dictionary"]
)
def test_badly_scaled_problems_converge(name):
    assert PROBLEMS[name]().solve(niter=5000).converged


@pytest.mark.parametrize(
    ("name", "ceiling"),
    [
        ("deblurring", 100),
        ("motion_blur", 180),
        ("readme", 75),
        ("tomography", 140),
        ("fourier_sampling", 45),
        ("multicoil_mri", 400),
        ("poststack", 60),
        ("prestack", 400),
        ("inpainting", 60),
    ],
)
def test_total_variation_takes_few_products(name, ceiling):
    """Each ceiling is about one and a half times what was measured."""
    import_extra("skimage")
    assert products(PROBLEMS[name](), tol=1e-4, niter=1000) <= ceiling


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_an_image_that_is_mostly_flat_settles(mode):
    """Faint shapes under strong noise leave wide flat regions, which over-relaxation can excite."""
    truth = 0.4 + 0.1 * blobs((110, 130))
    blur = partial(gaussian_filter, sigma=2.5, mode=mode)
    Op, reg = pdlops.MatrixFree(blur, blur, truth.shape), pdlops.TV(truth.shape)
    r = observed(Op, blur(truth), reg, truth, 0.12).solve(tol=1e-4, niter=150)
    assert r.converged
    assert "then" not in r.method
    assert r.nmatvec <= 110


@pytest.mark.parametrize(("name", "ceiling"), [("gravity", 60), ("relaxometry", 340)])
def test_wide_smoothing_kernels_take_few_products(name, ceiling):
    assert products(PROBLEMS[name](), tol=1e-3, niter=100) <= ceiling


@pytest.mark.parametrize(("dims", "arrays"), [((256, 256), 23), ((40, 40, 40), 24.5)])
def test_peak_memory_in_arrays_of_the_unknowns_size(dims, arrays):
    problem = blurred_checks(dims)
    problem.solve(tol=0.1)  # imports and compilation are no part of it
    tracemalloc.start()
    try:
        problem.solve(tol=0.01)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / problem.truth.nbytes <= arrays
