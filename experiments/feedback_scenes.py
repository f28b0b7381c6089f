"""The paths, sources and closed loops that the feedback experiments share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.signal
from jaxtyping import Array, Float

import jaxhear
from experiments.common import data_file, recording
from jaxhear.io.audio import read_response
from jaxhear.metrics.feedback import added_stable_gain, maximum_stable_gain, misadjustment
from jaxhear.models.feedback import Amplifier, Canceller, FrequencyShift
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import MovingPath

RATE, LATENCY, DURATION = 16000, 80, 20
USUAL_PATH = 6
FITTED_PATHS = [channel for channel in range(30) if channel // 3 % 2 == 1]
HELD_OUT_PATHS = [channel for channel in range(30) if channel // 3 % 2 == 0]
FITTED_TALKERS = ("arctic_axb_f", "vctk_p226_m")
HELD_OUT_TALKERS = ("arctic_aew_m", "vctk_p225_f")
MUSIC = "music_brahms_strings"
READINGS_PER_SECOND = 10


class Trace(NamedTuple):
    """A run of the loop: two measures in dB ten times a second, and two aligned signals."""

    misadjustment: Float[Array, "*batch readings"]
    added_gain: Float[Array, "*batch readings"]
    cancelled: Float[Array, "*batch samples"]
    played: Float[Array, "*batch samples"]


def measured_paths(name: str, sample_rate: int = RATE) -> Float[np.ndarray, "paths taps"]:
    """The 30 paths of "free_field" or "phone_near"."""
    return read_response(data_file(f"feedback/{name}.wav"), sample_rate).T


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
    return FeedbackLoop(device, path)


def trace(loop: FeedbackLoop, source: Float[Array, " samples"]) -> Trace:
    """Run the loop. A reading is of the last block that is complete at each tenth of a second."""
    _, outputs = jaxhear.run(loop, loop.blocks(source))
    apart = loop.sample_rate // READINGS_PER_SECOND
    blocks = np.arange(apart, len(source) + 1, apart) // loop.block_size - 1
    path, estimate = outputs.path[blocks], outputs.device.cancelled.path[blocks]
    played = jnp.pad(outputs.audio.reshape(-1), (0, loop.latency))[loop.latency :]
    return Trace(
        misadjustment(path, estimate),
        added_stable_gain(path, estimate, latency=loop.latency),
        outputs.device.cancelled.audio.reshape(-1)[: len(source)],
        played[: len(source)],
    )
