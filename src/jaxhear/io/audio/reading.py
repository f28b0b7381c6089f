"""Reading audio files, whole or in chunks."""

import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

from jaxhear.io.audio.decoding import (
    TRUNCATED,
    open_decoder,
)
from jaxhear.io.audio.writing import MAX_CHANNELS, audio_format
from jaxhear.io.files import PathLike, existing_file

MIN_RATE, MAX_RATE = 8_000, 192_000

_READ_ONLY_SUFFIXES = ".3gp .aac .aifc .amr .m4a .m4b .mka .mkv .mov .mp2 .mp4 .weba .webm"


class Audio(NamedTuple):
    """A recording.

    Attributes:
        samples: With time first, and always with a channel axis.
        sample_rate: In Hz.
    """

    samples: Float[np.ndarray, "samples channels"]
    sample_rate: int


class AudioFile:
    """A file that has been found to be audio. `FILE:N` names channel N of FILE, from 0.

    Attributes:
        path: The file, without the channel.
        sample_rate: In Hz.
        channels: How many `chunks` gives.
    """

    def __init__(self, name: PathLike) -> None:
        path, self._channel = split_channel(name)
        self.path = existing_file(path)
        self._decoder = open_decoder(self.path)
        self.sample_rate, channels = self._decoder.sample_rate, self._decoder.channels
        if not MIN_RATE <= self.sample_rate <= MAX_RATE:
            raise ValueError(f"{path} is sampled at {self.sample_rate} Hz, outside 8 to 192 kHz.")
        if channels > MAX_CHANNELS:
            raise ValueError(f"{path} has {channels} channels: the limit is {MAX_CHANNELS}.")
        if self._channel is not None and self._channel >= channels:
            raise ValueError(f"{path} has no channel {self._channel}, only 0 to {channels - 1}.")
        self.channels: int = channels if self._channel is None else 1

    @functools.cached_property
    def length(self) -> int:
        """The samples in each channel, as the file states them or else by decoding it."""
        stated = self._decoder.length
        return sum(map(len, self._decoder.chunks())) if stated is None else stated

    def chunks(self) -> Iterator[Float[np.ndarray, "samples channels"]]:
        """The samples in order, in pieces of bounded size."""
        decoder, done = self._decoder, 0
        for chunk in decoder.chunks():
            chunk = chunk if self._channel is None else chunk[:, [self._channel]]
            if not np.isfinite(chunk).all():
                first = done + np.argwhere(~np.isfinite(chunk))[0, 0]
                raise ValueError(f"{self.path} has a NaN or infinite value at sample {first}.")
            done += len(chunk)
            yield chunk
        if done == 0:
            raise ValueError(f"{self.path} holds no samples.")
        if done + decoder.slack < (decoder.length or 0):
            decoder.faults.add(TRUNCATED)
        for fault in sorted(decoder.faults):
            said = fault.format(seconds=done / self.sample_rate)
            warnings.warn(f"{self.path} {said}", stacklevel=2)

    def mono_chunks(
        self, sample_rate: int | None = None
    ) -> Iterator[Float[np.ndarray, " samples"]]:
        """As `chunks`, but the mean of the channels, resampled if `sample_rate` is given."""
        chunks = (chunk.mean(axis=1) for chunk in self.chunks())
        if sample_rate in (None, self.sample_rate):
            yield from chunks
            return
        resampler = soxr.ResampleStream(self.sample_rate, sample_rate, 1)
        yield from map(resampler.resample_chunk, chunks)
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def is_audio(path: Path) -> bool:
    """Whether the file `path` is named as audio, or under any other name opens as audio."""
    if audio_format(path) or path.suffix.lower() in _READ_ONLY_SUFFIXES.split():
        return True
    try:
        AudioFile(path)
    except (ValueError, OSError):
        return False
    return True


def split_channel(name: PathLike) -> tuple[Path, int | None]:
    """The file and the channel in `FILE:N`, unless a file has that very name."""
    match = re.fullmatch(r"(.+):(\d+)", str(name))
    if match and not Path(name).exists():
        return Path(match[1]), int(match[2])
    return Path(name), None


def read_audio(name: PathLike, sample_rate: int | None = None) -> Audio:
    """Read a whole file.

    Args:
        name: The file, or `FILE:N` for its channel N, from 0.
        sample_rate: The rate in Hz to resample to. By default the file's own is kept.

    Returns:
        The samples, as float32 with a full scale of ±1, and their rate.
    """
    file = AudioFile(name)
    samples = np.concatenate(list(file.chunks()))
    if sample_rate in (None, file.sample_rate):
        return Audio(samples, file.sample_rate)
    return Audio(soxr.resample(samples, file.sample_rate, sample_rate), sample_rate)


def read_response(name: PathLike, sample_rate: int) -> Float[np.ndarray, "taps channels"]:
    """Impulse responses at `sample_rate`, resampled with their gain at each frequency kept."""
    taps, rate = read_audio(name)
    if rate == sample_rate:
        return taps
    length = -(-len(taps) * sample_rate // rate)
    padded = np.pad(taps, [(0, rate // sample_rate + 1), (0, 0)])
    return soxr.resample(padded, rate, sample_rate)[:length] * np.float32(rate / sample_rate)
