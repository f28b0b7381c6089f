"""A tracked log-power spectrum beside the plain one."""

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from matplotlib.figure import Figure

from jaxhear.dsp.levels import DB_PER_NEPER
from jaxhear.inference.gaussian import Gaussian
from jaxhear.plots.figures import new_figure


def tracking_figure(
    times: Float[ArrayLike, " time"],
    frequencies: Float[ArrayLike, " bins"],
    coefficients: Complex[ArrayLike, "time bins"],
    tracked: Gaussian,
) -> Figure:
    """The plain and tracked spectra, the uncertainty, and the strongest bin with its band."""
    seconds, kilohertz = np.asarray(times), np.asarray(frequencies) / 1000
    mean = DB_PER_NEPER * np.asarray(tracked.mean)
    deviation = DB_PER_NEPER * np.sqrt(np.asarray(tracked.variance))
    plain = 20 * np.log10(np.maximum(np.abs(np.asarray(coefficients)), 1e-15))
    levels = {"vmin": max(mean.min(), mean.max() - 100) - 1, "vmax": mean.max() + 1}

    figure, axes = new_figure(2, 2, size=(12.0, 7.0), sharex=True)
    for panel, title, values, style in (
        (axes[0, 0], "Plain log-power", plain, {"cmap": "magma", **levels}),
        (axes[0, 1], "Tracked log-power", mean, {"cmap": "magma", **levels}),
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
