"""From a block of the microphones to a block for the headphones, with no device in sight."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxhear.aid.programme import KINDS
from jaxhear.cli.realtime.aids import RunningAid
from jaxhear.cli.realtime.ceiling import Ceiling
from jaxhear.cli.realtime.feedback import LONGEST_ROUND_TRIP
from jaxhear.core.processor import Processor
from jaxhear.dsp.levels import REFERENCE_LEVEL

FADE_IN_SECONDS, RECOVERY_SECONDS = 3.0, 0.2
_SWITCH_SECONDS, _DB_PER_SECOND = 0.05, 60.0
_LEAD_SECONDS = 0.001
"""By how much the canceller's path starts before the strongest feedback."""


class Ramp:
    """A value that moves to its `target` at a steady `speed` for each sample, with no click."""

    def __init__(self, value: float, target: float, speed: float) -> None:
        self.value, self.target, self.speed = value, target, speed

    def __call__(self, samples: int) -> Float[np.ndarray, "#samples 1"]:
        """Its next values, or one for all of them once it has arrived."""
        distance = self.target - self.value
        if not distance:
            return np.full((1, 1), self.value, float)
        left = np.maximum(abs(distance) - self.speed * np.arange(1, samples + 1), 0)
        values = self.target - np.sign(distance) * left
        self.value = float(values[-1])
        return values[:, None]


class Headset:
    """The aids, and all that keeps them safe to wear.

        microphones → aids, or past them → volume → ceiling → fade → headphones

    Args:
        aids: Each with the ears that it feeds: 0 is left and 1 is right. None feeds its ears with
            the microphone as it is. An ear that is not named is silent.
        block: The seconds in each call, which are rounded to a whole number of the aids' blocks.
        input_level, full_scale: The dB SPL of an RMS of 1 at the microphones and the headphones.
        ceiling: The level in dB SPL that no 125 ms pass.
        volume: In dB.

    Attributes:
        aided, volume: Ramps, whose targets may be set at any time. `aided` is from 0 to 1.
        round_trip: The samples from playing a sound to capturing its feedback, once that is known.
    """

    def __init__(
        self,
        aids: Sequence[tuple[Processor | None, list[int]]],
        block: float,
        *,
        input_level: float,
        full_scale: float,
        ceiling: float,
        volume: float = 0.0,
    ) -> None:
        fitted = [(aid, ears) for aid, ears in aids if aid is not None]
        aid = fitted[0][0]
        if len({(x.sample_rate, x.block_size, x.latency, x.channels) for x, _ in fitted}) > 1:
            raise ValueError("The two ears' models differ in rate, block, delay or microphones.")
        self.sample_rate = rate = aid.sample_rate
        self.latency, self.channels = aid.latency, aid.channels
        self.size = max(round(block * rate / aid.block_size), 1) * aid.block_size
        self.input_level, self.full_scale = input_level, full_scale
        self.aided = Ramp(1.0, 1.0, 1 / (_SWITCH_SECONDS * rate))
        self.volume = Ramp(volume, volume, _DB_PER_SECOND / rate)
        self.round_trip: int | None = None

        self._aids = [(RunningAid(aid, self.size), ears) for aid, ears in fitted]
        self._worn = np.isin([0, 1], [ear for _, ears in aids for ear in ears])
        self._fronts = [aid.nearest_outputs.index(ear % aid.output_channels) for ear in (0, 1)]
        self._fade = Ramp(0.0, 1.0, 1 / (FADE_IN_SECONDS * rate))
        self._recovery = Ramp(1.0, 1.0, 1 / (RECOVERY_SECONDS * rate))
        self._ceiling = Ceiling(rate, ceiling, full_scale)
        self._unaided = np.zeros((self.latency, 2))
        self._played = np.zeros((self.size + round(LONGEST_ROUND_TRIP * rate), 2))
        self._now = 0

    def __call__(
        self, captured: Float[np.ndarray, "samples microphones"], late: bool = False
    ) -> Float[np.ndarray, "samples 2"]:
        """The block to play. One that is `late` is silent, and the sound then fades back in."""
        heard = captured.astype(float) * 10 ** ((self.input_level - REFERENCE_LEVEL) / 20)
        sound = self._mixed(heard) * 10 ** (self.volume(self.size) / 20)
        if late or not np.isfinite(sound).all():
            sound, self._recovery.value = np.zeros_like(sound), 0.0
        else:
            fade = self._fade(self.size) ** 3 * self._recovery(self.size) ** 2
            sound = self._ceiling(sound) * fade
        self._played[self._places(0)] = sound
        self._now += self.size
        return (sound * 10 ** ((REFERENCE_LEVEL - self.full_scale) / 20)).astype(np.float32)

    @property
    def scene(self) -> tuple[str, float] | None:
        """The likeliest kind of scene and its probability, if the first aid has a programme."""
        if (scenes := self._aids[0][0].scenes) is None:
            return None
        probabilities = np.asarray(scenes)
        return KINDS[probabilities.argmax()], float(probabilities.max())

    def _mixed(
        self, heard: Float[np.ndarray, "samples microphones"]
    ) -> Float[np.ndarray, "samples 2"]:
        """The aids keep running while they are out. The unaided sound is given their lag."""
        line = np.vstack([self._unaided, heard[:, self._fronts] * self._worn])
        unaided, self._unaided = line[: self.size], line[self.size :]
        aided, played = unaided.copy(), self._feeding_back()
        for aid, ears in self._aids:
            own = None if played is None else played[:, ears[: aid.aid.output_channels]]
            aided[:, ears] = aid(heard, own)
        share = self.aided(self.size)
        return share * aided + (1 - share) * unaided

    def _feeding_back(self) -> Float[np.ndarray, "samples 2"] | None:
        """What was played a round trip ago."""
        if self.round_trip is None:
            return None
        lag = self.round_trip - round(_LEAD_SECONDS * self.sample_rate)
        return self._played[self._places(max(lag, self.size))]

    def _places(self, lag: int) -> np.ndarray:
        """Where the block that began `lag` samples ago lies in the ring of played sound."""
        return (self._now - lag + np.arange(self.size)) % len(self._played)
