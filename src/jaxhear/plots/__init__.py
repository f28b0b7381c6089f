"""Figures. Each public function draws on the axes that it is given, and returns them."""

from jaxhear.plots.audiograms import plot_audiogram
from jaxhear.plots.graphs import plot_graph
from jaxhear.plots.logpower import plot_spectrum
from jaxhear.plots.series import plot_belief, plot_fit, plot_forecast

__all__ = [
    "plot_audiogram",
    "plot_belief",
    "plot_fit",
    "plot_forecast",
    "plot_graph",
    "plot_spectrum",
]
