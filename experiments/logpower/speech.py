"""Section 5.1 of van Erp et al.: the log-power spectrum of five seconds of speech."""

import numpy as np

from experiments.common import data_file, keep_figure, print_table, recording
from jaxhear import Gaussian
from jaxhear.models.logpower import LogPowerTracker, ProbabilisticFourier
from jaxhear.plots.logpower import tracking_figure


def main() -> None:
    fourier, tracker = ProbabilisticFourier.paper(), LogPowerTracker.paper()
    frames = fourier(recording("logpower/woman")[15999:95999])
    tracked = tracker.smooth(frames, structure="mean-field")
    times = fourier.times(len(tracked.mean))
    figure = tracking_figure(times, fourier.frequencies, frames.mean, Gaussian(*tracked[:2]))
    keep_figure("logpower_speech", figure)

    stored = data_file("logpower/woman_logpower_inferred.csv")
    authors = np.loadtxt(stored, delimiter=",", skiprows=1)[:, 1:]
    gap, rows = np.abs(tracked.mean - authors), []
    for margin in (0, 10, 20):
        above = authors > np.log(frames.variance * 10 ** (margin / 10))
        rows.append([margin, above.mean(), np.median(gap[above])])
    print_table(["dB above the authors' noise", "share of bins", "median gap (nats)"], rows, 3)


if __name__ == "__main__":
    main()
