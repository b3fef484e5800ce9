"""What the figures of one result and of a path show."""

import io

import numpy as np
import pylops
import pytest
from matplotlib import pyplot

import pdlops
from pdlops import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def denoised(shape, is_complex=False):
    rng = np.random.default_rng(0)
    truth = rng.random(shape) * (np.exp(1j * rng.random(shape)) if is_complex else 1)
    y = truth + 0.01 * rng.standard_normal(shape)
    Op = pylops.Identity(shape, dtype=truth.dtype)
    return pdlops.solve(Op, y, pdlops.SquaredL2(), noise_std=0.01, tol=1e-3), y, truth


def pictures(figure):
    return {ax.get_title(): ax.images[0].get_array() for ax in figure.axes if ax.images}


def test_an_image_stands_beside_its_data_truth_and_error():
    r, y, truth = denoised((6, 9))
    figure = plot.result(r, y=y.ravel(), truth=truth.ravel())
    error = 100 * np.linalg.norm(r.x - truth) / np.linalg.norm(truth)
    expected = {"Data": y, "Result": r.x, "Truth": truth}
    expected[f"Error, {error:.3g} % in all"] = abs(r.x - truth)
    np.testing.assert_equal(pictures(figure), expected)
    assert figure.axes[1].images[0].get_clim() == figure.axes[2].images[0].get_clim()
    residual, certificate = figure.axes[-2:]
    np.testing.assert_array_equal(residual.lines[0].get_ydata(), r.history["residual"])
    assert [line.get_label() for line in certificate.lines] == [
        "infeasibility",
        "gap",
        "optimality",
    ]
    figure.savefig(io.BytesIO(), format="raw", dpi=30)


def test_a_complex_volume_shows_its_middle_slices():
    r, _, _ = denoised((4, 5, 6), is_complex=True)
    expected = {
        "Result, [2, :, :] magnitude": abs(r.x[2]),
        "Result, [:, 2, :] magnitude": abs(r.x[:, 2]),
        "Result, [:, :, 3] magnitude": abs(r.x[..., 3]),
        "Result, [2, :, :] phase": np.angle(r.x[2]) * (abs(r.x[2]) > 0.05 * abs(r.x[2]).max()),
    }
    np.testing.assert_equal(pictures(plot.result(r)), expected)


@pytest.mark.parametrize("axis", [0, 2])
def test_three_channels_are_a_colour_image(axis):
    r, _, truth = denoised((5, 6, 3) if axis else (3, 5, 6))
    *_, true, error = pictures(plot.result(r, truth=truth)).values()
    np.testing.assert_allclose(true, np.moveaxis(truth, axis, -1))
    np.testing.assert_allclose(error, np.linalg.norm(r.x - truth, axis=axis))


def test_a_complex_signal_shows_both_parts():
    r, y, truth = denoised((20,), is_complex=True)
    _, real, imaginary, *_ = plot.result(r, y, truth).axes
    np.testing.assert_array_equal(real.lines[-1].get_ydata(), r.x.real)
    np.testing.assert_array_equal(imaginary.lines[0].get_ydata(), truth.imag)


def test_several_unknowns_and_missing_samples():
    y = np.ma.masked_greater(np.arange(20.0).reshape(4, 5), 17)
    Op = dict.fromkeys(("smooth", "sparse"), pylops.Identity(y.shape))
    reg = {"smooth": pdlops.SquaredL2(), "sparse": pdlops.L1()}
    r = pdlops.condat_vu(Op, y, reg, niter=5)
    shown = pictures(plot.result(r, y=y, truth={"sparse": np.ones(20)}))
    np.testing.assert_array_equal(shown["Data"].mask, y.mask)
    np.testing.assert_equal({name: shown[name] for name in Op}, r.parts)
    with pytest.raises(ValueError, match="the unknowns"):
        plot.result(r, truth={"other": y})


def test_bad_input_opens_no_figure():
    r, y, truth = denoised((6, 9))
    with pytest.raises(TypeError, match="not its x"):
        plot.result(r.x)
    with pytest.raises(ValueError, match="fitted to 54"):
        plot.result(r, y=y[1:])
    with pytest.raises(ValueError, match="pass the true x"):
        plot.result(r, truth=truth.T)
    with pytest.raises(TypeError, match="list of them"):
        plot.path([])
    assert not pyplot.get_fignums()


