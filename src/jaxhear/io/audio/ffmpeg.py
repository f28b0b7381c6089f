"""Decoding what phones and browsers record, through PyAV.

FFmpeg is given one open file, the one demuxer that its first bytes name, and no protocol, so it
can follow no playlist, reference or address.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxhear.io.audio.lengths import CHANGES
from jaxhear.io.audio.sndfile import CHUNK_SAMPLES, Decoder, damaged

__all__ = ["av_decoder", "demuxer_for"]

MAX_TRACKS = 32

_SIGNATURES = {
    "mov": rb".{4}(ftyp|moov|mdat)|\0.{3}(wide|free)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "amr": rb"#!AMR",
}
_OPTIONS = {"protocol_whitelist": "none", "max_streams": str(MAX_TRACKS + 1)}
_SLACK_SECONDS = 0.2
"""A stated duration may count the encoder's delay and padding, which are not played."""


def demuxer_for(path: Path) -> str | None:
    """FFmpeg's name for the container of the file `path`, if it is one that PyAV is to read."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for name, s in _SIGNATURES.items() if re.match(s, start, re.DOTALL)), None)


def av_decoder(path: Path, demuxer: str) -> Decoder:
    """Open the first audio track of a file.

    Args:
        path: The file.
        demuxer: What `demuxer_for` says of it.

    Returns:
        Its decoder.
    """
    with _opened(path, demuxer) as container:
        if len(container.streams) > MAX_TRACKS:
            raise ValueError(f"{path} has too many tracks: the limit is {MAX_TRACKS}.")
        if not (tracks := len(container.streams.audio)):
            raise ValueError(f"{path} has no audio track.")
        # A header may give half the rate or the channels, as that of high-efficiency AAC does.
        if (first := next(container.decode(audio=0), None)) is None:
            raise ValueError(f"{path} holds no samples.")
        rate, channels = first.sample_rate, len(first.layout.channels)
        seconds = _stated_seconds(container) if demuxer in ("mov", "matroska") else None
    length = round(seconds * rate) if seconds else None

    def chunks() -> Iterator[np.ndarray]:
        with _opened(path, demuxer) as container:
            yield from _gathered(_frames(path, container), length if demuxer == "mov" else None)

    warning = f"has {tracks} audio tracks. Only the first is read." if tracks > 1 else None
    return Decoder(rate, channels, length, chunks, round(_SLACK_SECONDS * rate), warning=warning)


@contextlib.contextmanager
def _opened(path: Path, demuxer: str) -> Iterator[Any]:
    try:
        import av
    except ImportError:
        raise ValueError(
            f"Reading {path} needs PyAV, which is the extra `av`: pip install 'jaxhear[av]'."
        ) from None
    # Before version 19, PyAV refuses a tag that is not UTF-8 unless it is told otherwise.
    is_strict = int(av.__version__.split(".")[0]) < 19
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if is_strict else {}
    try:
        with (
            path.open("rb") as file,
            av.open(file, "r", demuxer, container_options=_OPTIONS, **lenient) as container,
        ):
            yield container
    except (
        av.FFmpegError,
        OSError,
    ) as error:  # A damaged index makes FFmpeg seek before the start.
        raise damaged(path, f"{error.strerror}.") from None


def _stated_seconds(container: Any) -> float | None:
    track = container.streams.audio[0]
    if track.duration:
        return float(track.duration * track.time_base)
    if container.duration and len(container.streams) == 1:
        return container.duration / 1e6 - max(container.start_time or 0, 0) / 1e6
    return None


def _frames(path: Path, container: Any) -> Iterator[np.ndarray]:
    import av

    to_floats, first = av.AudioResampler("flt"), None
    for frame in container.decode(audio=0):
        kind = frame.sample_rate, frame.layout.name, frame.format.name
        if kind != (first := first or kind):
            raise ValueError(f"Cannot read {path}: {CHANGES}.")
        for floats in to_floats.resample(frame):
            yield floats.to_ndarray().reshape(floats.samples, -1)


def _gathered(frames: Iterator[np.ndarray], length: int | None) -> Iterator[np.ndarray]:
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
