"""Writing audio files, whole or in chunks."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile

from jaxhear.core.inputs import AudioLike, as_audio
from jaxhear.io.audio.decoding import CHUNK_SAMPLES, SequentialSoundFile
from jaxhear.io.files import PathLike, atomic

MAX_CHANNELS = 64

_FORMATS = {"AIF": "AIFF", "OGA": "OGG", "OPUS": "OGG", "WAVE": "WAV"}
_NOT_ONE_FILE = {"RAW", "SD2"}
"""These keep their rate outside the file."""

_OPUS_RATES = 8_000, 12_000, 16_000, 24_000, 48_000
_FLOAT_SUBTYPES = {"FLOAT", "DOUBLE"}
_MOST_BYTES = dict.fromkeys(("WAV", "WAVEX", "AIFF"), (1 << 32) - (1 << 16))
"""These formats count their bytes in 32 bits."""

_SYSTEM_ERROR = 2  # libsndfile's SF_ERR_SYSTEM


@contextlib.contextmanager
def audio_writer(
    path: PathLike, sample_rate: int, channels: int, subtype: str | None = None, comment: str = ""
) -> Iterator[Callable[[AudioLike], None]]:
    """Write a file in chunks. It appears only if the block succeeds.

    Args:
        path: Its suffix gives the format. A WAV that outgrows 4 GiB is written as RF64.
        sample_rate: In Hz.
        channels: How many there are.
        subtype: One of libsndfile's. By default floats where the format allows, or else 24 bits.
        comment: For the file's tag of that name, which `read_comment` returns.

    Returns:
        A context whose value is a function that appends samples. It refuses any that would clip.
    """
    kind, subtype = _encoding(Path(path), subtype)
    if not 0 < sample_rate < 1 << 31 or sample_rate % 1:
        raise ValueError(f"A sample rate must be a positive whole number, not {sample_rate}.")
    if subtype == "OPUS" and sample_rate not in _OPUS_RATES:
        raise ValueError(
            f"{path}: Opus holds 8, 12, 16, 24 or 48 kHz, not {sample_rate} Hz. Write a WAV."
        )
    with atomic(path) as temporary:
        try:
            sound = soundfile.SoundFile(
                temporary, "w", int(sample_rate), channels, subtype, format=kind
            )
            with contextlib.closing(_Writer(Path(path), temporary, sound)) as writer:
                if comment:
                    sound.comment = comment
                yield writer.append
        except soundfile.LibsndfileError as error:
            if error.code == _SYSTEM_ERROR or not _can_grow(temporary):
                raise _disk_full(path) from None
            raise ValueError(
                f"{path}: {kind} cannot hold {channels} channel(s) at {sample_rate} Hz. "
                "Write a WAV."
            ) from None
        # libsndfile does not report a failure to write what an encoder had held back. The disk
        # may have room again by now, and a codec may pad a cut block, so neither test does alone.
        if not _can_grow(temporary) or _readable_samples(temporary) < writer.length:
            raise _disk_full(path)


def write_audio(
    path: PathLike, samples: AudioLike, sample_rate: int, subtype: str | None = None
) -> None:
    """Write a whole signal, or nothing if it would clip or has a missing sample.

    Args:
        path: Its suffix gives the format. A WAV that outgrows 4 GiB is written as RF64.
        samples: Floats of shape (samples,) or (samples, channels).
        sample_rate: In Hz.
        subtype: One of libsndfile's. By default floats where the format allows, or else 24 bits.
    """
    samples = np.asarray(as_audio(samples))
    channels = math.prod(samples.shape[1:])
    if samples.ndim > 2 or channels > MAX_CHANNELS:
        raise ValueError(
            f"Audio must have time first and at most {MAX_CHANNELS} channels, but has the shape "
            f"{samples.shape}."
        )
    with audio_writer(path, sample_rate, channels, subtype) as write:
        write(samples)


def audio_format(path: Path) -> str | None:
    """libsndfile's name for the format that the suffix stands for, if it stands for one."""
    suffix = path.suffix[1:].upper()
    kind = _FORMATS.get(suffix, suffix)
    return kind if kind in soundfile.available_formats() and kind not in _NOT_ONE_FILE else None


class _Writer:
    """Appends to `sound`, which is open on `temporary` and is to become `path`."""

    def __init__(self, path: Path, temporary: Path, sound: soundfile.SoundFile) -> None:
        self.path, self.temporary, self.sound = path, temporary, sound
        self.length = 0

    def append(self, audio: AudioLike) -> None:
        samples = np.asarray(as_audio(audio))
        peak = float(np.abs(samples).max(initial=0))
        if not np.isfinite(peak):
            raise ValueError(f"{self.path} was not written: the samples are not finite.")
        if peak > 1 and self.sound.subtype not in _FLOAT_SUBTYPES:
            raise ValueError(
                f"{self.path} was not written: {self.sound.subtype} would clip a peak of "
                f"{20 * np.log10(peak):+.1f} dB full scale. Write a float WAV, or leave more "
                "headroom."
            )
        for start in range(0, len(samples), CHUNK_SAMPLES):
            chunk = samples[start : start + CHUNK_SAMPLES]
            size_at_most = self.temporary.stat().st_size + 8 * chunk.size
            if size_at_most > _MOST_BYTES.get(self.sound.format, math.inf):
                self._change_to_rf64()
            self.sound.write(chunk)
        self.length += len(samples)

    def close(self) -> None:
        self.sound.close()

    def _change_to_rf64(self) -> None:
        """Copy what is there. Starting as RF64 would give every small file an unusual header."""
        rate, channels, subtype = self.sound.samplerate, self.sound.channels, self.sound.subtype
        if self.sound.format == "AIFF" or not soundfile.check_format("RF64", subtype):
            raise ValueError(
                f"{self.path} was not written: {self.sound.format} of {subtype} cannot hold more "
                "than 4 GiB. Write a float WAV."
            )
        self.sound.close()
        smaller = self.temporary.with_name(f"{self.temporary.name}.old")
        exact = "float64" if subtype in _FLOAT_SUBTYPES else "int32"
        try:
            with SequentialSoundFile(self.temporary.replace(smaller)) as written:
                self.sound = soundfile.SoundFile(
                    self.temporary, "w", rate, channels, subtype, format="RF64"
                )
                if written.comment:
                    self.sound.comment = written.comment
                for chunk in written.chunks(exact):
                    self.sound.write(chunk)
        finally:
            smaller.unlink(missing_ok=True)


def _can_grow(path: Path) -> bool:
    size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(b"\0")
    except OSError:
        return False
    os.truncate(path, size)
    return True


def _readable_samples(path: Path) -> int:
    try:
        with SequentialSoundFile(path) as sound:
            return sum(map(len, sound.chunks()))
    except soundfile.LibsndfileError:
        return 0


def _disk_full(path: PathLike) -> OSError:
    return OSError(f"Cannot write {path}. Is the disk full?")


def _encoding(path: Path, subtype: str | None) -> tuple[str, str]:
    kind = audio_format(path)
    if kind is None:
        raise ValueError(f"Cannot tell an audio format from {path}: end it in .wav or .flac.")
    available = soundfile.available_subtypes(kind)
    if path.suffix.lower() == ".opus":
        available = {"OPUS": available["OPUS"]}
        subtype = subtype or "OPUS"
    preferred = (
        [subtype.upper()] if subtype else ["FLOAT", "PCM_24", soundfile.default_subtype(kind)]
    )
    for candidate in preferred:
        if candidate in available:
            return kind, candidate
    raise ValueError(f"{path} can have no subtype {subtype}: choose from {', '.join(available)}.")