def test_a_path_shows_the_regularizer_and_any_risk():
    y = np.repeat([0.0, 2, 1], 60) + 0.1 * np.random.default_rng(0).standard_normal(180)
    problem = pylops.Identity(180), y, pdlops.TV(180)
    results = pdlops.path(*problem, deltas=[2.0, 1.0, 1.5], tol=1e-3)
    (curve,) = plot.path(results).axes
    expected = sorted((np.linalg.norm(r.x - y), abs(np.diff(r.x)).sum()) for r in results)
    np.testing.assert_allclose(curve.lines[0].get_xydata(), expected)

    tuned = pdlops.solve(*problem, delta="tuned", tol=1e-3)
    risk, chosen = plot.path([*results, tuned]).axes[1].lines
    assert chosen.get_xdata()[0] == tuned.delta
    assert min(risk.get_ydata()) == pytest.approx(0.1**2, rel=0.25)


@pytest.mark.parametrize(
    "reg",
    [
        pdlops.TV((4, 6)) + pdlops.Box(0),
        pdlops.TGV((4, 6)),
        2 * pdlops.Nuclear((4, 6)),
        pdlops.SquaredGradient((4, 6)).around(1.0),
    ],
)
def test_a_flat_x_is_shown_in_the_shape_of_its_regularizer(reg):
    y = np.arange(24.0)
    r = pdlops.condat_vu(np.eye(24), y, reg, delta=1.0, niter=3)
    assert r.x.shape == (24,)
    for truth in (None, y):
        shown = pictures(plot.result(r, y=y, truth=truth))
        np.testing.assert_array_equal(shown["Result"], r.x.reshape(4, 6))
        assert shown["Data"].shape == (4, 6)


class Explosive(pdlops.Functional):
    def prox(self, x, tau):
        return 1e20 * (x + 1)


ENDINGS = {
    "max_iterations": lambda Op, y: pdlops.solve(Op, y, pdlops.L1(), delta=0.1, max_time=1e-9),
    "no steps": lambda Op, y: pdlops.condat_vu(Op, y, pdlops.L1(), niter=0),
    "converged": lambda Op, y: pdlops.solve(Op, 0 * y, pdlops.L1()),
    "infeasible": lambda Op, y: pdlops.solve(Op, y, pdlops.Box(-2, -1), delta=0.1),
    "diverged": lambda Op, y: pdlops.condat_vu(Op, y, Explosive(), check_adjoint=False),
}


@pytest.mark.filterwarnings("ignore::pdlops.ConvergenceWarning", "ignore:reg holds Explosive")
@pytest.mark.parametrize("shape", [(12,), (3, 4)])
@pytest.mark.parametrize("ending", ENDINGS)
def test_every_ending_can_be_drawn(ending, shape):
    y = np.arange(12.0).reshape(shape)
    with np.errstate(all="ignore"):
        r = ENDINGS[ending](pylops.Identity(shape), y)
    assert r.status == ending or not r.niter
    with np.errstate(over="raise"):
        plot.result(r, y=y, truth=y).savefig(io.BytesIO(), format="raw", dpi=10)


def test_a_bootstrap_adds_a_band_to_a_signal_and_a_map_to_an_image():
    rng = np.random.default_rng(0)
    Op = {"image": pylops.Identity((3, 4)), "line": rng.standard_normal((12, 5))}
    reg = {"image": pdlops.SquaredL2(), "line": pdlops.SquaredL2() + pdlops.Box(0)}
    b = pdlops.bootstrap(Op, rng.standard_normal(12), reg, samples=3, noise_std=0.1)
    figure = plot.result(b)
    np.testing.assert_array_equal(pictures(figure)["Standard deviation"], b.std[:12].reshape(3, 4))
    (ax,) = (ax for ax in figure.axes if ax.get_title() == "line")
    corners = ax.collections[0].get_paths()[0].vertices
    assert set(corners[:, 1]) == {value for end in b.interval(0.95) for value in end[12:]}
