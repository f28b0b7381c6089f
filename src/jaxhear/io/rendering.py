"""Streaming an audio file through processors into another, in constant memory."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

from jaxhear.core.loops import evened_length
from jaxhear.core.processor import Processor
from jaxhear.core.stream import Stream
from jaxhear.io.audio import AudioFile, audio_writer
from jaxhear.io.files import PathLike

_SECONDS_PER_CALL = 1.0


class Route(NamedTuple):
    """The way from some channels of one file to some of another.

    Attributes:
        processor: What they pass through.
        channels: Those of the input that feed it.
        gain_before, gain_after: Amplitude gains around it.
        outputs: Those of its outputs that are written.
    """

    processor: Processor
    channels: tuple[int, ...]
    gain_before: float = 1.0
    gain_after: float = 1.0
    outputs: tuple[int, ...] = (0,)


class MeanSquares(NamedTuple):
    """The power of the sound before and after.

    Attributes:
        input: Of the channels that were used.
        output: Of those that were written.
    """

    input: float
    output: float


def render(
    source: AudioFile,
    target: PathLike,
    routes: Sequence[Route],
    subtype: str | None = None,
    advance: Callable[[float], None] = lambda fraction: None,
    comment: str = "",
) -> MeanSquares:
    """Write the outputs of each route, with the length, rate and alignment of `source`.

    Args:
        source, target: The files.
        routes: In the order of the channels to write.
        subtype: The sample format, as for `write_audio`.
        advance: Is told each fraction of the work as it is done.
        comment: For the tags of `target`.

    Returns:
        The power before and after.
    """
    used = sorted({channel for route in routes for channel in route.channels})
    lanes = [_Lane(route, source.sample_rate) for route in routes]
    read = written = 0
    energy_in = energy_out = 0.0
    waiting = [np.zeros((0, len(route.outputs)), np.float32) for route in routes]
    width = sum(len(route.outputs) for route in routes)
    end = np.zeros((0, source.channels), np.float32)
    with audio_writer(target, source.sample_rate, width, subtype, comment) as write:
        for chunk in itertools.chain(source.chunks(), [end]):
            read, last = read + len(chunk), chunk is end
            waiting = [
                np.vstack([w, lane(chunk, last)]) for w, lane in zip(waiting, lanes, strict=True)
            ]
            ready = min(read - written, *map(len, waiting))
            output = np.hstack([samples[:ready] for samples in waiting])
            waiting = [samples[ready:] for samples in waiting]
            write(output)
            written += ready
            energy_in += float(np.square(chunk[:, used], dtype=float).sum()) / len(used)
            energy_out += float(np.square(output, dtype=float).sum()) / width
            advance(len(chunk) / max(source.length, 1))
    return MeanSquares(energy_in / read, energy_out / written)


class _Lane:
    """A route at work, resampling around a processor that was built for another rate."""

    def __init__(self, route: Route, rate: int) -> None:
        self.route, own_rate = route, route.processor.sample_rate
        blocks = max(round(_SECONDS_PER_CALL * own_rate / route.processor.block_size), 1)
        wait = evened_length(blocks, route.processor.checkpoint_steps)
        self.stream = Stream(route.processor, aligned=True, wait=wait)
        ways = (rate, own_rate, len(route.channels)), (own_rate, rate, len(route.outputs))
        self.resamplers = [soxr.ResampleStream(*way) for way in ways if own_rate != rate]

    def __call__(self, chunk: np.ndarray, last: bool) -> Float[np.ndarray, "samples outputs"]:
        samples = np.ascontiguousarray(chunk[:, self.route.channels]) * self.route.gain_before
        if self.resamplers:
            spare = np.zeros((64 * last, samples.shape[1]), samples.dtype)  # Covers rounding.
            samples = self.resamplers[0].resample_chunk(np.concatenate([samples, spare]), last)
        output = self.stream(samples.reshape(-1, *self.route.processor.sample_shape))
        output = np.concatenate([output, self.stream.flush()]) if last else output
        output = output.reshape(-1, self.route.processor.output_channels)
        output = output.take(self.route.outputs, axis=1)
        if self.resamplers:
            output = self.resamplers[1].resample_chunk(output.astype(np.float32), last)
        return output * self.route.gain_after
