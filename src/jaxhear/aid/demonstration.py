"""The story that `jaxhear demo` tells: fit a listener, then aid them in a noisy room."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxhear.aid.hearing_aid import HearingAid
from jaxhear.core.driver import run
from jaxhear.core.processor import process
from jaxhear.dsp.levels import at_level
from jaxhear.metrics.feedback import added_stable_gain
from jaxhear.models.hlc import Audiogram, AudiogramFit, Compensator, fit_audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import synthetic_path
from jaxhear.scenes.spatial import free_field_scene

SAMPLE_RATE = 16000
SNR = 5.0

_PREFERENCE_ERROR_DB = 3.0
_BLOCKS_PER_READING = 25

Signal = Float[np.ndarray, " samples"]


class Demonstration(NamedTuple):
    """The fit, the sounds by name at 100 dB SPL for an RMS of 1, and the canceller's progress."""

    truth: Audiogram
    fit: AudiogramFit
    aid: HearingAid
    sounds: dict[str, Signal]
    times: Float[np.ndarray, " readings"]
    added_stable_gain: Float[np.ndarray, " readings"]


def demonstrate(talker: np.ndarray, interferer: np.ndarray) -> Demonstration:
    """Simulate a listener with the audiogram N3, from two mono voices at `SAMPLE_RATE`."""
    rng, truth = np.random.default_rng(0), Audiogram.standard("N3")
    recording, preferred = _preference(truth, talker, rng)

    hiss = np.convolve(rng.normal(size=len(talker)), 0.8 ** np.arange(32), "same")
    others: dict[float, np.ndarray] = {
        135: interferer / interferer.std(),
        250: 0.5 * hiss / hiss.std(),
    }
    speech = np.asarray(at_level(talker, 65.0))
    sound = free_field_scene(speech, others, SAMPLE_RATE, snr=SNR).mixture
    front, rear = (synthetic_path(SAMPLE_RATE, peak=-4.0, delay=delay) for delay in (5e-4, 6e-4))
    paths = np.stack([front, 0.8 * rear[: len(front)]], axis=1)

    with ThreadPoolExecutor(1) as other_core:
        # Most of the time goes on compiling the loops, which any audiogram will do for.
        other_core.submit(_simulate, Audiogram(BAND_CENTRES, truth.at(BAND_CENTRES)), paths, sound)
        fit = fit_audiogram(recording, preferred, SAMPLE_RATE)
    aid, howling, aided, stable_gain = _simulate(fit.audiogram, paths, sound)
    times = (np.arange(len(stable_gain)) * _BLOCKS_PER_READING + 1) * aid.bank.hop
    sounds = {"microphone": sound[:, 0], "howling": howling, "aided": aided}
    return Demonstration(truth, fit, aid, sounds, times, stable_gain)


def _preference(
    truth: Audiogram, talker: np.ndarray, rng: np.random.Generator
) -> tuple[Signal, Signal]:
    """The listener hears soft, normal and loud speech, and sets the volume a little unsteadily."""
    parts = zip(np.array_split(talker, 3), (50.0, 65.0, 80.0), strict=True)
    recording = np.concatenate([at_level(part, level) for part, level in parts])
    knots = np.arange(0, len(recording), SAMPLE_RATE // 4)
    errors = rng.normal(0, _PREFERENCE_ERROR_DB, len(knots))
    unsteady = 10 ** (np.interp(np.arange(len(recording)), knots, errors) / 20)
    ideal = np.asarray(process(Compensator(truth, SAMPLE_RATE), recording))
    return recording, ideal * unsteady


def _simulate(
    audiogram: Audiogram, paths: np.ndarray, sound: np.ndarray
) -> tuple[HearingAid, np.ndarray, np.ndarray, np.ndarray]:
    """The aid, its output without and with the canceller, and the added stable gain."""
    aid = HearingAid(audiogram, SAMPLE_RATE, microphones=2)
    unprotected = HearingAid(audiogram, SAMPLE_RATE, microphones=2, canceller=False)
    howling = np.asarray(process(FeedbackLoop(unprotected, paths), sound))
    aided, stable_gain = map(np.asarray, _wear(FeedbackLoop(aid, paths), sound))
    return aid, howling, aided, stable_gain


@eqx.filter_jit
def _wear(loop: FeedbackLoop, sound: np.ndarray | Array) -> tuple[Array, Array]:
    _, outputs = run(loop, loop.blocks(sound, tail=loop.latency))
    estimates = outputs.device.stages.canceller.path[::_BLOCKS_PER_READING, 0]
    stable_gain = added_stable_gain(outputs.path[0, :, 0], estimates, latency=loop.latency)
    return outputs.audio.ravel()[loop.latency :][: len(sound)], stable_gain
