"""A time series with its smoothed signal, its forecast and the evidence for each order."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.tvar.series import SeriesReport
from jaxhear.plots.figures import new_figure

_SHOWN = 300


def draw_belief(
    axes: Axes, times: ArrayLike, belief: Gaussian, label: str, color: str, sds: float = 1.96
) -> None:
    """The mean as a line, in a band of `sds` standard deviations."""
    mean, reach = np.asarray(belief.mean), sds * np.sqrt(belief.variance)
    axes.plot(times, mean, color=color, linewidth=1.2, label=label)
    axes.fill_between(times, mean - reach, mean + reach, color=color, alpha=0.25, linewidth=0)


def series_figure(name: str, values: Float[np.ndarray, " time"], report: SeriesReport) -> Figure:
    """The end of the series and its forecast with 95% bands, beside each order's free energy."""
    figure, (left, right) = new_figure(1, 2, size=(11, 4), width_ratios=[3, 1])
    steps = np.size(report.forecast.mean)
    past = np.arange(len(values))[-max(_SHOWN, 2 * steps) :]
    left.plot(past, values[past], ".", color="0.35", markersize=3, label="observed")
    signal = jax.tree.map(lambda part: part[past], report.signal)
    draw_belief(left, past, signal, "signal, 95%", "C0")
    if steps:
        draw_belief(left, len(values) + np.arange(steps), report.forecast, "forecast, 95%", "C1")
    left.set(xlabel="sample", title=f"AR({report.order}) in noise")
    left.set_ylabel(name, parse_math=False)
    left.legend(ncols=3, loc="upper left")
    left.margins(y=0.15)

    excess = np.array(list(report.free_energy.values())) - report.free_energy[report.order]
    right.plot(list(report.free_energy), excess, "o-")
    right.set_yscale("symlog", linthresh=10)
    right.set(xlabel="order", ylabel="free energy above the best (nats)", ylim=(-0.5, None))
    right.xaxis.get_major_locator().set_params(integer=True)
    return figure
