"""Aided speech on which the indices are compared with pyclarity's.

The cases for design share no talker, noise or listener with the held-out ones. Most clips are short
because pyclarity is slow, and there are few lengths and rates because each is compiled.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import noisereduce
import numpy as np
from clarity.evaluator.haspi import haspi_v2
from clarity.evaluator.hasqi import hasqi_v2
from clarity.utils.audiogram import Audiogram as ClarityAudiogram
from scipy import signal

from experiments.common import data_file
from jaxhear import Audiogram, read_audio
from tests.reference.other_aids import camfit, camfit_in_frames, nal_r

# The number of cases for each length in seconds and sample rate.
DESIGN = {(1, 16000): 42, (2, 44100): 7}
HELD_OUT = {(1, 16000): 70, (1, 44100): 30, (2, 16000): 50, (2, 24000): 20, (4, 16000): 22}
HELD_OUT |= {(10, 16000): 8}
SNRS = (-5.0, 0.0, 5.0, 10.0, 20.0, np.inf)


class Case(NamedTuple):
    """The arguments of an index, and the conditions that made them."""

    clean: np.ndarray
    aided: np.ndarray
    rate: int
    audiogram: Audiogram
    aid: str
    snr: float


def clipped(sound: np.ndarray, *fitting: object) -> np.ndarray:
    linear = nal_r(sound, *fitting)
    return np.clip(linear, -linear.std(), linear.std())


def in_a_room(sound: np.ndarray, rate: int, *ear: object) -> np.ndarray:
    time = np.arange(rate // 2) / rate
    tail = np.random.default_rng(0).normal(size=len(time)) * 1000 ** (-time / 0.5)
    return nal_r(sound + signal.fftconvolve(sound, unit(tail))[: len(sound)] / 2, rate, *ear)


def unit(values: np.ndarray) -> np.ndarray:
    return values / np.linalg.norm(values)


AIDS: dict[str, Callable[..., np.ndarray]] = {
    "unaided": lambda sound, *_: sound,
    "NAL-R": nal_r,
    "CAMFIT": camfit_in_frames,
    "fast CAMFIT": lambda *given: camfit(*given, attack=0.002, release=0.02, crossovers="iir"),
    "NAL-R, clipped": clipped,
    "NAL-R, in a room": in_a_room,
    "NAL-R, noisereduce": lambda x, rate, *ear: nal_r(
        noisereduce.reduce_noise(x, rate), rate, *ear
    ),
}


def cases(held_out: bool = True) -> Iterator[Case]:
    """Speech at 55 to 80 dB SPL, through each aid in turn, and up to 30 ms later still."""
    rng = np.random.default_rng(int(held_out))

    def share(items: list) -> list:
        return [item for index, item in enumerate(items) if (index % 4 > 0) == held_out]

    def excerpt(files: list[Path], seconds: int, rate: int, level: float) -> np.ndarray:
        samples = read_audio(files[rng.integers(len(files))], rate).samples[:, 0].astype(float)
        start = rng.integers(max(len(samples) - seconds * rate, 1))
        part = np.resize(samples[start:], seconds * rate)
        return unit(part) * np.sqrt(len(part)) * 10 ** ((level - 100) / 20)

    talkers = share(sorted(data_file("corpus/talkers").iterdir()))
    noises = share(sorted([*data_file("corpus/noises").iterdir(), *data_file("noise").iterdir()]))
    people = json.loads(data_file("audiograms/clarity_listeners.json").read_text())
    listeners = share(list(people.values()))
    shapes = [shape for shape, n in (HELD_OUT if held_out else DESIGN).items() for _ in range(n)]
    for index, (seconds, rate) in enumerate(shapes):
        aid, snr, level = list(AIDS)[index % len(AIDS)], SNRS[index % 6], rng.uniform(55, 80)
        person = listeners[rng.integers(len(listeners))]
        ear = person["audiogram_cfs"], person[f"audiogram_levels_{rng.choice(['l', 'r'])}"]
        clean = excerpt(talkers, seconds, rate, level)
        aided = AIDS[aid](clean + excerpt(noises, seconds, rate, level - snr), rate, *ear)
        aided = np.pad(aided, (int(rng.uniform(0, 0.03) * rate), 0))[: len(clean)]
        yield Case(np.float32(clean), np.float32(aided), rate, Audiogram(*ear), aid, snr)


def by_pyclarity(case: Case, seed: int = 0) -> np.ndarray:
    """HASPI and HASQI, which are kept on disk. The seed is that of the noise in its ear model."""
    ear = [np.asarray(x, float) for x in (case.audiogram.levels, case.audiogram.frequencies)]
    return _judged(np.float64(case.clean), np.float64(case.aided), case.rate, ear, seed)


@joblib.Memory(Path(tempfile.gettempdir(), "jaxhear-pyclarity"), verbose=0).cache
def _judged(clean: np.ndarray, aided: np.ndarray, rate: int, ear: list, seed: int) -> np.ndarray:
    np.random.seed(seed)
    given = clean, rate, aided, rate, ClarityAudiogram(*ear)
    return np.array([haspi_v2(*given, level1=100)[0], hasqi_v2(*given, 1, 100)[0]])
