"""Overlapping frames: cutting them, adding them together, and their Fourier transform (STFT)."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

_MOST_SLICES = 32
"""Slices are quicker than an index, but each lengthens the program."""


def frame(signal: Inexact[Array, "samples ..."], size: int, hop: int) -> Inexact[Array, "..."]:
    """Every whole frame of `size` samples, `hop` apart, with shape `(frames, size, ...)`."""
    count, hops = max((len(signal) - size) // hop + 1, 0), -(-size // hop)
    if count == 1:
        return signal[None, :size]
    if hops > _MOST_SLICES:
        return signal[_places(count, size, hop)]
    length, rest = (count + hops - 1) * hop, signal.shape[1:]
    padding = [(0, max(length - len(signal), 0))] + [(0, 0)] * len(rest)
    blocks = jnp.pad(signal, padding)[:length].reshape(count + hops - 1, hop, *rest)
    return jnp.concatenate([blocks[k : k + count] for k in range(hops)], axis=1)[:, :size]


def overlap_add(frames: Inexact[Array, "frames size"], hop: int) -> Inexact[Array, " samples"]:
    """The sum of `frames` laid `hop` apart."""
    count, size = frames.shape
    hops, length = -(-size // hop), (count - 1) * hop + size
    if count == 1:
        return frames[0]
    if hops > _MOST_SLICES:
        return jnp.zeros_like(frames, shape=length).at[_places(count, size, hop)].add(frames)
    parts = jnp.pad(frames, [(0, 0), (0, hops * hop - size)]).reshape(count, hops, hop)
    shifted = [jnp.pad(parts[:, k], [(k, hops - 1 - k), (0, 0)]) for k in range(hops)]
    return sum(shifted[1:], shifted[0]).reshape(-1)[:length]


def _places(count: int, size: int, hop: int) -> Array:
    return hop * jnp.arange(count)[:, None] + jnp.arange(size)[None]


def hann(size: int) -> Float[np.ndarray, " size"]:
    """A symmetric Hann window with no zeros, whose overlapping copies add to a constant."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def shift_in(
    history: Inexact[Array, "size ..."], block: Inexact[Array, "block ..."]
) -> Inexact[Array, "size ..."]:
    """The most recent `len(history)` samples once `block` has arrived, oldest first."""
    return jnp.concatenate([history, block])[len(block) :]


def with_history(
    history: Float[Array, "past *channels"], blocks: Float[Array, "blocks size *channels"]
) -> tuple[Float[Array, "past *channels"], Float[Array, "blocks past+size *channels"]]:
    """The next history, and each block with the samples that came before it."""
    count, size, *channels = blocks.shape
    samples = jnp.concatenate([history, blocks.reshape(-1, *channels)])
    return samples[count * size :], frame(samples, len(history) + size, size)


def delay(
    history: Float[Array, "past *channels"], blocks: Float[Array, "blocks size *channels"]
) -> tuple[Float[Array, "past *channels"], Float[Array, "blocks size *channels"]]:
    """The next history, and the blocks as they are `len(history)` samples later."""
    count, size, *channels = blocks.shape
    samples = jnp.concatenate([history, blocks.reshape(-1, *channels)])
    return samples[count * size :], samples[: count * size].reshape(blocks.shape)


def add_frames(
    overlap: Float[Array, " past"],
    frames: Float[Array, "blocks frame"],
    window: Float[np.ndarray, " frame"],
) -> tuple[Float[Array, " past"], Float[Array, "blocks frame-past"]]:
    """The samples that later frames will add to, and the block that each windowed one completes."""
    count, hop = len(frames), len(window) - len(overlap)
    signal = overlap_add(frames * jnp.asarray(window, frames.dtype)[None], hop)
    signal += jnp.pad(overlap, (0, count * hop))
    return signal[count * hop :], signal[: count * hop].reshape(count, hop)


def stretches(
    chunks: Iterable[np.ndarray], size: int, hop: int
) -> Iterator[tuple[Float[np.ndarray, " samples"], bool]]:
    """Frames of a signal that arrives in chunks, and whether each is the last, maybe cut short."""
    waiting: list[np.ndarray] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(map(len, waiting)) > size:
            samples = np.concatenate(waiting)
            while len(samples) > size:
                yield samples[:size], False
                samples = samples[hop:]
            waiting = [samples]
    yield np.concatenate(waiting), True


def stft(
    signal: Float[Array, "samples *channels"],
    window: Float[np.ndarray, " size"],
    hop: int,
    fft_size: int | None = None,
) -> Complex[Array, "frames *channels bins"]:
    """The spectrum of every whole frame.

    Args:
        signal: Samples with time first.
        window: It is scaled so that white noise of variance v has a mean power of v in every bin.
        hop: The samples between frames.
        fft_size: The frames are padded to this size, if it is given.

    Returns:
        The bins from 0 Hz to half the sample rate.
    """
    return frame_spectra(jnp.moveaxis(frame(signal, len(window), hop), 1, -1), window, fft_size)


def frame_spectra(
    frames: Float[Array | np.ndarray, "*frames size"],
    window: Float[np.ndarray, " size"],
    fft_size: int | None = None,
) -> Any:
    """The same for frames that are already cut. NumPy's stay in NumPy, and compile nothing."""
    xp = np if isinstance(frames, np.ndarray) else jnp
    scaled = np.expand_dims(window / np.linalg.norm(window), tuple(range(frames.ndim - 1)))
    return xp.fft.rfft(frames * xp.asarray(scaled, frames.dtype), fft_size)
