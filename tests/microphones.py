"""A talker as the microphones on a measured head hear it."""

import functools

import numpy as np
import soundfile
import soxr
from scipy.signal import fftconvolve

RATE = 16000


@functools.cache
def measured(data):
    """Each response by its name, with the channels at each ear."""
    patterns = "hrir/*.wav", "rooms/cafeteria/*.wav", "rooms/leuven/*.flac", "rooms/surrey/*/*.flac"
    found = {}
    for file in sorted(file for pattern in patterns for file in data.glob(pattern)):
        taps, rate = soundfile.read(file)
        ears = [tuple(range(ear, taps.shape[1], 2)) for ear in (0, 1)]
        response = soxr.resample(np.pad(taps, [(256, 256), (0, 0)]), rate, RATE)
        found[str(file.relative_to(data).with_suffix(""))] = response, ears
    return found


def at_the_microphones(data, response, talker="vctk_p226_m"):
    speech = soundfile.read(data / f"speech/{talker}.wav", 4 * RATE, 10 * RATE)[0]
    return fftconvolve(speech[:, None], response, axes=0)[: len(speech)]
