"""Simulated answers, written in plain NumPy and apart from the library's likelihoods."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy.special import expit, ndtr

from jaxhear import Audiogram, Compensator, at_level, run

SPREAD, LAPSE = 4.0, 0.02
CHOICE_NOISE_DB = 1.5


def hears(threshold: float, level: float, rng: np.random.Generator) -> bool:
    """A probit of 4 dB, with 2 % of answers of either kind given the wrong way."""
    return bool(rng.random() < LAPSE + (1 - 2 * LAPSE) * ndtr((level - threshold) / SPREAD))


def hughson_westlake(threshold: float, rng: np.random.Generator) -> tuple[float, int]:
    """Down 10 dB after a yes and up 5 after a no, until two ascents end at one level.

    Returns that level and the number of tones. The search starts at 30 dB HL and rises by 20.
    """
    level, tones, ascents = 30.0, 1, []
    while not hears(threshold, level, rng) and level < 120:
        level, tones = min(level + 20, 120), tones + 1
    heard = True
    while not any(ascents.count(each) == 2 for each in ascents):
        rising = not heard or level <= -10
        level = float(np.clip(level + (-10 if heard else 5), -10, 120))
        heard, tones = hears(threshold, level, rng), tones + 1
        if (heard and rising) or (not heard and level >= 120):
            ascents.append(level)
    return ascents[-1], tones


def gain_meter(speech: np.ndarray, rate: int) -> Callable[[Compensator], np.ndarray]:
    """Measures the mean gain that a compensator gives each band of `speech` at three levels."""
    sounds = [at_level(speech, level) for level in (50.0, 65.0, 80.0)]

    @eqx.filter_jit
    def mean_gains(aid: Compensator, sound: Array) -> Array:
        return run(aid, aid.blocks(sound))[1].compensation.band_gain[50:].mean(axis=0)

    return lambda aid: np.array([mean_gains(aid, sound) for sound in sounds])


def chooses_a(liked: np.ndarray, a: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> bool:
    """A logistic choice of the gains that are nearer in RMS to the `liked` ones."""
    lead = rms(b - liked) - rms(a - liked)
    return bool(rng.random() < LAPSE + (1 - 2 * LAPSE) * expit(lead / CHOICE_NOISE_DB))


def with_random_taste(
    audiogram: Audiogram,
    rate: int,
    distance: float,
    measure: Callable[[Compensator], np.ndarray],
    rng: np.random.Generator,
) -> Compensator:
    """The compensator `distance` dB RMS from the prescription, in a random direction."""
    prescribed = Compensator(audiogram, rate)
    taste, gains = rng.normal(size=3) * [1, 1 / 1.6, 1 / 12], measure(prescribed.adjusted())
    for _ in range(3):
        taste *= distance / rms(measure(prescribed.adjusted(*taste)) - gains)
    return prescribed.adjusted(*taste)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
