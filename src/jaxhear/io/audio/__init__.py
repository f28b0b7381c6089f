"""Reading and writing audio files, whole or in chunks."""

from jaxhear.io.audio.decoder import CHUNK_SAMPLES
from jaxhear.io.audio.reading import (
    Audio,
    AudioFile,
    is_audio,
    read_audio,
    read_response,
    split_channel,
)
from jaxhear.io.audio.sndfile import read_comment
from jaxhear.io.audio.writing import audio_format, audio_writer, write_audio

__all__ = [
    "CHUNK_SAMPLES",
    "Audio",
    "AudioFile",
    "audio_format",
    "audio_writer",
    "is_audio",
    "read_audio",
    "read_comment",
    "read_response",
    "split_channel",
    "write_audio",
]
