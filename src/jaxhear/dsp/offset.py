"""Finding and removing a constant (DC) offset, with no delay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.loops import plain_loop

_MEMORY = 0.25
"""The seconds over which the mean is taken, which puts the cut-off at 0.6 Hz."""

_LONGEST_HALF_WAVE = 0.05
"""Over t seconds, audible sound has a mean below its RMS times this many seconds over t."""

_LEAST_OFFSET = 2.0**-15
"""One step of 16-bit audio, 10 dB SPL by the default calibration. A smaller offset is left in."""

_CLICK = 4.0
"""A block is a click if its mean is this many times the peak of one of its halves."""


class Offset(NamedTuple):
    """What is known of a signal's offset.

    Attributes:
        mean: The running mean of the samples.
        seconds: How much sound that mean rests on.
        found: 1 once the mean has been too large to be part of the sound, and 0 before.
    """

    mean: Float[Array, ""]
    seconds: Float[Array, ""]
    found: Float[Array, ""]


def remove_offset(
    state: Offset, blocks: Float[Array, "blocks size"], sample_rate: int
) -> tuple[Offset, Float[Array, "blocks size"]]:
    """Subtract the running mean, from the first block in which it stands out from the sound.

    Until then the samples are exactly as they came. Zeros at either end of a block are padding,
    a gap or digital silence, none of which has an offset: they stay zero and are not counted.

    Args:
        state: What earlier blocks have shown. It starts as zeros.
        blocks: Consecutive blocks of samples.
        sample_rate: In Hz.

    Returns:
        The next state, and the blocks less their offset.
    """
    size = blocks.shape[1]
    position = jnp.arange(1, size + 1)[None]
    first = jnp.where(blocks != 0, position, size + 1).min(1, keepdims=True)
    last = jnp.where(blocks != 0, position, 0).max(1, keepdims=True)
    live = (first <= position) & (position <= last)
    counts = jnp.maximum(last - first + 1, 0).astype(blocks.dtype)
    means = blocks.sum(1, keepdims=True) / jnp.maximum(counts, 1)
    variances = jnp.where(live, (blocks - means) ** 2, 0).mean(1, keepdims=True)
    quiet = _CLICK * jnp.abs(blocks) < jnp.abs(means)
    is_click = quiet[:, : (size + 1) // 2].all(1) | quiet[:, size // 2 :].all(1)
    counts = jnp.where(is_click[:, None], 0, counts)

    def update(state: Offset, block: Float[Array, "3"]) -> tuple[Offset, tuple]:
        count, block_mean, variance = block
        seconds = state.seconds + count / sample_rate
        mean = state.mean + (block_mean - state.mean) * count / jnp.maximum(
            seconds * sample_rate, 1
        )
        sound_power = variance + (block_mean - mean) ** 2
        stands_out = (count == size) & ((mean * seconds) ** 2 > _LONGEST_HALF_WAVE**2 * sound_power)
        found = jnp.where(stands_out & (jnp.abs(mean) > _LEAST_OFFSET), 1, state.found)
        start = jnp.where(state.seconds > 0, state.found * state.mean, found * mean)
        return Offset(mean, jnp.minimum(seconds, _MEMORY), found), (start, found * mean)

    state, (start, end) = plain_loop(update, state, jnp.hstack([counts, means, variances]))
    ramp = start[:, None] + (end - start)[:, None] * position.astype(blocks.dtype) / size
    return state, jnp.where(live, blocks - ramp, 0)


def remove_offsets(
    state: Offset, blocks: Float[Array, "blocks size 2"], sample_rate: int
) -> tuple[Offset, Float[Array, "blocks size 2"]]:
    """Remove any constant offset from the microphones' sum and from their difference.

    Removing it from one microphone alone would shift that one's phase, and so move the null.
    """

    def sum_and_difference(pair: Array) -> Array:
        return jnp.stack([pair[..., 0] + pair[..., 1], pair[..., 0] - pair[..., 1]], axis=-1)

    modes = sum_and_difference(blocks) / 2
    state, centred = jax.vmap(remove_offset, (0, 2, None), (0, 2))(state, modes, sample_rate)
    return state, blocks - sum_and_difference(modes - centred)
