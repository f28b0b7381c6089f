"""A tracked log-power spectrum beside the plain one."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhear.dsp.levels import DB_PER_NEPER
from jaxhear.plots.figures import curve, given_or_current, new_figure

_RANGE_DB = 100


def plot_spectrum(
    tracked: Any,
    fourier: Any = None,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw a tracked log-power spectrum in dB, against time and frequency.

    Args:
        tracked: What a `LogPowerTracker` outputs or its `smooth` returns: a `mean` of the natural
            logarithm of the power, by frame and bin.
        fourier: The `ProbabilisticFourier` that made the frames, or a pair of their times in
            seconds and their frequencies in Hz. Without it, the axes count frames and bins.
        ax: Where to draw. The default is pyplot's current axes.
        colorbar: Whether to add a scale beside them.
        **style: For `pcolormesh`, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The axes.
    """
    if not hasattr(tracked, "variance") or np.iscomplexobj(tracked.mean):
        raise TypeError(f"Pass the output of a LogPowerTracker, not a {type(tracked).__name__}.")
    levels = DB_PER_NEPER * np.asarray(tracked.mean)
    if levels.ndim != 2:
        raise ValueError(f"Pass one spectrum, by frame and bin, not the shape {levels.shape}.")
    frames, bins = levels.shape
    if hasattr(fourier, "times"):
        fourier = fourier.times(frames), fourier.frequencies
    if fourier is None:
        x, y, labels = np.arange(frames), np.arange(bins), ("Frame", "Bin")
    else:
        x, y = curve("times", fourier[0], frames), curve("frequencies", fourier[1], bins) / 1000
        labels = "Time (s)", "Frequency (kHz)"
    ax, order = given_or_current(ax), np.argsort(y)
    style = _colours(levels) | {"rasterized": True} | style
    mesh = ax.pcolormesh(x, y[order], levels.T[order], **style)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="Power (dB)")
    return ax


def _colours(levels: Float[np.ndarray, "time bins"]) -> dict[str, Any]:
    low, high = np.nanmin(levels), np.nanmax(levels)
    return {"cmap": "magma", "vmin": max(low, high - _RANGE_DB) - 1, "vmax": high + 1}


def tracking_figure(
    frequencies: Float[ArrayLike, " bins"],
    times: Float[ArrayLike, " time"],
    coefficients: Complex[ArrayLike, "time bins"],
    log_power: Float[ArrayLike, "time bins"],
    variance: Float[ArrayLike, "time bins"],
) -> Figure:
    """The plain and tracked spectra, the uncertainty, and the strongest bin with its band."""
    seconds, kilohertz = np.asarray(times), np.asarray(frequencies) / 1000
    mean = DB_PER_NEPER * np.asarray(log_power)
    deviation = DB_PER_NEPER * np.sqrt(variance)
    plain = 20 * np.log10(np.maximum(np.abs(np.asarray(coefficients)), 1e-15))

    figure, axes = new_figure(2, 2, size=(12.0, 7.0), sharex=True)
    for panel, title, values, style in (
        (axes[0, 0], "Plain log-power", plain, _colours(mean)),
        (axes[0, 1], "Tracked log-power", mean, _colours(mean)),
        (axes[1, 1], "Its standard deviation", deviation, {"vmin": 0}),
    ):
        mesh = panel.pcolormesh(seconds, kilohertz, values.T, rasterized=True, **style)
        figure.colorbar(mesh, ax=panel, label="dB")
        panel.set(title=title, ylabel="Frequency (kHz)")

    strongest, panel = np.argmax(np.quantile(mean, 0.75, axis=0)), axes[1, 0]
    centre, width = mean[:, strongest], 2 * deviation[:, strongest]
    panel.plot(seconds, plain[:, strongest], ".", color="0.4", markersize=2, label="plain")
    panel.plot(seconds, centre, linewidth=0.8, label="tracked")
    panel.fill_between(seconds, centre - width, centre + width, alpha=0.3, label="±2 sd")
    panel.set(title=f"The bin at {1000 * kilohertz[strongest]:.0f} Hz", ylabel="dB")
    panel.legend(loc="lower right", ncols=3)
    for panel in axes[1]:
        panel.set_xlabel("Time (s)")
    return figure
