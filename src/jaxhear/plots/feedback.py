"""The progress of a feedback canceller."""

import numpy as np
from matplotlib.figure import Figure

from jaxhear.metrics.feedback import added_stable_gain, misadjustment
from jaxhear.plots.figures import new_figure
from jaxhear.scenes.trial import Trial


def plot_trial(trial: Trial, sample_rate: int, latency: int) -> Figure:
    """Both measures against time, and the last path beside what the estimate leaves of it."""
    figure, (gain, error, response) = new_figure(1, 3)
    gain.plot(trial.times, added_stable_gain(trial.paths, trial.estimates, latency=latency))
    gain.set(xlabel="Time (s)", ylabel="Added stable gain (dB)")
    error.plot(trial.times, misadjustment(trial.paths, trial.estimates))
    error.set(xlabel="Time (s)", ylabel="Misadjustment (dB)")

    size = 8 * max(trial.paths.shape[1], trial.estimates.shape[1])
    path, estimate = np.fft.rfft(trial.paths[-1], size), np.fft.rfft(trial.estimates[-1], size)
    kilohertz = np.fft.rfftfreq(size, 1000 / sample_rate)
    for label, spectrum in (("Path", path), ("Left by the canceller", path - estimate)):
        response.plot(kilohertz, 20 * np.log10(np.maximum(np.abs(spectrum), 1e-5)), label=label)
    response.set(xlabel="Frequency (kHz)", ylabel="Gain at the end (dB)")
    response.legend()
    return figure
