"""What the curve plots put on their axes."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import pdlops
from pdlops import plot
from pdlops.plot.curves import best_index

K = np.random.default_rng(0).standard_normal((6, 9))
Y = K[:, 2] * 3


@pytest.fixture
def ax():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_result_shows_its_residuals_and_delta(ax):
    result = pdlops.condat_vu(K, Y, pdlops.L1(), delta=0.25, niter=30)
    assert plot.convergence(result, ax=ax) is ax
    last, averaged, level = ax.lines
    np.testing.assert_array_equal(last.get_xydata(), np.c_[1:31, result.history["residual"]])
    np.testing.assert_array_equal(averaged.get_ydata(), result.history["residual_avg"])
    assert level.get_ydata()[0] == 0.25
    assert legend(ax) == ["last iterate", "averaged iterate", r"$\delta$ = 0.25"]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert "Step" in ax.get_xlabel() and "Residual" in ax.get_ylabel()


def test_a_history_is_drawn_at_its_own_steps(ax):
    result = pdlops.solve(K, Y, pdlops.L1() + pdlops.TV(9), delta=0.25)
    lines = {line.get_label(): line for line in plot.convergence(result.history, ax=ax).lines}
    np.testing.assert_array_equal(lines["gap"].get_xdata(), result.history["checked_at"])
    assert len(lines["residual"].get_xdata()) == result.niter
    plot.convergence({"step": [5, 50], "D_R": [2.0, 1.0]}, label="run", ax=ax)
    assert list(ax.lines[-1].get_xdata()) == [5, 50] and legend(ax)[-1] == "run, D_R"


@pytest.mark.parametrize(
    ("curve", "index"),
    [
        ([0, 5, 9, 4, 2, 3], 4),
        ([0, 1, 0.9, 9, 2, 3], 4),
        ([5, 2, 3, 20, 19], 1),
        ([4, 3, 2], 2),
        ([np.nan, np.inf, 3, 1, 2], 3),
        ([5.0, 2.0, 1.0, 1.0 + 1e-15, 1.0 - 1e-15, 1.0], 2),
    ],
)
def test_the_minimum_is_the_one_after_the_peak(ax, curve, index):
    assert best_index(curve) == index
    line, dot = plot.convergence(curve, mark_minimum=True, ax=ax).lines
    assert dot.get_xydata().tolist() == [[index + 1, curve[index]]]
    assert dot.get_color() == line.get_color()


def test_curves_differ_in_look_unless_told_otherwise(ax):
    for _ in range(9):
        plot.convergence([3.0, 2.0], ylabel="Gap", ax=ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 9
    line = plot.convergence([3.0, 2.0], c="red", ls=":", ax=ax).lines[-1]
    assert (line.get_color(), line.get_linestyle(), ax.get_ylabel()) == ("red", ":", "Gap")


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
@pytest.mark.parametrize("curve", [[], [0.0, 0.0], [0.0, 1.0, -1e-17]])
def test_nothing_to_draw_is_no_error(ax, curve):
    plot.convergence(curve, mark_minimum=True, ax=ax).figure.savefig(io.BytesIO(), format="raw")
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == np.sum(np.array(curve) > 0)


def test_reconstruction(ax):
    result, truth = pdlops.solve(K, Y, pdlops.L1()), 3 * np.eye(9)[2]
    assert plot.reconstruction(result, truth, ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[2, 3]]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.x)
    assert legend(ax) == ["truth", "reconstruction"]
    line = plot.reconstruction([3 + 4j, 1j], ax=ax).lines[-1]
    assert list(line.get_ydata()) == [5, 1] and line.get_linestyle() == "-"
    assert ax.get_ylabel() == "Magnitude"


def test_bad_shapes_draw_nothing(ax):
    with pytest.raises(ValueError, match="one value for each step"):
        plot.convergence([1.0, 2.0], steps=[1], ax=ax)
    with pytest.raises(ValueError, match="imshow"):
        plot.reconstruction(np.ones((3, 3)), ax=ax)
    with pytest.raises(ValueError, match="one length"):
        plot.reconstruction([1, 2], [1, 2, 3], ax=ax)
    assert not ax.lines
