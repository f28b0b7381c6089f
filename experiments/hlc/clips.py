"""Clips of speech for the compensator, in quiet and in noise. No sound serves two purposes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from experiments.common import data_file
from jaxhear import at_level, read_audio

RATE, SAMPLES = 16000, 32000
LEVELS, SNRS = (50.0, 65.0, 80.0), (0.0, 4.0, 8.0, 12.0)
PURPOSES = ("fit", "design", "report")


class Clip(NamedTuple):
    """The clean speech, what the aid hears, the speech's level and the name of a standard loss."""

    speech: np.ndarray
    sound: np.ndarray
    level: float
    loss: str


def clips(purpose: str, count: int, losses: Sequence[str], *, noisy: bool) -> Iterator[Clip]:
    """Two seconds of each of `count` talkers, going round the losses within each level.

    Every other clip starts in the middle of the speech, where the compensator has yet to adapt.
    """
    talkers, noises = (
        sorted(data_file(f"corpus/{kind}").iterdir())[PURPOSES.index(purpose) :: 3]
        for kind in ("talkers", "noises")
    )
    conditions, rng = itertools.cycle(itertools.product(LEVELS, losses)), np.random.default_rng(0)
    for index, (level, loss) in zip(range(count), conditions, strict=False):
        speech = read_audio(talkers[index], RATE).samples[0 if index % 2 else RATE :, 0]
        speech = sound = np.asarray(at_level(np.resize(speech, SAMPLES), level))
        if noisy:
            noise = read_audio(noises[rng.integers(len(noises))], RATE).samples[2 * RATE :, 0]
            sound = speech + at_level(np.resize(noise, SAMPLES), level - rng.choice(SNRS))
        yield Clip(speech, np.asarray(sound), level, loss)
