"""A result in plain words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.questions import FREQUENCIES
from jaxhear.models.hlc import BAND_CENTRES

TYPICAL_DB = 20
"""The dB HL up to which a threshold is typical."""

_PITCHES = {"low": (250, 500), "middle": (1000, 2000), "high": (3000, 4000, 6000, 8000)}
_DEGREES = {"mild": 40, "moderate": 70, "severe": np.inf}  # Each reaches up to this dB HL.
_DOUBT_DB, _CLEAR_DB = 5, 15


class Thresholds(NamedTuple):
    """One ear's, at the `FREQUENCIES`.

    Attributes:
        levels: In dB HL.
        sd: Their standard deviations.
        answers: The number of tones behind them.
    """

    levels: Float[np.ndarray, " frequencies"]
    sd: Float[np.ndarray, " frequencies"]
    answers: int


def describe_hearing(ears: dict[str, Thresholds], is_calibrated: bool) -> str:
    """The shape of the loss in the `ears` that heard something, and whether they differ."""
    known = {side: ear for side, ear in ears.items() if ear.answers >= len(FREQUENCIES)}
    shapes = {
        side: _shape(ear.levels, is_calibrated) if side in known else "is not yet clear"
        for side, ear in ears.items()
    }
    text = _of_each_ear("Your hearing in {ears} {phrase}.", shapes)
    return f"{text} {_difference(**known)}" if len(known) == 2 else text


def describe_tuning(changes: dict[str, Float[np.ndarray, "levels bands"]]) -> str:
    """What the choices did to each ear's aid, from the dB that they added to its gains."""
    phrases = {side: _change(added) for side, added in changes.items()}
    return _of_each_ear("In {ears} they {phrase}.", phrases)


def _shape(levels: Float[np.ndarray, " frequencies"], is_calibrated: bool) -> str:
    worst = levels.max()
    if worst <= TYPICAL_DB + _DOUBT_DB:
        return "looks typical" if is_calibrated else "looks typical at this volume"
    by_pitch = {pitch: levels[np.isin(FREQUENCIES, hz)] for pitch, hz in _PITCHES.items()}
    bound = max(TYPICAL_DB, worst - _CLEAR_DB)
    pitches = [pitch for pitch, each in by_pitch.items() if each.max() > bound]
    where = "across the pitches" if len(pitches) == 3 else f"mainly at {_listed(pitches)} pitches"
    if worst <= TYPICAL_DB + 2 * _DOUBT_DB:
        return f"is just outside the typical range, {where}"
    mean = np.concatenate([by_pitch[pitch] for pitch in pitches]).mean()
    degree = next(name for name, most in _DEGREES.items() if mean <= most)
    return f"shows a {degree} loss {where}" if is_calibrated else f"shows a loss {where}"


def _difference(right: Thresholds, left: Thresholds) -> str:
    gaps = left.levels - right.levels
    clear = gaps[np.abs(gaps) >= np.maximum(_CLEAR_DB, 2 * np.hypot(left.sd, right.sd))]
    if len(clear) < 2:
        return "There is no clear difference between the ears."
    if clear.min() < 0 < clear.max():
        return "The ears differ, which is worth showing to a doctor."
    poorer = "left" if clear[0] > 0 else "right"
    return f"The {poorer} ear hears less well than the other, which is worth showing to a doctor."


def _change(added: Float[np.ndarray, "levels bands"]) -> str:
    level, evenness = added.mean(), np.mean(added[0] - added[-1])
    tilt = np.polyfit(np.log2(BAND_CENTRES), added.mean(axis=0), 1)[0]  # in dB an octave
    noticeable = {
        f"{abs(level):.0f} dB {'louder' if level > 0 else 'softer'}": abs(level) >= 1,
        "brighter" if tilt > 0 else "mellower": abs(tilt) >= 0.6,
        f"{'more' if evenness > 0 else 'less'} even in loudness": abs(evenness) >= 2.5,
    }
    words = [word for word, is_so in noticeable.items() if is_so]
    return f"made the sound {_listed(words)}" if words else "changed the sound very little"


def _of_each_ear(sentence: str, phrases: dict[str, str]) -> str:
    """The `sentence` for each ear, or once for both if their phrases are the same."""
    if len(phrases) == 2 and phrases["left"] == phrases["right"]:
        return sentence.format(ears="both ears", phrase=phrases["left"])
    sides = sorted(phrases, reverse=True)  # The right is first, as in the test.
    return " ".join(sentence.format(ears=f"the {x} ear", phrase=phrases[x]) for x in sides)


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
