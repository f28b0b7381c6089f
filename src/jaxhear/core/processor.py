"""Filters over blocks of audio."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxhear.core.driver import run
from jaxhear.core.filter import Filter
from jaxhear.core.inputs import AudioLike, as_audio, in_default_precision, without_mono_axis
from jaxhear.core.loops import evened_length

MAX_BLOCK_SIZE = 1 << 20


class Processor(Filter):
    """A `Filter` that takes a block of samples and whose output has an `audio` block.

    A block has shape `(block_size,)`, or `(block_size, channels)` for several microphones. The
    output is mono, unless a subclass has more `output_channels`, and lags the input by `latency`
    samples. A live system waits for a block to fill, which adds `block_size` samples.
    """

    if TYPE_CHECKING:  # Read-only, so that a subclass may give a field or a property.

        @property
        def sample_rate(self) -> int: ...
        @property
        def block_size(self) -> int: ...
        @property
        def latency(self) -> int: ...
    else:
        sample_rate: eqx.AbstractVar[int]
        block_size: eqx.AbstractVar[int]
        latency: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        if not (self.sample_rate > 0 and 0 < self.block_size <= MAX_BLOCK_SIZE):
            raise ValueError(
                f"{type(self).__name__} needs a positive sample rate and blocks of 1 to "
                f"{MAX_BLOCK_SIZE} samples, but got {self.sample_rate} Hz and {self.block_size}."
            )

    @property
    def channels(self) -> int:
        """The number of microphones."""
        return 1

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one instant of input."""
        return () if self.channels == 1 else (self.channels,)

    @property
    def output_channels(self) -> int:
        """The number of loudspeakers."""
        return 1

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one instant of output."""
        return () if self.output_channels == 1 else (self.output_channels,)

    @property
    def nearest_outputs(self) -> tuple[int, ...]:
        """The loudspeaker beside each microphone. By default they share them out evenly."""
        return tuple(m * self.output_channels // self.channels for m in range(self.channels))

    def blocks(self, audio: AudioLike, *, tail: int = 0) -> Float[Array, "blocks size ..."]:
        """Cut `audio` into the steps that `run` takes, after at least `tail` zeros at its end."""
        return self._cut(audio, tail, 0.0)

    def as_steps(self, data: Any, /) -> Any:
        """Blocks as they are, or audio cut into blocks. The last one may be partly missing."""
        shape = getattr(data, "shape", ())
        if not shape or shape[1:] == (self.block_size, *self.sample_shape):
            return data
        return self._cut(data, 0, jnp.nan)

    def as_input(self, audio: AudioLike) -> Float[Array | np.ndarray, "samples ..."]:
        """`audio` as floats in this processor's shape. One channel may come as (samples, 1)."""
        samples = as_audio(audio)
        samples = without_mono_axis(samples) if self.channels == 1 else samples
        self.check_audio(samples)
        return samples

    def check_audio(self, audio: Any) -> None:
        """Raise unless `audio` is an array with time first and this processor's channels."""
        shape = getattr(audio, "shape", None)
        if not shape or shape[1:] != self.sample_shape:
            wanted = "(samples,)" if self.channels == 1 else f"(samples, {self.channels})"
            raise ValueError(
                f"{type(self).__name__} takes audio of shape {wanted}, but got "
                f"{shape or type(audio).__name__}. Time is the first axis: transpose a "
                "channels-first array, and use `batch` for several signals."
            )

    def check(self, xs: PyTree, /) -> None:
        block, shape = (self.block_size, *self.sample_shape), getattr(xs, "shape", ())
        if shape[1:] != block:
            raise ValueError(
                f"{type(self).__name__} steps over blocks of shape {block}, but got data of shape "
                f"{shape}. Pass `processor.blocks(audio)` with time as the first axis of `audio`, "
                "or call `process(processor, audio)`."
            )

    def _cut(self, audio: AudioLike, tail: int, filling: float) -> Float[Array, "blocks size ..."]:
        samples = in_default_precision(self.as_input(audio))
        padding = [(0, tail + -(len(samples) + tail) % self.block_size), (0, 0)][: samples.ndim]
        samples = jnp.pad(samples, padding, constant_values=filling)
        return samples.reshape(-1, self.block_size, *self.sample_shape)


def process(processor: Processor, audio: AudioLike) -> Float[Array, "samples ..."]:
    """The processor's output for a whole signal.

    Args:
        processor: Such as a `Compensator`, a `Denoiser` or a `HearingAid`.
        audio: Floats of shape (samples,) or (samples, channels). A NaN or infinite one is missing.

    Returns:
        The samples, with the length and alignment of the input: of shape (samples,), or
        (samples, 2) from a `BinauralAid`.
    """
    return _process(processor, in_default_precision(processor.as_input(audio)))


@eqx.filter_jit
def _process(processor: Processor, audio: Array) -> Array:
    needed = -(-(len(audio) + processor.latency) // processor.block_size)
    samples = evened_length(needed, processor.checkpoint_steps) * processor.block_size
    _, outputs = run(processor, processor.blocks(audio, tail=samples - len(audio)))
    return outputs.audio.reshape(-1, *processor.output_shape)[processor.latency :][: len(audio)]
