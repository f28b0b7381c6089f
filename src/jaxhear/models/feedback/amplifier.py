"""The device of the paper's Fig. 1: a canceller and a forward path."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, Bounded
from jaxhear.core.driver import advance
from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL, SOUND_LEVELS, db_to_amplitude
from jaxhear.models.feedback.canceller import MAX_SAMPLES, Cancelled, Canceller, CancellerInput

DEFAULT_SATURATION = 140.0


class AmplifierState(NamedTuple):
    """What an `Amplifier` remembers.

    Attributes:
        canceller, forward: The states of its parts.
        queue: The samples that are being delayed.
        playing: The block that the loudspeaker plays next.
        shortfall: The dB that the gain has yet to rise.
    """

    canceller: Any
    forward: tuple[Any, ...]
    queue: Float[Array, "*batch queued"]
    playing: Float[Array, "*batch block"]
    shortfall: Float[Array, "*batch"]


class Amplified(NamedTuple):
    """An `Amplifier`'s output.

    Attributes:
        audio: The block to play next.
        cancelled, forward: The outputs of its parts.
        free_energy: The sum of theirs.
    """

    audio: Float[Array, "*time block"]
    cancelled: Cancelled
    forward: tuple[Any, ...]
    free_energy: Float[Array, "*time"]


class Amplifier(Processor):
    """u = G (y - f * u), where G is the `forward` processors in turn, a `gain` in dB and a delay.

    Each output block is taken to be played during the next, as `FeedbackLoop` does.

    Args:
        sample_rate: In Hz.
        canceller, forward: The parts, which must share a block size.
        gain: In dB.
        delay: The seconds from microphone to loudspeaker, with that block and the latency of
            `forward`. By default it is the least possible.
        rise, rise_rate: The gain starts `rise` dB lower, and climbs at `rise_rate` dB a second.
        saturation: Peaks are clipped at this level in dB SPL, before the canceller sees them.

    >>> from jaxhear.models.feedback import FDKF
    >>> Amplifier(16000, canceller=FDKF(16000), gain=20.0, delay=0.008).latency
    48
    """

    canceller: Canceller | None
    forward: tuple[Processor, ...]
    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    latency: int = eqx.field(static=True)
    gain: Float[Array, ""] = parameter(Bounded(-200.0, 200.0), learned=False)
    rise: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False)
    rise_rate: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False)
    saturation: Float[Array, ""] = parameter(SOUND_LEVELS, learned=False)

    def __init__(
        self,
        sample_rate: int,
        *,
        canceller: Canceller | None = None,
        forward: Sequence[Processor] = (),
        gain: FloatLike = 0.0,
        delay: float | None = None,
        rise: FloatLike = 0.0,
        rise_rate: FloatLike = 2.0,
        saturation: FloatLike = DEFAULT_SATURATION,
    ) -> None:
        self.sample_rate, self.canceller, self.forward = sample_rate, canceller, tuple(forward)
        self.block_size = (self._parts or [FilterBank(sample_rate)])[0].block_size
        self.latency = (
            self._forward_latency if delay is None else round(delay * sample_rate) - self.block_size
        )
        self.gain, self.saturation = as_float(gain), as_float(saturation)
        self.rise, self.rise_rate = as_float(rise), as_float(rise_rate)

    def __check_init__(self) -> None:
        for part in self._parts:
            found = part.sample_rate, part.block_size, getattr(part, "channels", 1)
            if found != (self.sample_rate, self.block_size, 1):
                raise ValueError(
                    f"Every part must take mono blocks of {self.block_size} samples at "
                    f"{self.sample_rate} Hz, but {type(part).__name__} has a rate, block size and "
                    f"channels of {found}."
                )
        delay, least = self.block_size + self.latency, self.block_size + self._forward_latency
        if not least <= delay <= MAX_SAMPLES:
            raise ValueError(
                f"The forward delay is {delay} samples, but blocks of {self.block_size} and the "
                f"forward path need at least {least}, and the limit is {MAX_SAMPLES}. Change "
                "`delay`, or use smaller blocks."
            )
        if self.canceller is not None and delay <= self.canceller.order:
            warnings.warn(
                f"A forward delay of {delay} samples does not exceed the predictor's order, "
                f"{self.canceller.order}, so the feedback path may not be identifiable. Raise "
                "`delay` or lower `order`.",
                stacklevel=4,
            )

    @property
    def _parts(self) -> list[Any]:
        return [part for part in (self.canceller, *self.forward) if part is not None]

    @property
    def _forward_latency(self) -> int:
        return sum(stage.latency for stage in self.forward)

    def unidentified(self) -> Needs:
        """A part could lower the scores of those after it by turning the sound down."""
        needs = dict.fromkeys(("gain", "rise", "rise_rate", "saturation"), OUTPUT_LOSS)
        if self.canceller is None and len(self.forward) == 1:
            needs |= {f"forward.0.{x}": need for x, need in self.forward[0].unidentified().items()}
        else:
            needs |= {f"forward.{index}": OUTPUT_LOSS for index in range(len(self.forward))}
        own = {} if self.canceller is None else of_stage(self, "canceller")
        return super().unidentified() | needs | own

    def init(self) -> AmplifierState:
        return AmplifierState(
            None if self.canceller is None else self.canceller.init(),
            tuple(stage.init() for stage in self.forward),
            queue=jnp.zeros(self.latency - self._forward_latency),
            playing=jnp.zeros(self.block_size),
            shortfall=self.rise,
        )

    def step(
        self, state: AmplifierState, block: Float[Array, " block"]
    ) -> tuple[AmplifierState, Amplified]:
        if self.canceller is None:
            canceller = None
            cancelled = Cancelled(split_missing(block)[0], jnp.zeros(1), jnp.zeros(()))
        else:
            signals = CancellerInput(block, state.playing)
            canceller, cancelled = advance(self.canceller, state.canceller, signals)
        stages, outputs = [], [cancelled]
        for stage, stage_state in zip(self.forward, state.forward, strict=True):
            stage_state, output = advance(stage, stage_state, outputs[-1].audio)
            stages.append(stage_state)
            outputs.append(output)

        amplified = db_to_amplitude(self.gain - state.shortfall) * outputs[-1].audio
        queue = jnp.concatenate([state.queue, saturate(amplified, self.saturation)])
        audio, queue = jnp.split(queue, [self.block_size])
        risen = self.rise_rate * (self.block_size / self.sample_rate)
        shortfall = jnp.where(state.shortfall > risen, state.shortfall - risen, 0)
        energy = jnp.stack([output.free_energy for output in outputs]).sum()
        state = AmplifierState(canceller, tuple(stages), queue, audio, shortfall)
        return state, Amplified(audio, cancelled, tuple(outputs[1:]), energy)


def saturate(audio: Float[Array, " block"], level: Float[Array, ""]) -> Float[Array, " block"]:
    """`audio` with its peaks clipped at `level` dB SPL."""
    peak = db_to_amplitude(level - REFERENCE_LEVEL)
    return jnp.clip(audio, -peak, peak)
