"""Tracking a recording of any length in constant memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxhear.core.driver import run
from jaxhear.dsp.framing import stretches
from jaxhear.models.logpower.fourier import Coefficients, ProbabilisticFourier
from jaxhear.models.logpower.tracker import LogPower, LogPowerTracker

_LEAST_MARGIN = 64
_MARGINS_IN_A_WINDOW = 16


def track_in_parts(
    fourier: ProbabilisticFourier,
    tracker: LogPowerTracker,
    chunks: Iterable[np.ndarray],
    smoother: dict[str, Any] | None,
) -> Iterator[tuple[Coefficients, LogPower]]:
    """Consecutive frames and their log-power, by `smooth(**smoother)` or with None by the filter.

    The smoother works on overlapping windows and drops their margins. Those span many times the
    frames over which the random walk drifts by one unit of log-power, so the seams do not show.
    """
    drift = float(np.min(tracker.dynamics.transition().variance))
    margin = 0 if smoother is None else max(_LEAST_MARGIN, math.ceil(16 / math.sqrt(drift)))
    window, hop = _MARGINS_IN_A_WINDOW * max(margin, _LEAST_MARGIN), fourier.hop_size
    # One sample short of a further frame, so that whatever follows a window fills a frame too.
    size, state = window * hop + fourier.frame_size - 1, tracker.init()
    for index, (audio, last) in enumerate(stretches(chunks, size, (window - 2 * margin) * hop)):
        frames = fourier(audio)
        if smoother is None:
            state, tracked = run(tracker, frames, state=state)
        else:
            smoothed = tracker.smooth(frames, **smoother)
            tracked = LogPower(smoothed.mean, smoothed.variance, smoothed.frame_energy)
        kept = slice(margin if index else 0, None if last else window - margin)
        yield jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], (frames, tracked))
