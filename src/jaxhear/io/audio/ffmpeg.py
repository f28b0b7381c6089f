"""Decoding through FFmpeg: what phones and browsers record, and files that outrun their headers.

FFmpeg is given one open file, a few demuxers and no protocol, so it can follow no playlist,
reference or address.
"""

import contextlib
import itertools
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from jaxhear.io.audio.decoder import CHUNK_SAMPLES, TRUNCATED, Decoder, Samples, changing, damaged

__all__ = ["ffmpeg_decoder", "mp3_misstates_length"]

MAX_TRACKS = 32

_OPTIONS = {"protocol_whitelist": "none", "max_streams": str(MAX_TRACKS + 1)}
_WAV_OPTIONS = {"ignore_length": "1", "max_size": str(CHUNK_SAMPLES)}
_RECORDINGS = "mov,matroska,aac,amr"
_SLACK_SECONDS = 0.2
"""A stated duration may count the encoder's delay and padding, which are not played."""

_MP3_PADDING = 2 * 1152
"""The most samples that an encoder adds at the end: two frames."""

_TAGS = b"ID3", b"TAG", b"APETAGEX"
_GAP = "is damaged: a part in its middle cannot be decoded, and is left out."


def ffmpeg_decoder(path: Path, demuxer: str | None = None) -> Decoder:
    """Open the first audio track of a file, to be read to its end whatever its header says.

    Args:
        path: The file.
        demuxer: FFmpeg's name for its format. By default it is found among those of recorders.

    Returns:
        Its decoder.
    """
    with _opened(path, demuxer) as container:
        if len(container.streams) > MAX_TRACKS:
            raise ValueError(f"{path} has too many tracks: the limit is {MAX_TRACKS}.")
        if not (tracks := len(container.streams.audio)):
            raise ValueError(f"{path} has no audio track.")
        # A header may give half the rate or the channels, as that of high-efficiency AAC does.
        if (first := next(_frames(container, set()), None)) is None:
            raise ValueError(f"{path} holds no samples.")
        rate, channels = first.sample_rate, len(first.layout.channels)
        kind = container.format.name.partition(",")[0]
        seconds = _stated_seconds(container) if kind in ("mov", "matroska") else None
    length = round(seconds * rate) if seconds else None
    faults = {f"has {tracks} audio tracks. Only the first is read."} if tracks > 1 else set()

    def chunks() -> Iterator[Samples]:
        with _opened(path, demuxer) as container:
            samples = _as_floats(path, _frames(container, faults))
            yield from _gathered(samples, length if kind == "mov" else None)

    return Decoder(rate, channels, length, chunks, faults, round(_SLACK_SECONDS * rate))


def mp3_misstates_length(path: Path, length: int, sample_rate: int) -> bool:
    """Whether an MP3 file must be read to its end to learn its length.

    Args:
        path: The file.
        length: The number of samples that libsndfile found in its first header, or guessed.
        sample_rate: In Hz.

    Returns:
        True if it has no such header, or is several files joined end to end.
    """
    # What only libsndfile can read, such as an MP3 of a free bit rate, is left to it.
    with contextlib.suppress(ValueError), _opened(path, "mp3") as container:
        track = container.streams.audio[0]
        if not track.start_time:  # The header would give the encoder's delay.
            return True
        held = sum(packet.duration or 0 for packet in container.demux(track)) - track.start_time
        return held * track.time_base * sample_rate > length + _MP3_PADDING
    return False


@contextlib.contextmanager
def _opened(path: Path, demuxer: str | None) -> Iterator[Any]:
    options = _OPTIONS | {"format_whitelist": demuxer or _RECORDINGS}
    options |= _WAV_OPTIONS if demuxer == "wav" else {}
    # Before version 19, PyAV refuses a tag that is not UTF-8 unless it is told otherwise.
    is_strict = int(av.__version__.split(".")[0]) < 19
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if is_strict else {}
    try:
        with path.open("rb") as file:
            # If it could seek, it would search the samples of a streamed WAV for more chunks.
            source: Any = types.SimpleNamespace(read=file.read) if demuxer == "wav" else file
            with av.open(source, "r", demuxer, container_options=options, **lenient) as container:
                yield container
    except (av.FFmpegError, OSError) as error:  # A damaged index makes it seek before the start.
        raise damaged(path, f"{error.strerror}.") from None


def _stated_seconds(container: Any) -> float | None:
    track = container.streams.audio[0]
    if track.duration:
        return float(track.duration * track.time_base)
    if container.duration and len(container.streams) == 1:
        return container.duration / 1e6 - max(container.start_time or 0, 0) / 1e6
    return None


def _frames(container: Any, faults: set[str]) -> Iterator[Any]:
    if container.format.name == "mp3":
        return _mp3_frames(container, faults)
    return container.decode(audio=0)


def _mp3_frames(container: Any, faults: set[str]) -> Iterator[Any]:
    """An MP3 has no container, so its tags reach the decoder, and so does a frame that was cut."""
    last, skipped = None, b""
    waiting: list[Any] = []
    for packet in container.demux(audio=0):
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            frames = []
        if not frames:
            skipped = skipped or bytes(packet)
            continue
        if last is not None and skipped and not skipped.startswith(_TAGS):
            faults.add(_GAP)
        yield from waiting
        last, waiting, skipped = packet, frames, b""
    # A parser gives back only whole frames.
    if last is not None and not av.CodecContext.create("mp3", "r").parse(bytes(last)):
        faults.add(TRUNCATED)
    else:
        yield from waiting


def _as_floats(path: Path, frames: Iterator[Any]) -> Iterator[Samples]:
    to_floats, first = av.AudioResampler("flt"), None
    for frame in frames:
        kind = frame.sample_rate, frame.layout.name, frame.format.name
        if kind != (first := first or kind):
            raise changing(path)
        for floats in to_floats.resample(frame):
            yield floats.to_ndarray().reshape(floats.samples, -1)


def _gathered(frames: Iterator[Samples], length: int | None) -> Iterator[Samples]:
    """Frames joined into chunks. If `length` falls in the last frame, the rest is padding."""
    waiting: list[np.ndarray] = []
    given = done = 0
    for frame, following in itertools.pairwise(itertools.chain(frames, [None])):
        assert frame is not None
        if following is None and length is not None and length > done:
            frame = frame[: length - done]
        waiting.append(frame)
        done += len(frame)
        if following is None or done - given >= CHUNK_SAMPLES:
            yield np.concatenate(waiting)
            waiting, given = [], done
