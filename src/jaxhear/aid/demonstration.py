"""The story that `jaxhear demo` tells: fit a listener, then aid them in a noisy room."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxhear.aid.hearing_aid import BinauralAid, HearingAid
from jaxhear.core.driver import run
from jaxhear.core.processor import process
from jaxhear.dsp.levels import at_level
from jaxhear.ear import LossSimulator
from jaxhear.listener import Choices, HearingFit, Listener, Observations, Tones, fit_hearing
from jaxhear.metrics.feedback import added_stable_gain
from jaxhear.models.hlc import BAND_CENTRES, Audiogram
from jaxhear.scenes.head import sphere_responses
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import synthetic_path
from jaxhear.scenes.spatial import free_field_scene, measured_scene

SAMPLE_RATE = 16000
SNR = 5.0
TONES, COMPARISONS = 60, 16
WORN_BEFORE = 4.0
"""The seconds for which the aid is on before its clips start. Until its canceller has learned the
path, in the first half second, it whistles."""

_TASTE = (-2.0, 2.0, 0.15)
_TONE_NOISE_DB, _CHOICE_NOISE_DB, _LAPSES = 4.0, 2.0, 0.02
_BLOCKS_PER_READING = 25


class Interview(NamedTuple):
    """The fitting of a simulated listener.

    Attributes:
        tones: The frequency and level of each tone, and whether it was heard.
        gain_errors: In dB RMS from the gains that they like, before each question and at the end.
        fit: The posterior after all the answers.
    """

    tones: Float[np.ndarray, "tones 3"]
    gain_errors: Float[np.ndarray, " questions"]
    fit: HearingFit


class Demonstration(NamedTuple):
    """All that the demo's report shows.

    Attributes:
        truth: The simulated listener's audiogram.
        interview: Their answers and the fit.
        aid, binaural: The aids that were made from the fit, for one ear and for two.
        sounds: By name, at 100 dB SPL for an RMS of 1. Those of two ears have two channels.
        times: Of each reading of the canceller, in seconds since the aid was switched on.
        added_stable_gain: Those readings in dB.
    """

    truth: Audiogram
    interview: Interview
    aid: HearingAid
    binaural: BinauralAid
    sounds: dict[str, Float[np.ndarray, "samples ..."]]
    times: Float[np.ndarray, " readings"]
    added_stable_gain: Float[np.ndarray, " readings"]


def demonstrate(talker: np.ndarray, interferer: np.ndarray) -> Demonstration:
    """Simulate a listener with the audiogram N3, from two mono voices at `SAMPLE_RATE`."""
    rng, truth = np.random.default_rng(0), Audiogram.standard("N3")
    listener = Listener.with_audiogram(truth, taste=_TASTE)

    hiss = np.convolve(rng.normal(size=len(talker)), 0.8 ** np.arange(32), "same")
    others: dict[float, np.ndarray] = {
        135: interferer / interferer.std(),
        250: 0.5 * hiss / hiss.std(),
    }
    speech = np.asarray(at_level(talker, 65.0))
    sound = free_field_scene(speech, others, SAMPLE_RATE, snr=SNR).mixture
    head = measured_scene(speech, others, sphere_responses([0, *others], SAMPLE_RATE), snr=SNR)
    front, rear = (synthetic_path(SAMPLE_RATE, peak=-2.0, delay=delay) for delay in (5e-4, 6e-4))
    paths = np.stack([front, 0.8 * rear[: len(front)]], axis=1)

    with ThreadPoolExecutor(1) as other_core:
        # Most of the time goes on compiling the loops, which any listener will do for.
        other_core.submit(_simulate, listener, paths, sound)
        interview = _interview(listener, rng)
        stage = interview.fit.cautious.compensator(SAMPLE_RATE).compensation
        binaural = BinauralAid(None, SAMPLE_RATE, compensation=stage, canceller=False)
        both = np.asarray(process(binaural, head.mixture))
    aid, howling, aided, stable_gain = _simulate(interview.fit.cautious, paths, sound)
    times = (np.arange(len(stable_gain)) * _BLOCKS_PER_READING + 1) * aid.bank.hop
    sounds = {"microphone": sound[:, 0], "howling": howling, "aided": aided}
    sounds |= {"ears": head.mixture[:, ::3], "binaural": both, "clean": head.target[:, ::3]}
    impaired = LossSimulator(truth, SAMPLE_RATE)
    for name, heard in (("unaided", sound[:, 0]), ("aided", aided)):
        sounds[f"impaired_{name}"] = np.asarray(process(impaired, heard))
    return Demonstration(truth, interview, aid, binaural, sounds, times, stable_gain)


def _interview(truth: Listener, rng: np.random.Generator) -> Interview:
    """The fit chooses each question, and the listener answers with noise and a few lapses."""

    def says_yes(margin: float, noise: float) -> bool:
        return bool(margin + rng.normal(0, noise) > 0) != (rng.random() < _LAPSES)

    def distance(setting: Listener) -> float:
        return float(np.sqrt(np.mean(np.subtract(setting.speech_gains, truth.speech_gains) ** 2)))

    thresholds = dict(zip(BAND_CENTRES, truth.audiogram.at(BAND_CENTRES).tolist(), strict=True))
    evidence: list[Observations] = [Tones(), Choices([], [], [])]
    fits, tones = [fit_hearing(*evidence)], []
    for _ in range(TONES):
        hz, level = np.array(fits[-1].next_tone(BAND_CENTRES)).tolist()
        tones.append((hz, level, says_yes(level - thresholds[hz], _TONE_NOISE_DB)))
        evidence[0] = Tones(*zip(*tones, strict=True))
        fits.append(fit_hearing(*evidence))
    for _ in range(COMPARISONS):
        comparison = fits[-1].next_comparison()
        lead = distance(comparison.b) - distance(comparison.a)
        evidence.append(comparison.answer(says_yes(lead, _CHOICE_NOISE_DB)))
        fits.append(fit_hearing(*evidence))
    gain_errors = [distance(fit.listener) for fit in fits]
    return Interview(np.array(tones), np.array(gain_errors), fits[-1])


def _simulate(
    listener: Listener, paths: np.ndarray, sound: np.ndarray
) -> tuple[HearingAid, np.ndarray, np.ndarray, np.ndarray]:
    """The aid, its output without and with the canceller, and the added stable gain."""
    stage = listener.compensator(SAMPLE_RATE).compensation
    aid, unprotected = (
        HearingAid(None, SAMPLE_RATE, microphones=2, compensation=stage, canceller=canceller)
        for canceller in (True, False)
    )
    before = round(WORN_BEFORE * SAMPLE_RATE)
    heard = np.concatenate([sound[-before:], sound])
    howling = np.asarray(process(FeedbackLoop(unprotected, paths), heard))
    aided, stable_gain = map(np.asarray, _wear(FeedbackLoop(aid, paths), heard))
    return aid, howling[before:], aided[before:], stable_gain


@eqx.filter_jit
def _wear(loop: FeedbackLoop, sound: np.ndarray | Array) -> tuple[Array, Array]:
    _, outputs = run(loop, loop.blocks(sound, tail=loop.latency))
    estimates = outputs.device.stages.canceller.path[::_BLOCKS_PER_READING, 0]
    stable_gain = added_stable_gain(outputs.path[0, :, 0], estimates, latency=loop.latency)
    return outputs.audio.ravel()[loop.latency :][: len(sound)], stable_gain
