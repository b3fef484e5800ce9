"""`reconstruct`: its prior against plain NumPy, what it chooses, and how it ends."""

import itertools
import warnings

import numpy as np
import pylops
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from oracle import distance, gaussian
from scipy import ndimage

import pdlops
from pdlops.reconstruction import patches as patching
from pdlops.reconstruction import prior, stages
from pdlops.reconstruction.patches import Patches
from pdlops.solvers.driver.waiting import Clock

SHAPES = [(150,), (17, 23), (13, 14, 3), (7, 8, 9), (20, 1, 6)]
SIDE = 32


def waves(shape):
    """Two plane waves, one in each half."""
    first, *others = np.indices(shape)
    across = sum(others[:1])
    return np.sin(0.5 * first + np.where(first < shape[0] // 2, 0.4, -0.3) * across)


def noisy(Op, x, level, seed=0):
    clean = (Op @ x.ravel()).reshape(Op.dimsd)
    return clean + level * gaussian(
        np.random.default_rng(seed), clean.shape, np.iscomplexobj(clean)
    )


def blur(shape, width):
    def product(x):
        return ndimage.gaussian_filter(x, width)

    return pdlops.MatrixFree(product, product, shape)


def gain(r, Op, y, truth, **options):
    """Decibels over tuned total variation."""
    with warnings.catch_warnings(action="ignore"):
        reg = pdlops.TV(truth.shape, channel_axis=-1 if truth.shape[-1] == 3 else None)
        tv = pdlops.solve(Op, y, reg, delta="tuned", tol=1e-3, **options)
    return 20 * np.log10(distance(tv.x, truth) / distance(r.x, truth))


WAVES, IDENTITY = waves((SIDE, SIDE)), pylops.Identity((SIDE, SIDE))
NOISY = noisy(IDENTITY, WAVES, 0.2)


@pytest.fixture(scope="module")
def denoised():
    return pdlops.reconstruct(IDENTITY, NOISY)


def go_on():
    """Never ends the work."""


def cells_of(patches):
    """The flat indices of each patch's cells, by the flat index of its first."""
    numbers = np.arange(np.prod(patches.shape)).reshape(patches.shape)
    windows = sliding_window_view(numbers, patches.sides).reshape(-1, len(patches.cells))
    return {window[0]: window for window in windows}


@pytest.mark.parametrize(("shape", "is_complex"), [*((s, False) for s in SHAPES), ((17, 23), True)])
def test_the_groups_and_the_prior_agree_with_plain_numpy(shape, is_complex):
    x, z = gaussian(np.random.default_rng(0), (2, *shape), is_complex)
    patches, flat = Patches(shape), x.ravel()
    groups, cells = patches.groups(x, go_on), cells_of(patches)
    places = {first: np.array(np.unravel_index(first, shape)) for first in cells}
    reach = [each.reach for each in patches._sizes]
    for group in groups[:: max(len(groups) // 6, 1)]:
        near = [p for p in cells if np.all(abs(places[p] - places[group[0]]) <= reach)]
        near.sort(key=lambda p: np.linalg.norm(flat[cells[p]] - flat[cells[group[0]]]))
        assert set(group) == set(near[: len(group)])

    size, channels = len(patches.cells), 3 if shape[-1] == 3 else 1
    means = np.kron(np.ones((size // channels,) * 2) * channels / size, np.eye(channels))
    owned = {}
    for group in groups:
        members = np.array([flat[cells[p]] for p in group]) @ (np.eye(size) - means)
        C = members.T @ members.conj() / len(group)
        floor = 0.3**2 + prior._RELATIVE_FLOOR * np.trace(C).real / size
        M = np.linalg.inv(C + floor * np.eye(size)) - means / floor
        for p in group:
            owned.setdefault(p, []).append(M)
    Q, total = np.zeros((x.size, x.size), x.dtype), 0.0
    for p, precisions in owned.items():
        at_edge = (places[p] == 0) | (places[p] == patches.grid - 1)
        weight = np.prod(np.where(at_edge, (np.array(patches.sides) + 1) / 2, 1))
        Q[np.ix_(cells[p], cells[p])] += weight * np.mean(precisions, axis=0)
        total += weight
    Q *= x.size / (size * total)
    f = prior.patch_prior(patches, x, groups, 0.3, go_on)
    assert distance(f.grad(z), Q @ z.ravel()) < 1e-5
    assert np.linalg.eigvalsh(Q)[-1] <= f.lipschitz and f(np.ones(shape)) < 1e-9 * f(z)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    monkeypatch.setattr(prior, "_FEW_ENTRIES", 0)
    found, patches = [], Patches(NOISY.shape)
    for count in (1, 3):
        monkeypatch.setattr(patching, "thread_count", lambda count=count: count)
        found.append(prior.patch_prior(patches, NOISY, patches.groups(NOISY, go_on), 0.1, go_on))
    np.testing.assert_allclose(found[0].grad(WAVES), found[1].grad(WAVES), rtol=1e-12, atol=1e-12)


def test_the_result_is_the_solution_for_its_regularizer(denoised):
    r = denoised
    assert r.converged and r.gap_is_bound and isinstance(r, pdlops.Result)
    assert "total variation" in r.message and "similar patches" in r.message
    assert gain(r, IDENTITY, NOISY, WAVES) > 2
    assert r.residual == pytest.approx(np.linalg.norm(r.x - NOISY))
    assert distance(pdlops.solve(IDENTITY, NOISY, r.reg, delta=r.delta).x, r.x) < 1e-3


def test_it_repeats_exactly_and_in_any_units(denoised):
    y = NOISY.copy()
    assert np.array_equal(pdlops.reconstruct(IDENTITY, y).x, denoised.x)
    assert np.array_equal(y, NOISY)
    small, large = (pdlops.reconstruct(k * IDENTITY, y / k).x * k**2 for k in (2.0**-20, 2.0**20))
    assert distance(small, large) < 1e-3


@pytest.mark.parametrize(
    "truth",
    [
        WAVES * np.exp(0.1j * np.arange(SIDE)),
        WAVES[:20, :20, None] * [1.0, 0.6, -0.3],
        waves((12, 12, 12)),
        np.sign(waves((300,))) * waves((300,)) ** 2,
        WAVES.astype(np.float32),
    ],
    ids=["complex", "colour", "volume", "signal", "single"],
)
def test_every_kind_of_unknown_gains(truth):
    Op = pylops.Identity(truth.shape, dtype=truth.dtype)
    y = noisy(Op, truth, 0.2).astype(truth.dtype)
    r = pdlops.reconstruct(Op, y)
    assert r.converged and (r.x.shape, r.x.dtype) == (truth.shape, truth.dtype)
    assert gain(r, Op, y, truth) > 1


@pytest.mark.filterwarnings("ignore:The residual is coloured")
def test_missing_traces_are_filled_within_bounds():
    valid = np.broadcast_to(np.random.default_rng(1).random(SIDE) < 0.6, WAVES.shape)
    y = np.where(valid, noisy(IDENTITY, WAVES, 0.02), np.nan)
    r = pdlops.reconstruct(IDENTITY, y, valid=valid, bounds=(-1, 1))
    assert r.converged and abs(r.x).max() <= 1
    assert gain(r, IDENTITY, y, WAVES, valid=valid) > 5


def test_spikes_get_the_l1_norm():
    truth = 1.0 * (np.random.default_rng(2).random((SIDE, SIDE)) < 0.012)
    Op = blur(truth.shape, 1.2)
    r = pdlops.reconstruct(Op, y := noisy(Op, truth, 0.004))
    assert r.converged and isinstance(r.reg, pdlops.L1) and gain(r, Op, y, truth) > 3


def test_layers_get_unequal_weights_of_the_axes():
    truth = np.tile(gaussian(np.random.default_rng(3), SIDE), (SIDE, 1))
    r = pdlops.reconstruct(IDENTITY, y := noisy(IDENTITY, truth, 0.3))
    assert "spacing=(0.0" in r.message and gain(r, IDENTITY, y, truth) > 5


def test_outliers_are_found_and_left_out():
    Op, is_hit = blur(WAVES.shape, 1.0), np.random.default_rng(4).random(WAVES.shape) < 0.02
    r = pdlops.reconstruct(Op, y := np.where(is_hit, 4.0, noisy(Op, WAVES, 0.03)))
    assert "l1 misfit" in r.message and not r.valid[is_hit].any() and r.valid.mean() > 0.96
    assert r.converged and gain(r, Op, y, WAVES, valid=~is_hit) > 0


@pytest.mark.parametrize("told", ["noise_std", "noise"])
def test_what_is_known_of_the_noise_is_used(told):
    white, other = gaussian(np.random.default_rng(5), (2, SIDE, SIDE))
    if told == "noise":
        error, known = (ndimage.gaussian_filter1d(0.4 * each, 0.8) for each in (white, other))
    else:
        known = np.where(np.indices(WAVES.shape).sum(axis=0) % 3, 0.5, 0.05)
        error = known * white
    r = pdlops.reconstruct(IDENTITY, WAVES + error, **{told: known})
    assert r.converged and gain(r, IDENTITY, WAVES + error, WAVES, **{told: known}) > 1
    assert r.residual == pytest.approx(np.linalg.norm(r.x - WAVES - error))


@pytest.mark.parametrize("y", [np.zeros((16, 16)), np.ones((16, 16))], ids=["zero", "constant"])
def test_data_without_a_picture_are_returned(y):
    r = pdlops.reconstruct(pylops.Identity(y.shape), y)
    assert r.converged and abs(r.x - y).max() < 1e-6


@pytest.mark.parametrize("cause", ["interrupt", "time"])
def test_an_early_end_returns_the_best_picture_so_far(cause, denoised, monkeypatch):
    calls, plain = itertools.count(), stages.patch_prior

    def ending(*arguments):
        if next(calls) == 2:  # the first stage and its twin are done
            if cause == "interrupt":
                raise KeyboardInterrupt
            monkeypatch.setattr(Clock, "elapsed", 1e4)
        return plain(*arguments)

    monkeypatch.setattr(stages, "patch_prior", ending)
    with pytest.warns(pdlops.ConvergenceWarning, match="best picture so far"):
        r = pdlops.reconstruct(IDENTITY, NOISY, max_time=1e3)
    assert r.status == "interrupted" if cause == "interrupt" else r.reason == "time"
    assert "stage 1 of" in r.message and gain(r, IDENTITY, NOISY, WAVES) > 1


def test_no_time_at_all_still_gives_a_result():
    with pytest.warns(pdlops.ConvergenceWarning, match="max_time"):
        r = pdlops.reconstruct(IDENTITY, NOISY, max_time=1e-6)
    assert r.reason == "time" and r.x.shape == WAVES.shape and np.isfinite(r.x).all()


def test_a_flat_image_is_refused_with_the_remedy():
    image = ndimage.gaussian_filter(gaussian(np.random.default_rng(6), (40, 48)), 2)
    with pytest.raises(ValueError, match=r"y has the shape \(40, 48\).*pylops.Identity"):
        pdlops.reconstruct(pylops.Identity(image.size), image)
    Op = pylops.Restriction(image.size, np.flatnonzero(np.random.default_rng(7).random(1920) < 0.6))
    with pytest.raises(ValueError, match="looks like an image of 40 x 48"):
        pdlops.reconstruct(Op, Op @ image.ravel())


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"bounds": 0}, TypeError, r"pass \(lo, hi\)"),
        ({"bounds": (1, 0)}, ValueError, "empty"),
        ({"max_time": -1}, ValueError, "max_time"),
        ({"noise_std": 1, "noise": NOISY}, ValueError, "pass one of them"),
        ({"y": np.nan * NOISY}, ValueError, "NaN"),
        ({"Op": {"a": IDENTITY}}, TypeError, "use solve"),
        ({"Op": pylops.Identity((5,) * 4), "y": np.ones((5,) * 4)}, ValueError, "a volume"),
    ],
)
def test_bad_input_is_refused(options, error, text):
    with pytest.raises(error, match=text):
        pdlops.reconstruct(**{"Op": IDENTITY, "y": NOISY, **options})
