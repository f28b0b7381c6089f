"""What both libraries make of a file, and the words for what can be wrong with one."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

__all__ = ["CHUNK_SAMPLES", "TRUNCATED", "Decoder", "Samples", "changing", "damaged"]

CHUNK_SAMPLES = 1 << 16

TRUNCATED = "is truncated: it ends after {seconds:.2f} s."

Samples = Float[np.ndarray, "samples channels"]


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


def changing(path: Path) -> ValueError:
    """The error for the file `path`, which joins recordings that do not match."""
    return ValueError(
        f"Cannot read {path}: its sample rate or its channels change part of the way through."
    )


def damaged(path: Path, cause: object) -> ValueError:
    """The error for the file `path`, which cannot be decoded because of `cause`."""
    return ValueError(f"{path} is not audio, or is truncated or damaged: {cause}")
