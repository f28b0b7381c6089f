"""The sounds of the test: beeps and excerpts of speech, under the ceiling and under full scale."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.headphones import Headphones
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.io.audio import AudioFile, write_audio
from jaxhear.io.files import PathLike
from jaxhear.models.hlc import normal_threshold

SAMPLE_RATE = 48_000
EARS = ("left", "right")
"""In the order of the channels."""

Stereo = Float[np.ndarray, "samples 2"]

_HEADROOM_DB = 1.0  # For the peaks between samples.
_PEAKS_ABOVE_CEILING_DB = 15.0
_METER_SECONDS = 0.125
_RIPPLE_DB = 0.05  # The meter's window holds no whole number of a tone's cycles.
_SINE_CREST_DB = 10 * np.log10(2)
_BEEPS, _BEEP_SECONDS, _BEEP_RAMP_SECONDS, _BEEP_GAP_SECONDS = 3, 0.25, 0.03, 0.15

DEMO_VOICE = Path(__file__).parents[1] / "synthetic_speech" / "talker.flac"

_EXCERPT, _SEARCHED = 2 * SAMPLE_RATE, 60 * SAMPLE_RATE
_EDGE = SAMPLE_RATE // 100  # Resampling turns an offset into a click at each end.
_PAUSE_DB, _ONSET_DB = 10.0, 20.0
_SILENCE = 1e-5
_LEAD_IN = SAMPLE_RATE // 4
_CONVERSATION_DB = 65.0


@dataclasses.dataclass(frozen=True)
class Playback:
    """What is known of the headphones, and how loud they may be.

    Attributes:
        calibration: The level in dB SPL of a signal whose RMS is 1, or None if it is not known.
        ceiling: The level in dB SPL that no 125 ms of sound passes.
        headphones: Their reference levels, or None to take those of a free field.
    """

    calibration: float | None
    ceiling: float
    headphones: Headphones | None = None

    def __post_init__(self) -> None:
        if not 60 <= self.full_scale <= 140:
            raise ValueError(f"--calibration must be from 60 to 140 dB SPL, not {self.full_scale}.")
        if not 60 <= self.ceiling <= 110:
            raise ValueError(f"--ceiling must be from 60 to 110 dB SPL, not {self.ceiling}.")

    @property
    def full_scale(self) -> float:
        """The calibration, or the one that is assumed in its place."""
        return REFERENCE_LEVEL if self.calibration is None else self.calibration

    def loudest_tones(self, frequencies: tuple[float, ...]) -> Float[np.ndarray, " frequencies"]:
        """The highest level allowed at each frequency, in whole dB HL."""
        most = min(self.ceiling, self.full_scale - _HEADROOM_DB - _SINE_CREST_DB)
        return np.floor(most - _RIPPLE_DB - self._reference_levels(frequencies))

    def equalised(self, sound: Float[np.ndarray, "*sounds samples"]) -> np.ndarray:
        """What the headphones must play to be heard as `sound` in a free field. Fade it after."""
        if self.headphones is None:
            return sound
        length = sound.shape[-1]
        offsets = self.headphones.offset(np.fft.rfftfreq(length, 1 / SAMPLE_RATE))
        return np.fft.irfft(np.fft.rfft(sound) * 10 ** (offsets / 20), length)

    def excess(self, sound: Float[np.ndarray, " samples"]) -> float:
        """The dB by which `sound` must be turned down. An RMS of 1 is `REFERENCE_LEVEL` in it."""
        window = round(_METER_SECONDS * SAMPLE_RATE)
        power = np.square(np.pad(sound, window), dtype=float)
        energy = np.cumsum(power)
        powers = np.array([(energy[window:] - energy[:-window]).max() / window, power.max()])
        peak = min(self.ceiling + _PEAKS_ABOVE_CEILING_DB, self.full_scale - _HEADROOM_DB)
        levels = 10 * np.log10(powers + 1e-30) + REFERENCE_LEVEL
        return float(np.max(levels - [self.ceiling, peak], initial=0))

    def samples(self, sound: Stereo) -> Stereo:
        """`sound` on the headphones' scale. All that is played comes through here."""
        if not all(self.excess(channel) < 0.01 for channel in sound.T):  # Also if it is NaN.
            raise ValueError("This sound would pass the ceiling, so it is not played.")
        return (sound * 10 ** ((REFERENCE_LEVEL - self.full_scale) / 20)).astype(np.float32)

    def beeps(self, ear: str, frequency: float, level: float) -> Stereo:
        """The samples of three short tones at `level` dB HL."""
        (reference,) = self._reference_levels((frequency,))
        peak = level + reference + _SINE_CREST_DB - REFERENCE_LEVEL
        time = np.arange(round(_BEEP_SECONDS * SAMPLE_RATE)) / SAMPLE_RATE
        beep = faded(10 ** (peak / 20) * np.sin(2 * np.pi * frequency * time), _BEEP_RAMP_SECONDS)
        return self.samples(one_after_another([in_ear(ear, beep)] * _BEEPS, _BEEP_GAP_SECONDS))

    def _reference_levels(self, hz: tuple[float, ...]) -> Float[np.ndarray, " frequencies"]:
        offset = self.headphones.offset(np.array(hz)) if self.headphones else 0.0
        return np.asarray(normal_threshold(hz), float) + offset


