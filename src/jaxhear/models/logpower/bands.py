"""Overlapping bands whose centres are the same at every sample rate."""

import functools

import numpy as np

from jaxhear.dsp.bands import Bands, triangles, warped
from jaxhear.dsp.filterbank import FilterBank

SPEECH_BANDS = 16
"""The bands from 30 Hz to 7 kHz. Any above them have the parameters of the last."""


@functools.lru_cache(maxsize=16)
def bands_of(bank: FilterBank) -> Bands:
    """Bands 80 Hz apart at first, and later 0.3 octaves. An empty one borrows the nearest bin."""
    place = warped(bank.frequencies, 30, 7000, SPEECH_BANDS, corner=350)
    count = max(int(place[-1]) + 1, SPEECH_BANDS)
    spread = triangles(np.arange(count), place)
    nearest = np.abs(place - np.arange(count)[:, None]).argmin(axis=1)
    weights = spread + 1e-6 * (np.arange(len(place)) == nearest[:, None])
    return Bands.weighted(weights, spread)
