"""What to ask next: a tone in one ear, or two settings for both with the speech through each."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import soxr
from jaxtyping import Array, ArrayLike, Float

from jaxhear.cli.listening.playback import (
    EARS,
    SAMPLE_RATE,
    Playback,
    Recording,
    Stereo,
    faded,
    in_ear,
    one_after_another,
)
from jaxhear.core.processor import process
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.listener import SPEECH_LEVELS, HearingFit, Listener
from jaxhear.listener.model import with_taste
from jaxhear.models.hlc.bands import speech_levels
from jaxhear.models.hlc.stage import adjustment


class Beeps(NamedTuple):
    """One question of the tone test.

    Attributes:
        frequency: In Hz.
        level: In dB HL.
    """

    frequency: float
    level: float


FREQUENCIES = (250.0, 500.0, 1000.0, 2000.0, 3000.0, 4000.0, 6000.0, 8000.0)
FIRST_TONE = Beeps(1000.0, 30.0)
"""No frequency starts at a higher level than this one's."""

_LARGEST_RISE_DB = 15.0

_AID_RATE = 24_000
_SETTLING = _AID_RATE // 2  # The aid first hears this much of the excerpt, unplayed.
_FADE_SECONDS, _GAP_SECONDS = 0.25, 0.2
_RESULT_SECONDS = 10
_NO_LIMIT = 140.0  # A limiter would change the gains unrecorded. The ceiling takes its place.
_TOO_SOFT_DB, _ORDINARY_EVERY = 5.0, 3
_EVEN_STEP = np.array([4.0, 0.45])  # A tilt and a compression of about 6 dB RMS each.


class ToneHistory(NamedTuple):
    """All that one ear has been played.

    Attributes:
        answers: Each tone in turn, and whether it was heard.
        unanswered: A tone that has been played since. It stays the question until it is answered.
        withdrawn: By Hz, the level of the last tone, wherever answers have since been taken back.
    """

    answers: list[tuple[Beeps, bool]]
    unanswered: Beeps | None = None
    withdrawn: Mapping[float, float] = {}

    def next_tone(self, fit: HearingFit, playback: Playback) -> Beeps:
        """The most informative tone under the ceiling, or the next step on the way up to it.

        The limit on a rise is applied after the choice. Applied before, it would make a frequency
        with a high threshold look uninformative, and the test would never climb there.
        """
        highest = playback.loudest_tones(FREQUENCIES)
        given = self.unanswered if self.answers else FIRST_TONE
        wanted = given or fit.next_tone(FREQUENCIES, highest=highest)
        frequency, level = np.asarray(wanted).tolist()
        (loudest,) = playback.loudest_tones((frequency,))
        after_undoing = self.withdrawn.get(frequency, np.inf) + _LARGEST_RISE_DB
        reach = min(_reach(self.answers, frequency), after_undoing)
        return Beeps(frequency, float(min(level, loudest, reach)))

    @property
    def last_played(self) -> dict[float, float]:
        """By Hz, the level of the last tone, whether or not its answer stands."""
        pending = [self.unanswered] if self.unanswered else []
        return dict([*(tone for tone, _ in self.answers), *self.withdrawn.items(), *pending])

    @property
    def progress(self) -> int:
        """The number of answers, leaving out the unheard steps on the way up."""
        return sum(
            heard or tone.level < _reach(self.answers[:index], tone.frequency)
            for index, (tone, heard) in enumerate(self.answers)
        )


def _reach(answers: list[tuple[Beeps, bool]], frequency: float) -> float:
    """The highest level in dB HL that may follow these tones."""
    levels = [tone.level for tone, _ in answers if tone.frequency == frequency]
    return levels[-1] + _LARGEST_RISE_DB if levels else FIRST_TONE.level


class Pair(NamedTuple):
    """A comparison as it is heard.

    Attributes:
        sounds: The samples under "A" and "B": one excerpt, soft, then normal, then loud.
        gains: For each tested ear, the gains in dB of A and B, less `turned_down`.
        turned_down: The dB that the ceiling took from each speech level, in both settings and both
            ears alike, so that every difference between them is kept.
    """

    sounds: dict[str, Float[np.ndarray, "samples 2"]]
    gains: dict[str, Float[np.ndarray, "2 levels bands"]]
    turned_down: Float[np.ndarray, " levels"]


def next_pair(
    fits: dict[str, HearingFit], recording: Recording, playback: Playback, number: int
) -> Pair:
    """The most informative step in taste, taken either way from each ear's own listener.

    Where the ceiling turns that pair well down, two comparisons in three take a step that is even
    in level. The third lets the listener say that it is still too loud.

    Args:
        fits: Of the ears that were tested. Any other hears the speech with no gain.
        recording: Its excerpts are used in turn.
        playback: The scale and the ceiling.
        number: How many comparisons came before.

    Returns:
        The sounds, and the gains that are in them.
    """
    a, b = (np.asarray(each.taste) for each in next(iter(fits.values())).next_comparison())
    excerpt = recording.excerpts[number % len(recording.excerpts)]
    pair = _either_side(fits, (a - b) / 2, excerpt, playback)
    if number % _ORDINARY_EVERY and pair.turned_down.mean() > _TOO_SOFT_DB:
        return _either_side(fits, _even_step(number, pair.turned_down), excerpt, playback)
    return pair


