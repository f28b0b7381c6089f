"""The long-term spectrum of speech, to which prescriptions and adjustments refer."""

import numpy as np
from jaxtyping import Float

from jaxhear.models.hlc.bands import band_shares

__all__ = ["speech_levels"]

# Byrne et al. (1994): third-octave levels from 63 Hz to 16 kHz of speech at 70 dB SPL.
_THIRD_OCTAVE_LEVELS = (
    38.6, 43.5, 54.4, 57.7, 56.8, 60.2, 60.3, 59.0, 62.1, 62.1, 60.5, 56.8, 53.7,
    53.0, 52.0, 48.7, 48.1, 46.8, 45.6, 44.5, 44.3, 43.7, 43.4, 41.3, 40.7,
)  # fmt: skip
_OVERALL_LEVEL = 70.0
_SLICES = 8


def speech_levels(level: float = 65.0) -> Float[np.ndarray, " bands"]:
    """The long-term level of average speech in each of the compensator's bands.

    Args:
        level: The overall level of the speech in dB SPL.

    Returns:
        A level in dB SPL for each of `BAND_CENTRES`.
    """
    powers = np.repeat(10 ** (np.array(_THIRD_OCTAVE_LEVELS) / 10) / _SLICES, _SLICES)
    thirds = (np.arange(len(powers)) + 0.5) / _SLICES - 0.5
    return 10 * np.log10(band_shares(62.5 * 2 ** (thirds / 3)) @ powers) + level - _OVERALL_LEVEL
