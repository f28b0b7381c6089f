"""Which samples the Kalman filter sees for each block: a stream, or FF's overlapping frames."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.framing import hann, overlap_add
from jaxhear.inference.companion import ARState
from jaxhear.models.loco.blockwise import delay, with_history


class SeparationState(NamedTuple):
    """What the Kalman filter remembers.

    Attributes:
        history: The beam that waits for its models.
        belief: About the latest samples of speech and noise.
        overlap: The speech that later frames will add to, in FF alone.
    """

    history: Float[Array, " past"]
    belief: ARState
    overlap: Float[Array, " past"] | None


def cut_frames(
    state: SeparationState, beam: Float[Array, "blocks size"]
) -> tuple[SeparationState, Float[Array, "blocks frame"]]:
    """FF filters the whole frame that ends with each block, and the others a delayed block."""
    history, frames = (delay if state.overlap is None else with_history)(state.history, beam)
    return state._replace(history=history), frames


def join_frames(
    state: SeparationState, frames: Float[Array, "blocks frame"]
) -> tuple[SeparationState, Float[Array, "blocks size"]]:
    """The filtered frames as blocks of speech, for which FF overlap-adds them."""
    if state.overlap is None:
        return state, frames
    count, length = frames.shape
    hop = length - len(state.overlap)
    window = jnp.asarray(hann(length)[None] * 2 * hop / length, frames.dtype)
    signal = overlap_add(frames * window, hop) + jnp.pad(state.overlap, (0, count * hop))
    return state._replace(overlap=signal[count * hop :]), signal[: count * hop].reshape(count, hop)
