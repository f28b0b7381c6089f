"""Finding the sound in an MP3, Ogg or WAV file whose header does not give its true length.

libsndfile reads no further than the length that it finds in a header or guesses from a bit rate.
"""

import itertools
import mmap
import re
import struct
from typing import NamedTuple

__all__ = [
    "CHANGES",
    "UNKNOWN_SIZE",
    "MpegFrames",
    "WaveData",
    "mpeg_frames",
    "ogg_links",
    "wave_data",
]

UNKNOWN_SIZE = 0x7FFF_0000
"""A recorder that cannot seek back leaves this size in the header, or a larger one, or zero."""

CHANGES = "its sample rate or its channels change part of the way through"

_MOST_JUNK = 1 << 16
_MOST_CHUNKS = 1024
_KILOBITS = {  # By whether the version is MPEG-1, and by the layer.
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_FRAME_OR_TAG = re.compile(rb"\xff[\xe0-\xff]|ID3")

Bytes = bytes | mmap.mmap


class MpegFrames(NamedTuple):
    """The frames of sound in an MPEG audio file.

    Attributes:
        spans: The runs of bytes that hold them.
        length: The samples in each channel.
        cut_off: Whether the file ends within a frame.
    """

    spans: list[range]
    length: int
    cut_off: bool


class WaveData(NamedTuple):
    """The samples in a WAV file.

    Attributes:
        span: The bytes that hold them.
        streamed: Whether the header gives no size, so that they run to the end of the file.
        uncounted: The bytes after them that are neither a chunk nor a tag.
    """

    span: range
    streamed: bool
    uncounted: int


class _Frame(NamedTuple):
    size: int
    samples: int
    kind: tuple[int, int, bool]


def mpeg_frames(data: Bytes) -> MpegFrames | None:
    """Count the frames of an MP2 or MP3 file.

    Args:
        data: The whole file.

    Returns:
        The frames, or None if the file's own header counts them all or it has none that are known.
    """
    spans: list[range] = []
    count, promised, cut_off, first = 0, 0, False, None
    position = _next_frame(data, 0)
    while position is not None and (frame := _frame_at(data, position)):
        first, end = first or frame, position + frame.size
        if frame.kind != first.kind:
            raise ValueError(CHANGES)
        if cut_off := end > len(data):
            break
        if (stated := _stated_frames(data[position : position + 48])) is not None:
            promised = promised if spans else stated
        else:
            joins = spans and spans[-1].stop == position
            spans.append(range(spans.pop().start if joins else position, end))
            count += 1
        following = _frame_at(data, end)
        position = end if following and following.kind == first.kind else _next_frame(data, end)
    if first is None or count <= promised + (promised > 0):
        return None
    return MpegFrames(spans, count * first.samples, cut_off)


def ogg_links(data: Bytes) -> list[range]:
    """Split an Ogg file into the recordings that were joined end to end to make it.

    Args:
        data: The whole file.

    Returns:
        The bytes of each.
    """
    pages = ((page.start(), page[1] == b"\2") for page in re.finditer(rb"OggS\0([\0-\7])", data))
    starts = [
        start for (_, first), (start, opens) in itertools.pairwise(pages) if opens and not first
    ]
    return [range(*ends) for ends in itertools.pairwise([0, *starts, len(data)])]


def wave_data(data: Bytes) -> WaveData | None:
    """Find the samples of a WAV or RF64 file.

    Args:
        data: The whole file.

    Returns:
        Where they lie, or None if it is no such file.
    """
    if data[:4] not in (b"RIFF", b"RF64"):
        return None
    start, long_size = 12, None
    for _ in range(_MOST_CHUNKS):
        if start + 8 > len(data):
            return None
        name, size = struct.unpack_from("<4sI", data, start)
        start += 8
        if name == b"data":
            break
        if name == b"ds64":
            long_size = int.from_bytes(data[start + 8 : start + 16], "little")
        start += size + size % 2
    else:
        return None
    size = size if long_size is None else long_size
    end = start + size
    if end <= len(data) and (_is_metadata(data, end) or _is_metadata(data, end + size % 2)):
        return WaveData(range(start, end), False, 0)
    wrapped = len(data) - start >= 1 << 32 or size >= UNKNOWN_SIZE
    if size == 0 or (wrapped and long_size is None):
        return WaveData(range(start, len(data)), True, 0)
    return WaveData(range(start, end), False, max(len(data) - end, 0))


def _is_metadata(data: Bytes, position: int) -> bool:
    """Whether a chunk or a tag starts here, or the file ends."""
    head = data[position : position + 8]
    if len(head) < 8 or head.startswith((b"ID3", b"TAG", b"APETAGEX")):
        return True
    fits = position + 8 + int.from_bytes(head[4:], "little") <= len(data)
    return fits and re.fullmatch(rb"[\w ]{4}", head[:4]) is not None


def _frame_at(data: Bytes, position: int) -> _Frame | None:
    header = int.from_bytes(data[position : position + 4])
    version, layer = header >> 19 & 3, 4 - (header >> 17 & 3)
    speed, rate_index = header >> 12 & 15, header >> 10 & 3
    known = version in _RATES and layer in (2, 3) and 0 < speed < 15 and rate_index < 3
    if header >> 21 != 0x7FF or not known:
        return None
    rate, samples = _RATES[version][rate_index], 1152 if version == 3 or layer == 2 else 576
    size = 125 * samples * _KILOBITS[version == 3, layer][speed - 1] // rate + (header >> 9 & 1)
    return _Frame(size, samples, (layer, rate, header >> 6 & 3 == 3))


def _next_frame(data: Bytes, position: int) -> int | None:
    """The start of three like frames in a row, past any ID3 tags and a little junk."""
    limit = position + _MOST_JUNK
    while match := _FRAME_OR_TAG.search(data, position, limit):
        position = match.start()
        tag = data[position : position + 10]
        if re.fullmatch(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", tag, re.DOTALL):
            size = sum(byte << 7 * k for k, byte in enumerate(tag[:5:-1]))
            position, limit = position + 10 + size, limit + size
        elif _starts_a_run(data, position):
            return position
        else:
            position += 1
    return None


def _starts_a_run(data: Bytes, position: int) -> bool:
    kinds = set()
    for _ in range(3):
        if (frame := _frame_at(data, position)) is None:
            return False
        kinds.add(frame.kind)
        position += frame.size
    return len(kinds) == 1


def _stated_frames(start: bytes) -> int | None:
    """The count in a Xing header, which takes a frame's place, or None for a frame of sound."""
    match = re.match(rb"(?s).{6}\0{7,32}(?:Xing|Info)\0\0\0(.)(.{4})", start)
    return None if match is None else (match[1][0] & 1) * int.from_bytes(match[2])
