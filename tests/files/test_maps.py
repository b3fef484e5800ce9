from types import SimpleNamespace

import numpy as np
from file_twins import ramp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pdlops import hsi, plot


def test_false_colour_takes_good_bands_and_greys_out_no_data():
    values = np.random.default_rng(0).random((9, 8, 5))
    values[0, 0] = -9999
    cube = hsi.Cube(values, wavelengths=[0.55, 0.65, 0.8, 0.85, 2], good_bands=[1, 1, 1, 0, 1])
    ax = Figure().add_subplot()
    assert plot.false_colour(cube, ax=ax) is ax
    picture = np.asarray(ax.images[0].get_array())
    assert_allclose(picture[0, 0], 0.8)
    for channel, band in enumerate([1, 2, 0]):
        assert np.corrcoef(picture[1:, :, channel].flat, values[1:, :, band].flat)[0, 1] > 0.99


def test_the_overview_keeps_the_most_abundant_of_many_classes():
    names = [f"c{i}" for i in range(30)]
    result = SimpleNamespace(abundances=ramp((4, 5, 30)), names=names, residual_map=ramp((4, 5)))
    figure = plot.unmixing_overview(ramp(), result)
    titles = [ax.get_title() for ax in figure.axes if ax.images]
    assert titles == ["False colour", *names[8:], "Residual"]
    assert "22 most abundant of 30" in figure.get_suptitle()
