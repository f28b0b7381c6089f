"""The paths, sources and closed loops that the feedback experiments share."""

from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Array, Float

from experiments.common import data_file, recording
from jaxhear.dsp.levels import db_to_amplitude
from jaxhear.io.audio import read_audio, read_response
from jaxhear.metrics.feedback import (
    added_stable_gain,
    maximum_stable_gain,
    misadjustment,
    spectral_distortion,
)
from jaxhear.models.feedback import Amplifier, Canceller, FrequencyShift
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import MovingPath
from jaxhear.scenes.trial import run_trial

RATE, LATENCY, DURATION = 16000, 80, 20
USUAL_PATH = 6
FITTED_PATHS = [channel for channel in range(30) if channel // 3 % 2 == 1]
HELD_OUT_PATHS = [channel for channel in range(30) if channel // 3 % 2 == 0]
FITTED_TALKERS = ("arctic_axb_f", "vctk_p226_m")
HELD_OUT_TALKERS = ("arctic_aew_m", "vctk_p225_f")
MUSIC = "music_brahms_strings"
READINGS_PER_SECOND = 10


class Trace(NamedTuple):
    """Two measures ten times a second, and the spectral distortion in the second half, in dB."""

    misadjustment: Float[Array, "*batch readings"]
    added_gain: Float[Array, "*batch readings"]
    distortion: Float[Array, "*batch frames"]
    played_distortion: Float[Array, "*batch frames"]


def measured_paths(name: str, sample_rate: int = RATE) -> Float[np.ndarray, "paths taps"]:
    """The 30 paths of "free_field" or "phone_near"."""
    return read_response(data_file(f"feedback/{name}.wav"), sample_rate).T


def in_the_ear(stretch: float = 1.0, delay: float = 0.0) -> Float[np.ndarray, " taps"]:
    """Another device's path, `stretch` times as long and `delay` seconds later, in 160 taps."""
    taps, rate = read_audio(data_file("feedback/in_the_ear.wav"))
    spacing, instants = stretch * RATE / rate, np.arange(160) - delay * RATE
    band = min(1, 1 / spacing)
    kernel = band * np.sinc(band * (instants - spacing * np.arange(len(taps))[:, None]))
    return (taps[:, 0] @ kernel).astype(np.float32)


def with_noise(signal: Float[np.ndarray, " n"], seed: int, snr: float = 30.0) -> np.ndarray:
    """`signal` at an RMS of 0.1, with white noise `snr` dB below it."""
    noise = np.random.default_rng(seed).normal(scale=10 ** (-snr / 20), size=len(signal))
    return (0.1 * (signal / signal.std() + noise)).astype(np.float32)


def segments(name: str, count: int, duration: int = DURATION) -> Float[np.ndarray, "count n"]:
    """Overlapping stretches of a recording, repeated if it is short, with the paper's noise."""
    whole = recording(f"speech/{name}")
    starts = np.arange(count) * len(whole) // count
    stretches = [np.resize(np.roll(whole, -start), duration * RATE) for start in starts]
    return np.stack([with_noise(stretch, seed) for seed, stretch in enumerate(stretches)])


def ar_noise(count: int, duration: int = DURATION) -> Float[np.ndarray, "count n"]:
    """Draws of v[t] = 0.9 v[t-1] + e[t]."""
    white = np.random.default_rng(100).normal(size=(count, duration * RATE))
    coloured = scipy.signal.lfilter([1], [1, -0.9], white)
    return np.stack([with_noise(signal, seed) for seed, signal in enumerate(coloured)])


def closed_loop(
    canceller: Canceller | None,
    path: MovingPath,
    *,
    over_limit: Any = -3.0,
    shifted: bool = False,
    **amplifier: Any,
) -> FeedbackLoop:
    """The paper's loop: a delay of 5 ms, and a flat gain `over_limit` dB over the first limit."""
    block_size = LATENCY if canceller is None else canceller.block_size
    device = Amplifier(
        RATE,
        canceller=canceller,
        forward=[FrequencyShift(RATE, block_size=block_size)] if shifted else [],
        gain=maximum_stable_gain(path.responses[0], latency=LATENCY) + over_limit,
        delay=LATENCY / RATE,
        **amplifier,
    )
    return FeedbackLoop(device, path, saturation=device.saturation)


def trace(loop: FeedbackLoop, source: Float[Array | np.ndarray, " samples"]) -> Trace:
    """Run the loop and measure it."""
    trial = run_trial(loop, source, interval=1 / READINGS_PER_SECOND)
    half, wanted = len(source) // 2, db_to_amplitude(loop.device.gain) * source
    distortions = [
        spectral_distortion(clean[half:], found[half:], RATE)
        for clean, found in ((source, trial.cancelled), (wanted, trial.played))
    ]
    return Trace(
        misadjustment(trial.paths, trial.estimates),
        added_stable_gain(trial.paths, trial.estimates, latency=loop.latency),
        *distortions,
    )


def at_half_time(before: Any, after: Any) -> MovingPath:
    """One path for the first half of a run, and another, or the same, for the second."""
    return MovingPath.abrupt(before, after, at=DURATION / 2)


def settled(runs: Trace) -> Float[np.ndarray, "*batch"]:
    """The mean added stable gain over the last 5 s."""
    return np.asarray(runs.added_gain)[..., -5 * READINGS_PER_SECOND :].mean(-1)
