"""The listening page's ceiling, for sound that cannot be looked at before it is played."""

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from jaxhear.dsp.levels import power_at

_METER_SECONDS = 0.125
_PEAKS_ABOVE_CEILING_DB = 15.0
_HEADROOM_DB = 1.0
_SMOOTHING_SECONDS, _RELEASE_SECONDS = 0.01, 0.15


class Ceiling:
    """Turns both ears down together, with no delay, and leaves quieter sound exactly as it is.

    The peaks are limited first. Then the power x² is divided by its own running mean P, wherever
    that is above a threshold T. With a time constant τ, x²/P = 1 + τ d(ln P)/dt. So any stretch of
    D seconds has an energy of at most T (D + τ ln(peak² / T)), and T is set for that to be allowed.

    Args:
        sample_rate: In Hz.
        ceiling: The level in dB SPL that no 125 ms pass. An RMS of 1 is 100 dB, in and out.
        full_scale: The level in dB SPL of the largest sample that the headphones take.
    """

    def __init__(self, sample_rate: int, ceiling: float, full_scale: float) -> None:
        self._peak = power_at(min(ceiling + _PEAKS_ABOVE_CEILING_DB, full_scale - _HEADROOM_DB))
        overshoot = np.log(2 * power_at(ceiling + _PEAKS_ABOVE_CEILING_DB) / power_at(ceiling))
        self._threshold = power_at(ceiling) / (1 + overshoot * _SMOOTHING_SECONDS / _METER_SECONDS)
        self._kept = np.exp(-1 / (_SMOOTHING_SECONDS * sample_rate))
        self._mean = np.zeros(1)
        self._peak_hold, self._mean_hold = _Hold(sample_rate), _Hold(sample_rate)

    def __call__(
        self, sound: Float[np.ndarray, "samples ears"]
    ) -> Float[np.ndarray, "samples ears"]:
        power = np.square(sound).max(axis=1)
        for_peaks = self._peak_hold(power / self._peak)
        mean, self._mean = lfilter(
            [1 - self._kept], [1, -self._kept], power / for_peaks, zi=self._mean
        )
        return sound / np.sqrt(for_peaks * self._mean_hold(mean / self._threshold))[:, None]


class _Hold:
    """Follows a ratio upwards at once, and downwards slowly, as far as 1."""

    def __init__(self, sample_rate: int) -> None:
        self._release, self._last = 1 / (_RELEASE_SECONDS * sample_rate), 0.0

    def __call__(self, ratio: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
        fallen = self._release * np.arange(1, len(ratio) + 1)
        highest = np.maximum.accumulate(np.log(np.maximum(ratio, 1)) + fallen)
        held = np.maximum(highest, self._last) - fallen
        self._last = held[-1]
        return np.exp(held)
