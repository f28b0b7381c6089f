"""Decoding a file through libsndfile, which reads as far as its header says, or through FFmpeg.

FFmpeg reads what phones and browsers record, and files that outrun their headers. It is given one
open file, a few demuxers and no protocol, so it can follow no playlist, reference or address.
"""

import contextlib
import io
import itertools
import mmap
import re
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
import soundfile
from jaxtyping import Float

CHUNK_SAMPLES = 1 << 16

TRUNCATED = "is truncated: it ends after {seconds:.2f} s."

Samples = Float[np.ndarray, "samples channels"]

_UNKNOWN_LENGTH = 1 << 56
_UNKNOWN_SIZE = 0x7FFF_0000
"""A recorder that cannot seek back leaves this size in the header, or a larger one, or zero."""

_OGG_START = rb"(?s)OggS\x00\x02.{22}(?:\x01vorbis|OpusHead)"
"""The first page of a recording."""

_UNRECOGNISED = 1  # libsndfile's SF_ERR_UNRECOGNISED_FORMAT
_PART_OF_A_PAGE = "is truncated, or ends in bytes that are not sound. It gives {seconds:.2f} s."
_UNCOUNTED = "ends in bytes that its header does not count. They are not read."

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


class Decoder(NamedTuple):
    """A file's sound, and what the file says about it.

    Attributes:
        sample_rate: In Hz.
        channels: How many there are.
        length: The samples in each channel, or None if the file does not say.
        chunks: Gives the samples from the start, as float32.
        faults: What a reader should be told, in words that follow the file's name. `chunks` may
            add to them, and `{seconds}` stands for the duration that it gave.
        slack: By how many samples a whole file may fall short of `length`.
    """

    sample_rate: int
    channels: int
    length: int | None
    chunks: Callable[[], Iterator[Samples]]
    faults: set[str]
    slack: int = 0


class _UnknownFormat(ValueError):
    """libsndfile knows no such kind of file."""


class SequentialSoundFile(soundfile.SoundFile):
    """Stops soundfile seeking after each read, which clicks in MP3 and fails in a streamed FLAC."""

    def seekable(self) -> bool:
        return False

    def chunks(self, dtype: str = "float32") -> Iterator[np.ndarray]:
        """The rest of the samples, with a channel axis."""
        while len(chunk := self.read(CHUNK_SAMPLES, dtype, always_2d=True)):
            yield chunk


def open_decoder(path: Path) -> Decoder:
    """libsndfile's decoder, unless it does not know the file or would stop before its end."""
    try:
        with _sndfile(path) as sound:
            rate, channels, kind = sound.samplerate, sound.channels, sound.format
            length, log = sound.frames if sound.frames < _UNKNOWN_LENGTH else None, sound.extra_info
    except _UnknownFormat:
        return _ffmpeg_decoder(path)
    if kind == "OGG" and len(links := _ogg_links(path)) > 1:
        found: set[str] = set()
        return Decoder(rate, channels, None, lambda: _chained(path, links, found), found)
    if kind == "MP3" and _mp3_misstates_length(path, length or 0, rate):
        return _ffmpeg_decoder(path, "mp3")
    faults = _truncation(log)
    if kind in ("WAV", "WAVEX", "RF64"):
        size = 0 if kind == "RF64" else path.stat().st_size
        if _promises_less(log):
            faults.add(_UNCOUNTED)
        if size > 1 << 32 or (_UNCOUNTED in faults and (length == 0 or size > _UNKNOWN_SIZE)):
            return _ffmpeg_decoder(path, "wav")  # It runs on beyond a size that it could not give.

    def chunks() -> Iterator[Samples]:
        with _sndfile(path) as sound:
            yield from sound.chunks()

    return Decoder(rate, channels, length, chunks, faults)


def read_comment(path: Path) -> str:
    """The comment in a file's tags, or an empty text."""
    with _sndfile(path) as sound:
        return sound.comment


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
        with _sndfile(path, link) as sound:
            layouts.add((sound.samplerate, sound.channels))
            if len(layouts) > 1:
                raise _changing(path)
            faults |= _truncation(sound.extra_info)
            left = sound.frames
            for chunk in sound.chunks():
                left -= len(chunk)
                yield chunk
            if left > 0:
                faults.add(TRUNCATED)


@contextlib.contextmanager
def _sndfile(path: Path, part: range | None = None) -> Iterator[SequentialSoundFile]:
    try:
        with path.open("rb") as file:
            source: int | io.BytesIO = file.fileno()
            if part is not None:
                file.seek(part.start)
                source = io.BytesIO(file.read(len(part)))
            with SequentialSoundFile(source, closefd=False) as sound:
                yield sound
    except soundfile.LibsndfileError as error:
        refusal = _damaged(path, error.error_string)
        raise _UnknownFormat(refusal) if error.code == _UNRECOGNISED else refusal from None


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


def _ffmpeg_decoder(path: Path, demuxer: str | None = None) -> Decoder:
    """Open the first audio track of a file, to be read to its end whatever its header says.

    `demuxer` is FFmpeg's name for its format. By default it is found among those of recorders.
    """
    with _ffmpeg(path, demuxer) as container:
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
        with _ffmpeg(path, demuxer) as container:
            samples = _as_floats(path, _frames(container, faults))
            yield from _gathered(samples, length if kind == "mov" else None)

    return Decoder(rate, channels, length, chunks, faults, round(_SLACK_SECONDS * rate))


def _mp3_misstates_length(path: Path, length: int, sample_rate: int) -> bool:
    """Whether an MP3 file must be read to its end to learn its length.

    It must if it has no header that gives the `length`, which libsndfile has then guessed, or if it
    is several files joined end to end.
    """
    # What only libsndfile can read, such as an MP3 of a free bit rate, is left to it.
    with contextlib.suppress(ValueError), _ffmpeg(path, "mp3") as container:
        track = container.streams.audio[0]
        if not track.start_time:  # The header would give the encoder's delay.
            return True
        held = sum(packet.duration or 0 for packet in container.demux(track)) - track.start_time
        return held * track.time_base * sample_rate > length + _MP3_PADDING
    return False


@contextlib.contextmanager
def _ffmpeg(path: Path, demuxer: str | None) -> Iterator[Any]:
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
        raise _damaged(path, f"{error.strerror}.") from None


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
            raise _changing(path)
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


def _changing(path: Path) -> ValueError:
    """The error for the file `path`, which joins recordings that do not match."""
    return ValueError(
        f"Cannot read {path}: its sample rate or its channels change part of the way through."
    )


def _damaged(path: Path, cause: object) -> ValueError:
    """The error for the file `path`, which cannot be decoded because of `cause`."""
    return ValueError(f"{path} is not audio, or is truncated or damaged: {cause}")
