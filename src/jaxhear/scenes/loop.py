"""The acoustic loop from a device's loudspeaker back to its microphones."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhear.core.driver import advance
from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.levels import REFERENCE_LEVEL, SOUND_LEVELS
from jaxhear.models.feedback.amplifier import DEFAULT_SATURATION, saturate
from jaxhear.scenes.paths import MAX_TAPS, MovingPath

__all__ = ["FeedbackLoop", "Looped"]


class LoopState(NamedTuple):
    """What a `FeedbackLoop` remembers.

    Attributes:
        device: The device's state.
        loudspeaker: What was played lately, and then what is still to be played.
        elapsed: The number of blocks so far, up to the last change of path.
    """

    device: Any
    loudspeaker: Float[Array, "..."]
    elapsed: Int[Array, "*batch"]


class Looped(NamedTuple):
    """One block of a `FeedbackLoop`.

    Attributes:
        audio, microphone: What was played, and what was picked up.
        path: The true path.
        device, free_energy: The device's own output, and its free energy.
    """

    audio: Float[Array, "..."]
    microphone: Float[Array, "..."]
    path: Float[Array, "..."]
    device: Any
    free_energy: Float[Array, "*time"]


class FeedbackLoop(Processor):
    """Any `device` with its loudspeaker heard by its microphones: y = v + f * u, u = device(y).

    The input is the sound v as it would reach the microphones without feedback, and the output is
    the loudspeaker's u. The device's block n is played during block n + 1. With two
    loudspeakers, as in a `BinauralAid`, each microphone hears the one at its own ear.

    Args:
        device: Any processor.
        path: Of the shape (taps,) or (taps, microphones), or a `MovingPath`.
        delay: Further seconds before a block is played.
        saturation: The level in dB SPL at which the loudspeaker clips, where an RMS of 1 is 100 dB.

    >>> import jaxhear, numpy as np
    >>> from jaxhear.models.feedback import Amplifier
    >>> from jaxhear.scenes.paths import synthetic_path
    >>> loop = FeedbackLoop(Amplifier(16000, gain=25.0), synthetic_path(16000), saturation=100.0)
    >>> whisper = np.random.default_rng(0).normal(scale=1e-4, size=8000)
    >>> float(np.abs(jaxhear.process(loop, whisper)).max())  # It howls.
    1.0
    """

    device: Processor
    path: MovingPath
    delay_size: int = eqx.field(static=True)
    saturation: Float[Array, ""] = parameter(SOUND_LEVELS, learned=False)

    def __init__(
        self,
        device: Processor,
        path: MovingPath | FloatLike,
        *,
        delay: float = 0.0,
        saturation: FloatLike = DEFAULT_SATURATION,
    ) -> None:
        if not isinstance(path, MovingPath):
            path = MovingPath(as_float(path)[None], interval=1.0)
        self.device, self.path, self.saturation = device, path, as_float(saturation)
        self.delay_size = round(delay * device.sample_rate)

    def __check_init__(self) -> None:
        shape = self.path.responses.shape[1:]
        if (*shape, 1)[1] != self.channels:
            raise ValueError(
                f"{type(self.device).__name__} needs one path for each microphone, in the shape "
                f"(taps, {self.channels}), but got {shape}."
            )
        if not 0 <= self.delay_size <= MAX_TAPS:
            raise ValueError(
                f"The extra delay must be from 0 to {MAX_TAPS} samples, but is {self.delay_size}: "
                "a block cannot be played before the device has made it."
            )

    @property
    def sample_rate(self) -> int:
        return self.device.sample_rate

    @property
    def block_size(self) -> int:
        return self.device.block_size

    @property
    def channels(self) -> int:
        return self.device.channels

    @property
    def output_channels(self) -> int:
        return self.device.output_channels

    @property
    def nearest_outputs(self) -> tuple[int, ...]:
        return self.device.nearest_outputs

    @property
    def reference_level(self) -> Any:
        """The device's calibration."""
        return getattr(self.device, "reference_level", REFERENCE_LEVEL)

    @property
    def latency(self) -> int:
        """The forward delay in samples, from the microphone to the loudspeaker."""
        return self.device.latency + self.block_size + self.delay_size

    @property
    def fast_loop(self) -> Loop:
        return Loop(cheap=True)

    def unidentified(self) -> Needs:
        return of_stage(self, "device")

    def init(self) -> LoopState:
        samples = self.path.responses.shape[1] - 1 + self.block_size + self.delay_size
        silence = jnp.zeros((samples, *self.output_shape))
        return LoopState(self.device.init(), silence, jnp.zeros((), jnp.int32))

    def step(self, state: LoopState, source: Float[Array, "block ..."]) -> tuple[LoopState, Looped]:
        responses = self.path.responses
        blocks_each = max(round(self.path.interval * self.sample_rate / self.block_size), 1)
        path = responses[0] if len(responses) == 1 else responses[state.elapsed // blocks_each]
        played = state.loudspeaker[: len(state.loudspeaker) - self.delay_size]
        microphone = source + self._feedback(played, path).T.reshape(source.shape)
        device, output = advance(self.device, state.device, microphone)

        audio = saturate(output.audio.ravel(), self.saturation).reshape(output.audio.shape)
        loudspeaker = shift_in(state.loudspeaker, audio)
        elapsed = jnp.minimum(state.elapsed + 1, (len(responses) - 1) * blocks_each)
        picked_up = split_missing(microphone)[0]
        looped = Looped(played[-self.block_size :], picked_up, path, output, output.free_energy)
        return LoopState(device, loudspeaker, elapsed), looped

    def _feedback(self, played: Array, path: Array) -> Float[Array, "*microphones block"]:
        if self.output_channels == 1:
            return convolve(played, path.T)
        beside = jnp.stack([played[:, output] for output in self.nearest_outputs])
        return jax.vmap(convolve)(beside, path.reshape(len(path), -1).T)