def faded(sound: Float[np.ndarray, " samples"], seconds: float) -> Float[np.ndarray, " samples"]:
    """`sound` with a raised-cosine ramp at each end."""
    index = np.arange(len(sound))
    from_edge = np.minimum(index, index[::-1]) / (seconds * SAMPLE_RATE)
    return sound * np.sin(np.pi / 2 * np.minimum(from_edge, 1)) ** 2


def in_ear(ear: str, sound: Float[np.ndarray, " samples"]) -> Stereo:
    """`sound` in one channel, and silence in the other."""
    return np.outer(sound, [side == ear for side in EARS])


def one_after_another(sounds: list[Stereo], gap: float) -> Float[np.ndarray, "total 2"]:
    """The `sounds` in turn, each after `gap` seconds of silence."""
    before = [(round(gap * SAMPLE_RATE), 0), (0, 0)]
    return np.concatenate([np.pad(sound, before) for sound in sounds])


class Recording(NamedTuple):
    """Speech to tune on.

    Attributes:
        name: What the page calls it.
        excerpts: Two seconds each, with an RMS of 1.
        speech: All of it from just before the first word, at the level of conversation.
    """

    name: str
    excerpts: Float[np.ndarray, "excerpts samples"]
    speech: Float[np.ndarray, " length"]

    def write(self, path: Path) -> None:
        """Save the speech, in a WAV from which `read_recording` gets all of it back."""
        write_audio(path, np.pad(self.speech, _EDGE).astype(np.float32), SAMPLE_RATE)


def read_recording(source: PathLike, name: str) -> Recording:
    """The first minute of an audio file, without its pauses. A very short one is repeated."""
    chunks: list[np.ndarray] = []
    for chunk in AudioFile(source).mono_chunks(SAMPLE_RATE):
        chunks.append(chunk)
        if sum(map(len, chunks)) >= _SEARCHED:
            break
    sound = np.concatenate(chunks)[_EDGE:-_EDGE][:_SEARCHED].astype(float)
    if len(sound) < SAMPLE_RATE // 2:
        raise ValueError(f"{source} is too short: it needs at least half a second of speech.")
    sound -= np.median(sound)
    onset = np.argmax(np.abs(sound) >= np.abs(sound).max() * 10 ** (-_ONSET_DB / 20))
    start = min(int(onset), max(len(sound) - _EXCERPT, 0))
    excerpts = np.resize(sound[start:], (max((len(sound) - start) // _EXCERPT, 1), _EXCERPT))
    rms = excerpts.std(axis=1)
    if rms.max() < _SILENCE:
        raise ValueError(f"{source} is silent, at least in its first minute.")
    spoken = rms >= rms.max() * 10 ** (-_PAUSE_DB / 20)
    centred = excerpts - excerpts.mean(axis=1, keepdims=True)
    gain = 10 ** ((_CONVERSATION_DB - REFERENCE_LEVEL) / 20) / centred[spoken].std()
    speech = gain * sound[max(start - _LEAD_IN, 0) :]
    return Recording(name, centred[spoken] / rms[spoken, None], speech)
