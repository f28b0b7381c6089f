"""The excerpts of a recording on which settings are compared."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.playback import SAMPLE_RATE
from jaxhear.io.audio import AudioFile
from jaxhear.io.files import PathLike

__all__ = ["DEMO_VOICE", "Recording", "read_recording"]

DEMO_VOICE = Path(__file__).parents[1] / "synthetic_speech" / "talker.flac"

_EXCERPT, _SEARCHED = 2 * SAMPLE_RATE, 60 * SAMPLE_RATE
_EDGE = SAMPLE_RATE // 100  # Resampling turns an offset into a click at each end.
_PAUSE_DB, _ONSET_DB = 10.0, 20.0
_SILENCE = 1e-5


class Recording(NamedTuple):
    """Speech to tune on.

    Attributes:
        name: What the page calls it.
        excerpts: Two seconds each, with an RMS of 1.
    """

    name: str
    excerpts: Float[np.ndarray, "excerpts samples"]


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
    sound = sound[min(int(onset), max(len(sound) - _EXCERPT, 0)) :]
    excerpts = np.resize(sound, (max(len(sound) // _EXCERPT, 1), _EXCERPT))
    rms = excerpts.std(axis=1)
    if rms.max() < _SILENCE:
        raise ValueError(f"{source} is silent, at least in its first minute.")
    spoken = rms >= rms.max() * 10 ** (-_PAUSE_DB / 20)
    centred = excerpts - excerpts.mean(axis=1, keepdims=True)
    return Recording(name, centred[spoken] / rms[spoken, None])
