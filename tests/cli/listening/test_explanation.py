import numpy as np
import pytest

from jaxhear import Audiogram
from jaxhear.cli.listening.explanation import Thresholds, describe_hearing, describe_tuning
from jaxhear.cli.listening.questions import FREQUENCIES
from jaxhear.models.hlc import BAND_CENTRES


def ear(levels, sd=3.0, answers=30):
    if isinstance(levels, str):
        levels = Audiogram.standard(levels).at(FREQUENCIES)
    return Thresholds(np.full(8, levels, float), np.full(8, sd), answers)


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        (10, "looks typical"),
        (28, "is just outside the typical range, across the pitches"),
        (50, "shows a moderate loss across the pitches"),
        ("N1", "shows a mild loss mainly at high pitches"),
        ("S2", "shows a severe loss mainly at high pitches"),
        (
            [55, 50, 45, 20, 10, 10, 10, 10],
            "shows a moderate loss mainly at low and middle pitches",
        ),
        ([5, 5, 5, 5, 10, 45, 10, 5], "shows a mild loss mainly at high pitches"),
    ],
)
def test_the_shape_of_a_loss(levels, words):
    assert describe_hearing({"left": ear(levels)}, True) == f"Your hearing in the left ear {words}."


def test_no_more_is_said_than_is_known():
    assert "at this volume" in describe_hearing({"left": ear(10)}, False)
    assert "moderate" not in describe_hearing({"left": ear(50)}, False)
    text = describe_hearing({"left": ear(10, answers=2), "right": ear(50)}, True)
    assert text.endswith("left ear is not yet clear.")


def test_the_ears_differ_only_beyond_their_doubt():
    def said(**ears):
        return describe_hearing(ears, True)

    assert "The left ear hears less well" in said(left=ear("N3"), right=ear("N1"))
    assert "The right ear hears less well" in said(left=ear("N1"), right=ear("S1"))
    assert "no clear difference" in said(left=ear(45, sd=12), right=ear(65, sd=12))
    assert "both ears looks typical" in said(left=ear(5), right=ear(10))


def test_the_tuning_is_told_for_each_ear():
    nothing = np.zeros((3, len(BAND_CENTRES)))
    tilted = nothing - 4 + np.linspace(-5, 5, len(BAND_CENTRES)) + [[3], [0], [-3]]
    assert describe_tuning({"left": tilted, "right": nothing}) == (
        "In the right ear they changed the sound very little. "
        "In the left ear they made the sound 4 dB softer, brighter and more even in loudness."
    )
    assert describe_tuning({"left": nothing + 2, "right": nothing + 2}) == (
        "In both ears they made the sound 2 dB louder."
    )
