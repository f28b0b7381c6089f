"""Audio files: whatever libsndfile reads, whole or in chunks."""

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jaxhear.core.inputs import AudioLike, as_audio
from jaxhear.io.files import PathLike, atomic, existing_file

MIN_RATE, MAX_RATE = 8_000, 192_000
MAX_CHANNELS = 64
CHUNK_SAMPLES = 1 << 16

_FORMATS = {"AIF": "AIFF", "OGA": "OGG", "WAVE": "WAV"}
_FLOAT_SUBTYPES = {"FLOAT", "DOUBLE"}


class Audio(NamedTuple):
    """Samples, with time first and always a channel axis, and their rate in Hz."""

    samples: Float[np.ndarray, "samples channels"]
    sample_rate: int


class AudioFile:
    """A file that has been found to be audio. `FILE:N` names channel N of FILE, from 0."""

    def __init__(self, name: PathLike) -> None:
        path, self._channel = split_channel(name)
        self.path = existing_file(path)
        with self._open() as sound:
            self.sample_rate: int = sound.samplerate
            self.length: int = sound.frames
            channels, self._log = sound.channels, sound.extra_info
        if not MIN_RATE <= self.sample_rate <= MAX_RATE:
            raise ValueError(f"{path} is sampled at {self.sample_rate} Hz, outside 8 to 192 kHz.")
        if channels > MAX_CHANNELS:
            raise ValueError(f"{path} has {channels} channels: the limit is {MAX_CHANNELS}.")
        if self._channel is not None and self._channel >= channels:
            raise ValueError(f"{path} has no channel {self._channel}, only 0 to {channels - 1}.")
        self.channels: int = channels if self._channel is None else 1

    def chunks(self) -> Iterator[Float[np.ndarray, "samples channels"]]:
        """The samples in order, in pieces of bounded size."""
        done = 0
        with self._open() as sound:
            while len(chunk := sound.read(CHUNK_SAMPLES, dtype="float32", always_2d=True)):
                chunk = chunk if self._channel is None else chunk[:, [self._channel]]
                if not np.isfinite(chunk).all():
                    first = done + np.argwhere(~np.isfinite(chunk))[0, 0]
                    raise ValueError(f"{self.path} has a NaN or infinite value at sample {first}.")
                done += len(chunk)
                yield chunk
        if done == 0:
            raise ValueError(f"{self.path} holds no samples.")
        if done < self.length or _header_promises_more(self._log):
            seconds = done / self.sample_rate
            warnings.warn(f"{self.path} is truncated: it ends after {seconds:.2f} s.", stacklevel=2)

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

    @contextlib.contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        try:
            with (
                self.path.open("rb") as file,
                soundfile.SoundFile(file.fileno(), closefd=False) as s,
            ):
                yield s
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{self.path} is not audio, or is truncated or damaged: {error.error_string}"
            ) from None


def split_channel(name: PathLike) -> tuple[Path, int | None]:
    """The file and the channel in `FILE:N`, unless a file has that very name."""
    match = re.fullmatch(r"(.+):(\d+)", str(name))
    if match and not Path(name).exists():
        return Path(match[1]), int(match[2])
    return Path(name), None


def read_audio(name: PathLike, sample_rate: int | None = None) -> Audio:
    """A whole file, or channel N of it for `FILE:N`, resampled if `sample_rate` is given."""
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


@contextlib.contextmanager
def audio_writer(
    path: PathLike, sample_rate: int, channels: int, subtype: str | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that appends samples to `path`, which appears only if the block succeeds.

    The suffix gives the format. Samples are floats where it allows, and otherwise of 24 bits,
    unless `subtype` names another of libsndfile's. Samples that would clip are refused.
    """
    kind, subtype = _encoding(Path(path), subtype)
    with atomic(path) as temporary:
        try:
            sound = soundfile.SoundFile(temporary, "w", sample_rate, channels, subtype, format=kind)
        except soundfile.LibsndfileError:
            raise ValueError(
                f"{path}: {kind} cannot hold {channels} channels at {sample_rate} Hz. Write a WAV."
            ) from None

        def write(audio: AudioLike) -> None:
            samples = np.asarray(as_audio(audio))
            peak = float(np.abs(samples).max(initial=0))
            if not np.isfinite(peak):
                raise ValueError(f"{path} was not written: the samples are not finite.")
            if peak > 1 and subtype not in _FLOAT_SUBTYPES:
                raise ValueError(
                    f"{path} was not written: {subtype} would clip a peak of "
                    f"{20 * np.log10(peak):+.1f} dB full scale. Write a float WAV, or leave more "
                    "headroom."
                )
            for start in range(0, len(samples), CHUNK_SAMPLES):
                sound.write(samples[start : start + CHUNK_SAMPLES])

        with sound:
            yield write


def write_audio(
    path: PathLike, samples: AudioLike, sample_rate: int, subtype: str | None = None
) -> None:
    """Write a whole signal of shape (samples,) or (samples, channels), as `audio_writer` does."""
    samples = np.asarray(as_audio(samples))
    channels = math.prod(samples.shape[1:])
    if samples.ndim not in (1, 2) or channels > MAX_CHANNELS:
        raise ValueError(
            f"Audio must be floats with time first and at most {MAX_CHANNELS} channels, but got "
            f"{samples.dtype} of shape {samples.shape}."
        )
    with audio_writer(path, sample_rate, channels, subtype) as write:
        write(samples)


def audio_format(path: Path) -> str | None:
    """libsndfile's name for the format that the suffix stands for, if it stands for one."""
    suffix = path.suffix[1:].upper()
    kind = _FORMATS.get(suffix, suffix)
    return kind if kind in soundfile.available_formats() and kind != "RAW" else None


def _encoding(path: Path, subtype: str | None) -> tuple[str, str]:
    kind = audio_format(path)
    if kind is None:
        raise ValueError(f"Cannot tell an audio format from {path}: end it in .wav or .flac.")
    available = soundfile.available_subtypes(kind)
    preferred = (
        [subtype.upper()] if subtype else ["FLOAT", "PCM_24", soundfile.default_subtype(kind)]
    )
    for candidate in preferred:
        if candidate in available:
            return kind, candidate
    raise ValueError(f"{kind} has no subtype {subtype}: choose from {', '.join(available)}.")


def _header_promises_more(log: str) -> bool:
    """libsndfile opens a cut-off file as if it were whole, and says so only in its log."""
    sizes = re.findall(r"(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", log)
    unknown = 0x7FFF_0000  # What a recorder that cannot seek back leaves in the header.
    cut_off = any(int(actual) < int(declared) < unknown for declared, actual in sizes)
    return cut_off or "end-of-stream" in log.lower().replace("end of stream", "end-of-stream")
