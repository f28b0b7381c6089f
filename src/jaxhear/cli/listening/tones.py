"""Which tone comes next in one ear, and how far its test has come."""

from typing import NamedTuple

import numpy as np

from jaxhear.cli.listening.playback import Playback
from jaxhear.listener import HearingFit

__all__ = ["FIRST_TONE", "FREQUENCIES", "Beeps", "ToneHistory"]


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

LARGEST_RISE_DB = 15.0


class ToneHistory(NamedTuple):
    """All that one ear has been played.

    Attributes:
        answers: Each tone in turn, and whether it was heard.
        unanswered: A tone that has been played since. It stays the question until it is answered.
    """

    answers: list[tuple[Beeps, bool]]
    unanswered: Beeps | None = None

    def next_tone(self, fit: HearingFit, playback: Playback) -> Beeps:
        """The most informative tone under the ceiling, or the next step on the way up to it.

        The limit on a rise is applied after the choice. Applied before, it would make a frequency
        with a high threshold look uninformative, and the test would never climb there.
        """
        if not self.answers:
            return FIRST_TONE
        highest = playback.loudest_tones(FREQUENCIES)
        wanted = self.unanswered or fit.next_tone(FREQUENCIES, highest=highest)
        frequency, level = np.asarray(wanted).tolist()
        (loudest,) = playback.loudest_tones((frequency,))
        return Beeps(frequency, float(min(level, loudest, _reach(self.answers, frequency))))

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
    return levels[-1] + LARGEST_RISE_DB if levels else FIRST_TONE.level
