"""Decoding a file through libsndfile, which reads as far as its header says."""

import contextlib
import io
import itertools
import mmap
import re
from collections.abc import Iterator
from pathlib import Path

import soundfile

from jaxhear.io.audio.decoder import CHUNK_SAMPLES, TRUNCATED, Decoder, Samples, changing, damaged

__all__ = ["SequentialSoundFile", "UnknownFormat", "read_comment", "sndfile_decoder"]

_UNKNOWN_LENGTH = 1 << 56
_UNKNOWN_SIZE = 0x7FFF_0000
"""A recorder that cannot seek back leaves this size in the header, or a larger one, or zero."""

_OGG_START = rb"(?s)OggS\x00\x02.{22}(?:\x01vorbis|OpusHead)"
"""The first page of a recording."""

_UNRECOGNISED = 1  # libsndfile's SF_ERR_UNRECOGNISED_FORMAT
_PART_OF_A_PAGE = "is truncated, or ends in bytes that are not sound. It gives {seconds:.2f} s."
_UNCOUNTED = "ends in bytes that its header does not count. They are not read."


class UnknownFormat(ValueError):
    """libsndfile knows no such kind of file."""


class SequentialSoundFile(soundfile.SoundFile):
    """Stops soundfile seeking after each read, which clicks in MP3 and fails in a streamed FLAC."""

    def seekable(self) -> bool:
        return False


def sndfile_decoder(path: Path) -> tuple[Decoder, str]:
    """Open a file that libsndfile knows.

    Args:
        path: A file that exists and is not empty.

    Returns:
        Its decoder, and libsndfile's name for its format. That is "STREAMED WAV" if the samples run
        on to the end of the file, beyond a size that the header could not give.
    """
    with _opened(path) as sound:
        rate, channels, kind, log = sound.samplerate, sound.channels, sound.format, sound.extra_info
        length = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
    if kind == "OGG" and len(links := _ogg_links(path)) > 1:
        found: set[str] = set()
        return Decoder(rate, channels, None, lambda: _chained(path, links, found), found), kind
    faults = _truncation(log)
    if kind in ("WAV", "WAVEX", "RF64"):
        size = 0 if kind == "RF64" else path.stat().st_size
        if _promises_less(log):
            faults.add(_UNCOUNTED)
        if size > 1 << 32 or (_UNCOUNTED in faults and (length == 0 or size > _UNKNOWN_SIZE)):
            kind = "STREAMED WAV"
    return Decoder(rate, channels, length, lambda: _chunks(path), faults), kind


def read_comment(path: Path) -> str:
    """The comment in a file's tags, or an empty text."""
    with _opened(path) as sound:
        return sound.comment


def _chunks(path: Path) -> Iterator[Samples]:
    with _opened(path) as sound:
        while len(chunk := sound.read(CHUNK_SAMPLES, "float32", always_2d=True)):
            yield chunk


def _ogg_links(path: Path) -> list[range]:
    """The bytes of each recording, where several were joined end to end.

    libsndfile stops after the first. FFmpeg goes on, but turns a second Vorbis recording of another
    quality into loud noise.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [page.start() for page in re.finditer(_OGG_START, data)]
        return [range(*ends) for ends in itertools.pairwise([*starts, len(data)])]


def _chained(path: Path, links: list[range], faults: set[str]) -> Iterator[Samples]:
    layouts = set()
    for link in links:
        with _opened(path, link) as sound:
            layouts.add((sound.samplerate, sound.channels))
            if len(layouts) > 1:
                raise changing(path)
            faults |= _truncation(sound.extra_info)
            left = sound.frames
            while len(chunk := sound.read(CHUNK_SAMPLES, "float32", always_2d=True)):
                left -= len(chunk)
                yield chunk
            if left > 0:
                faults.add(TRUNCATED)


@contextlib.contextmanager
def _opened(path: Path, part: range | None = None) -> Iterator[soundfile.SoundFile]:
    try:
        with path.open("rb") as file:
            source: int | io.BytesIO = file.fileno()
            if part is not None:
                file.seek(part.start)
                source = io.BytesIO(file.read(len(part)))
            with SequentialSoundFile(source, closefd=False) as sound:
                yield sound
    except soundfile.LibsndfileError as error:
        refusal = damaged(path, error.error_string)
        raise UnknownFormat(refusal) if error.code == _UNRECOGNISED else refusal from None


def _truncation(log: str) -> set[str]:
    """libsndfile opens a cut-off file as if it were whole, and says so only in its log."""
    sizes = re.findall(r"(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", log)
    cut_off = any(int(actual) < int(declared) < _UNKNOWN_SIZE for declared, actual in sizes)
    if cut_off or "end-of-stream" in log.lower().replace("end of stream", "end-of-stream"):
        return {TRUNCATED}
    return {_PART_OF_A_PAGE} if "Junk after the last page" in log else set()


def _promises_less(log: str) -> bool:
    """Whether the log says that what follows a WAV's samples is neither a chunk nor a tag."""
    after = log.partition("\ndata :")[2]
    is_tag = re.search(r"ID3v1|334449\)|APET", after)  # 334449 is "ID3", as the log prints it.
    return not is_tag and bool(re.search(r"Have 0 marker|Resynching|Exiting parser", after))