def volume_check(recording: Recording, playback: Playback) -> Float[np.ndarray, "samples 2"]:
    """The samples of soft speech with no gain, in the left ear and then in the right."""
    speech = playback.equalised(_at_level(recording.excerpts[0], SPEECH_LEVELS[0]))
    speech = faded(speech, _FADE_SECONDS)
    speech *= 10 ** (-playback.excess(speech) / 20)
    in_turn = [in_ear(ear, speech) for ear in EARS]
    return playback.samples(one_after_another(in_turn, _GAP_SECONDS))


def without_and_with(
    fits: dict[str, HearingFit], recording: Recording, playback: Playback
) -> tuple[dict[str, Stereo], float]:
    """The opening of the recording "unaided" and "aided", and the dB that both are turned down."""
    speech = soxr.resample(
        recording.speech[: _RESULT_SECONDS * SAMPLE_RATE], SAMPLE_RATE, _AID_RATE
    )
    filled = np.resize(speech, (1, _RESULT_SECONDS * _AID_RATE))  # One length compiles once.
    both = np.tile(filled, (2, len(EARS), 1, 1))
    for ear, fit in fits.items():
        listener = fit.cautious
        both[1, EARS.index(ear)], _ = _aided(listener, np.asarray(listener.taste), filled)
    sounds, turned_down = _under_the_ceiling(both[..., : len(speech)], playback)
    return dict(zip(("unaided", "aided"), sounds, strict=True)), turned_down.item()


def _even_step(number: int, turned_down: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " 3"]:
    """A step in tilt and compression that makes up none of what the ceiling takes.

    When both settings are too soft the louder one wins, whatever the taste, and nothing is learned.
    The step is reversed four comparisons on, so a habit of choosing one letter favours neither.
    """
    angle = number * np.pi / 4
    tilt, compression = _EVEN_STEP * [np.cos(angle), np.sin(angle)]
    speech = np.stack([speech_levels(level) for level in SPEECH_LEVELS])
    added = np.asarray(adjustment(speech, 0.0, tilt, compression)).mean(axis=1)
    return np.array([-np.average(added, weights=turned_down), tilt, compression])


def _either_side(
    fits: dict[str, HearingFit],
    step: Float[np.ndarray, " 3"],
    excerpt: Float[np.ndarray, " samples"],
    playback: Playback,
) -> Pair:
    speech = soxr.resample(excerpt, SAMPLE_RATE, _AID_RATE)
    speech = np.stack([_at_level(speech, level) for level in SPEECH_LEVELS])
    aided, gains = np.tile(speech, (2, len(EARS), 1, 1)), {}  # setting, ear, level, sample
    for ear, fit in fits.items():
        listener = fit.cautious
        centre = np.asarray(listener.taste)
        tastes = np.array([centre + step, centre - step], centre.dtype)
        both = [_aided(listener, taste, speech) for taste in tastes]
        aided[:, EARS.index(ear)], gains[ear] = map(np.stack, zip(*both, strict=True))
    (a, b), turned_down = _under_the_ceiling(aided, playback)
    gains = {ear: each - turned_down[:, None] for ear, each in gains.items()}
    return Pair({"A": a, "B": b}, gains, turned_down)


def _under_the_ceiling(
    aided: Float[np.ndarray, "settings 2 levels length"], playback: Playback
) -> tuple[list[Stereo], Float[np.ndarray, " levels"]]:
    """The samples of each setting, and the dB taken from each level in all settings and ears."""
    passages = np.apply_along_axis(soxr.resample, -1, aided, _AID_RATE, SAMPLE_RATE)
    passages = playback.equalised(passages) * faded(np.ones(passages.shape[-1]), _FADE_SECONDS)
    turned_down = np.apply_along_axis(playback.excess, -1, passages).max(axis=(0, 1))
    passages *= 10 ** (-turned_down[:, None] / 20)
    in_turn = [one_after_another(list(each.transpose(1, 2, 0)), _GAP_SECONDS) for each in passages]
    return [playback.samples(sound) for sound in in_turn], turned_down


def _at_level(excerpt: Float[np.ndarray, " samples"], level: float) -> np.ndarray:
    return excerpt * 10 ** ((level - REFERENCE_LEVEL) / 20)


@eqx.filter_jit
def _aided(
    listener: Listener, taste: Float[ArrayLike, " 3"], speech: Float[ArrayLike, "sounds samples"]
) -> tuple[Float[Array, "sounds samples"], Float[Array, "levels bands"]]:
    listener = with_taste(listener, taste)
    aid = listener.compensator(_AID_RATE, limit=_NO_LIMIT)

    def settled(sound: Array) -> Array:
        return process(aid, jnp.concatenate([sound[-_SETTLING:], sound]))[_SETTLING:]

    return jax.lax.map(settled, speech), listener.speech_gains
