"""Reading and writing audio files, whole or in chunks."""

from jaxhear.io.audio.decoding import read_comment
from jaxhear.io.audio.reading import (
    Audio,
    AudioFile,
    is_audio,
    read_audio,
    read_response,
    split_channel,
)
from jaxhear.io.audio.writing import audio_writer, write_audio

__all__ = [
    "Audio",
    "AudioFile",
    "audio_writer",
    "is_audio",
    "read_audio",
    "read_comment",
    "read_response",
    "split_channel",
    "write_audio",
]
