"""Curves over time: a belief, a forecast, a series, and the course of a fit or of a canceller."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.tvar.series import SeriesReport
from jaxhear.plots.figures import SDS_FOR_95_PERCENT, curve, draw_band, given_or_current, new_figure

_SHOWN = 300


def plot_belief(belief: Any, times: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a mean against time, in its 95 % band.

    Args:
        belief: Anything with a `mean` and a `variance` for each step, such as a `Gaussian` or the
            outputs of most filters.
        times: Of the steps. The default counts them from 0.
        ax: Where to draw. The default is pyplot's current axes.
        **style: For the line, such as `label` and `color`.

    Returns:
        The axes.
    """
    if not hasattr(belief, "variance"):
        raise TypeError(f"A {type(belief).__name__} has no `variance`: pass a Gaussian.")
    mean = curve("mean", belief.mean)
    sd = np.sqrt(curve("variance", np.broadcast_to(belief.variance, np.shape(belief.mean))))
    times = np.arange(len(mean)) if times is None else curve("times", times, len(mean))
    ax = given_or_current(ax)
    draw_band(ax, times, mean, SDS_FOR_95_PERCENT * sd, **style)
    return ax


def plot_forecast(forecast: Any, past: Any = (), *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a forecast in its 95 % band, after the samples from which it was made.

    Args:
        forecast: What `TVAR.forecast` returns, of which the `observation` is drawn. Or any
            `Gaussian` with a value for each coming step, such as its `signal`.
        past: The samples before it. The forecast starts at step `len(past)`.
        ax: Where to draw. The default is pyplot's current axes.
        **style: For the forecast's line, such as `label` and `color`.

    Returns:
        The axes.
    """
    belief, past = getattr(forecast, "observation", forecast), curve("past", past)
    times = len(past) + np.arange(np.size(getattr(belief, "mean", ())))
    ax = plot_belief(belief, times, ax=ax, **{"label": "forecast, 95 % band"} | style)
    if len(past):
        ax.plot(past, ".", color="0.35", markersize=3, label="observed")
    ax.set_xlabel("Step")
    ax.legend()
    return ax


def plot_fit(fit: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the lowest loss so far against the step, with a dot for each step's own loss.

    A line search may try points that are far worse than the start. Those get no dot.

    Args:
        fit: The result of `fit`, `fit_hearing` or `fit_audiogram`, or its `losses`. A batch of
            fits gives a line for each.
        ax: Where to draw. The default is pyplot's current axes.
        **style: For the line, such as `label` and `color`.

    Returns:
        The axes.
    """
    losses = getattr(fit, "losses", fit)
    if not isinstance(losses, list | tuple) and not np.ndim(losses):
        raise TypeError(f"A {type(fit).__name__} has no `losses`: pass the result of a fit.")
    ax, losses = given_or_current(ax), np.asarray(losses, float)
    steps = np.arange(1, losses.shape[-1] + 1)
    for course in losses.reshape(-1, len(steps)):
        taken = steps <= np.max(steps, where=~np.isnan(course), initial=0)
        (line,) = ax.plot(steps[taken], np.fmin.accumulate(course[taken]), **style)
        shown = course <= course[0]
        ax.plot(steps[shown], course[shown], ".", color=line.get_color(), alpha=0.4)
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    ax.set(xlabel="Step", ylabel="Loss")
    return ax


def draw_belief(
    axes: Axes,
    times: ArrayLike,
    belief: Gaussian,
    label: str,
    color: str,
    sds: float = SDS_FOR_95_PERCENT,
) -> None:
    """The mean as a line, in a band of `sds` standard deviations."""
    mean, reach = np.asarray(belief.mean), sds * np.sqrt(belief.variance)
    draw_band(axes, times, mean, reach, color=color, linewidth=1.2, label=label)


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


def trial_figure(
    times: Float[np.ndarray, " readings"],
    added_stable_gain: Float[np.ndarray, " readings"],
    misadjustment: Float[np.ndarray, " readings"],
    path: Float[np.ndarray, " true_taps"],
    estimate: Float[np.ndarray, " taps"],
    sample_rate: int,
) -> Figure:
    """Both measures against time, and the last path beside what the estimate leaves of it."""
    figure, (gain, error, response) = new_figure(1, 3)
    gain.plot(times, added_stable_gain)
    gain.set(xlabel="Time (s)", ylabel="Added stable gain (dB)")
    error.plot(times, misadjustment)
    error.set(xlabel="Time (s)", ylabel="Misadjustment (dB)")

    size = 8 * max(len(path), len(estimate))
    true, found = np.fft.rfft(path, size), np.fft.rfft(estimate, size)
    kilohertz = np.fft.rfftfreq(size, 1000 / sample_rate)
    for label, spectrum in (("Path", true), ("Left by the canceller", true - found)):
        response.plot(kilohertz, 20 * np.log10(np.maximum(np.abs(spectrum), 1e-5)), label=label)
    response.set(xlabel="Frequency (kHz)", ylabel="Gain at the end (dB)")
    response.legend()
    return figure
