"""Decoding a file through libsndfile, from its start to its true end."""

import bisect
import contextlib
import io
import itertools
import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile

from jaxhear.io.audio.lengths import CHANGES, UNKNOWN_SIZE, mpeg_frames, ogg_links, wave_data

__all__ = ["CHUNK_SAMPLES", "Decoder", "SequentialSoundFile", "damaged", "sndfile_decoder"]

CHUNK_SAMPLES = 1 << 16

_UNKNOWN_LENGTH = 1 << 56
_BIT_RATE_RANGE = 32
"""No frame of an MP3 file is this many times as large as another."""

_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_SAMPLE_BYTES |= {"ULAW": 1, "ALAW": 1}


class Decoder(NamedTuple):
    """A file's sound, and what the file says about it.

    Attributes:
        sample_rate: In Hz.
        channels: How many there are.
        length: The samples in each channel, or None if the file does not say.
        chunks: Gives the samples from the start, as float32 of shape (samples, channels).
        slack: By how many samples a whole file may fall short of `length`.
        cut_off: Whether the file is known to be truncated.
        warning: What else a reader should be told.
    """

    sample_rate: int
    channels: int
    length: int | None
    chunks: Callable[[], Iterator[np.ndarray]]
    slack: int = 0
    cut_off: bool = False
    warning: str | None = None


class SequentialSoundFile(soundfile.SoundFile):
    """Stops soundfile seeking after each read, which clicks in MP3 and fails in a streamed FLAC."""

    def seekable(self) -> bool:
        return False


def damaged(path: Path, cause: object) -> ValueError:
    """The error for the file `path`, which cannot be decoded because of `cause`."""
    return ValueError(f"{path} is not audio, or is truncated or damaged: {cause}")


def sndfile_decoder(path: Path) -> Decoder:
    """Open a file that libsndfile knows.

    Args:
        path: A file that exists and is not empty.

    Returns:
        Its decoder, with the true length of an MP3, Ogg or WAV file whose header does not give it.
    """
    with _opened(path) as sound:
        rate, channels, log = sound.samplerate, sound.channels, sound.extra_info
        kind, subtype = sound.format, sound.subtype
        length = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
    stated = Decoder(rate, channels, length, lambda: _read(path), cut_off=_promises_more(log))

    def in_view(length: int, spans: Sequence[range], zeros: int = 0, **layout: Any) -> Decoder:
        return Decoder(rate, channels, length, lambda: _read(path, length, spans, zeros, **layout))

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        try:
            frames, wave = mpeg_frames(data) if kind == "MP3" else None, wave_data(data)
            links = ogg_links(data) if kind == "OGG" else []
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}.") from None
    if len(links) > 1:
        return stated._replace(length=None, chunks=lambda: _read_links(path, links, rate, channels))
    if frames:
        # libsndfile divides the size of the file by that of its first frame, and stops there.
        zeros = _BIT_RATE_RANGE * sum(map(len, frames.spans))
        return in_view(frames.length, frames.spans, zeros)._replace(cut_off=frames.cut_off)
    if wave and wave.streamed and subtype in _SAMPLE_BYTES:
        length = len(wave.span) // (_SAMPLE_BYTES[subtype] * channels)
        raw = {"format": "RAW", "endian": "LITTLE", "subtype": subtype}
        return in_view(length, [wave.span], 0, samplerate=rate, channels=channels, **raw)
    if wave and wave.uncounted:
        warning = (
            f"ends in {wave.uncounted} bytes that its header does not count. They are not read."
        )
        return stated._replace(warning=warning)
    return stated


def read_comment(path: Path) -> str:
    """The comment in a file's tags, or an empty text."""
    with _opened(path) as sound:
        return sound.comment


def _read(path: Path, length: int | None = None, *view: Any, **layout: Any) -> Iterator[np.ndarray]:
    """The chunks of the whole file, or exactly `length` samples of a view of it."""
    left = _UNKNOWN_LENGTH if length is None else length
    with _opened(path, *view, **layout) as sound:
        while left and len(chunk := sound.read(min(CHUNK_SAMPLES, left), "float32", True)):
            left -= len(chunk)
            yield chunk
    if length is not None and left:
        raise damaged(path, f"decoding stopped after {length - left} of {length} samples.")


def _read_links(path: Path, links: list[range], rate: int, channels: int) -> Iterator[np.ndarray]:
    for link in links:
        with _opened(path, [link]) as sound:
            if (sound.samplerate, sound.channels) != (rate, channels):
                raise ValueError(f"Cannot read {path}: {CHANGES}.")
            length = sound.frames
        yield from _read(path, length, [link])


@contextlib.contextmanager
def _opened(
    path: Path, spans: Sequence[range] = (), zeros: int = 0, **layout: Any
) -> Iterator[soundfile.SoundFile]:
    try:
        with path.open("rb") as file:
            source = _View(file, spans, zeros) if spans else file.fileno()
            with SequentialSoundFile(source, closefd=False, **layout) as sound:
                yield sound
    except soundfile.LibsndfileError as error:
        raise damaged(path, error.error_string) from None


class _View(io.RawIOBase):
    """Some spans of a file, joined, and then `zeros` zero bytes."""

    def __init__(self, file: Any, spans: Sequence[range], zeros: int) -> None:
        self._file: BinaryIO = file
        self._spans, self._ends = spans, list(itertools.accumulate(map(len, spans)))
        self._size, self._position = self._ends[-1] + zeros, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted, data = max(min(len(buffer), self._size - self._position), 0), b""
        for index in range(bisect.bisect(self._ends, self._position), len(self._spans)):
            left = self._ends[index] - self._position - len(data)
            self._file.seek(self._spans[index].stop - left)
            data += self._file.read(min(left, wanted - len(data)))
            if len(data) == wanted:
                break
        buffer[:wanted] = data.ljust(wanted, b"\0")
        self._position += wanted
        return wanted


def _promises_more(log: str) -> bool:
    """libsndfile opens a cut-off file as if it were whole, and says so only in its log."""
    sizes = re.findall(r"(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", log)
    cut_off = any(int(actual) < int(declared) < UNKNOWN_SIZE for declared, actual in sizes)
    return cut_off or "end-of-stream" in log.lower().replace("end of stream", "end-of-stream")
