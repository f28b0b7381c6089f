"""The public figures draw the numbers that they are given, on the axes that they are given."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxhear
from jaxhear import Audiogram, Ears, Gaussian, plots
from jaxhear.models.logpower import ProbabilisticFourier

EAR = Audiogram([500, 2000, 12000], [30, 50, 70])


@pytest.fixture
def ax():
    return Figure().subplots()


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    return sorted(set(corners[corners[:, 0] == x, 1]))


def test_an_audiogram_has_its_loss_downwards_in_a_95_percent_band(ax):
    fit = SimpleNamespace(audiogram=EAR, sd=np.array([1.0, 10.0, 1.0]))
    assert plots.plot_audiogram(fit, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[500, 30], [2000, 50], [12000, 70]])
    assert band_at(ax, 2000) == pytest.approx([30.4, 69.6])
    assert ax.yaxis_inverted() and ax.get_xscale() == "log" and ax.get_xlim()[1] > 12000


def test_audiograms_on_a_shared_scale_all_fit_on_it():
    left, right = Figure().subplots(1, 2, sharey=True)
    plots.plot_audiogram(EAR, sd=40.0, ax=left)
    plots.plot_audiogram(EAR, ax=right)
    bottom, top = left.get_ylim()
    assert bottom > 70 + 1.96 * 40 and top < 30 - 1.96 * 40


def test_ears_have_a_clinics_colours_and_an_unmeasured_one_is_left_out(ax):
    plots.plot_audiogram(Ears(None, EAR), ax=ax)
    assert [(x.get_label(), x.get_color()) for x in ax.lines] == [("right", "tab:red")]
    assert not ax.collections


def test_a_fit_shows_its_best_loss_so_far_and_ends_where_it_stopped(ax):
    plots.plot_fit(SimpleNamespace(losses=np.array([9, 1e6, 4, 5, 3, np.nan])), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [9, 9, 4, 4, 3])
    assert ax.get_ylim()[1] < 10


def test_a_forecast_follows_its_past(ax):
    coming = Gaussian(np.array([1.0, 2.0]), np.array([1.0, 4.0]))
    plots.plot_forecast(SimpleNamespace(observation=coming), [5.0, 6.0, 7.0], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[3, 1], [4, 2]])
    assert band_at(ax, 4) == pytest.approx([2 - 3.92, 2 + 3.92])


def test_a_spectrum_is_in_decibels_by_seconds_and_kilohertz(ax):
    fourier = ProbabilisticFourier(8000, frame=0.01, frequencies=[2000.0, 1000.0])
    powers = np.array([[1.0, 10.0], [100.0, 1000.0], [1.0, 1.0]])
    plots.plot_spectrum(Gaussian(np.log(powers), 1.0), fourier, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), [[10, 30, 0], [0, 20, 0]], atol=1e-6)
    assert ax.get_ylim() == (0.5, 2.5) and ax.get_xlim() == pytest.approx((0, 0.03), abs=1e-3)


def test_without_axes_pyplots_current_ones_are_used():
    pyplot.switch_backend("agg")
    assert plots.plot_belief(Gaussian(np.zeros((3, 1)), 1.0)) is pyplot.gca()
    pyplot.close()


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plots.plot_audiogram, ("N3",), "Pass an Audiogram"),
        (plots.plot_audiogram, (EAR, [1, 2]), "needs 3 values"),
        (plots.plot_audiogram, (Audiogram([[500, 600]] * 2, [[1, 2]] * 2),), "choose one curve"),
        (plots.plot_fit, (EAR,), "no `losses`"),
        (plots.plot_belief, (np.zeros(3),), "no `variance`"),
        (plots.plot_forecast, ([1.0, 2.0],), "no `variance`"),
        (plots.plot_spectrum, (Gaussian(np.zeros(3), 1.0),), "by frame and bin"),
    ],
)
def test_the_wrong_thing_is_named(ax, plot, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot(*arguments, ax=ax)


@pytest.mark.slow
def test_matplotlib_is_imported_only_for_plots():
    assert jaxhear.plots is plots
    script = "import sys, jaxhear; jaxhear.fit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
