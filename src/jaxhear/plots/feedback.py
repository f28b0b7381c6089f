"""The progress of a feedback canceller."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxhear.plots.figures import new_figure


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
