"""The envelope follower."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

__all__ = ["follow", "smoothing_rate"]


def smoothing_rate(interval: ArrayLike, time_constant: ArrayLike) -> Float[Array, "..."]:
    """The share of the way that an exponential average goes in `interval`. Both are in seconds."""
    return -jnp.expm1(-jnp.divide(interval, time_constant))


def follow(
    envelope: Float[Array, "..."], value: Float[Array, "..."], attack: ArrayLike, release: ArrayLike
) -> Float[Array, "..."]:
    """One step of an envelope follower.

    Args:
        envelope: Its last output.
        value: Its input.
        attack: The `smoothing_rate` towards a higher value.
        release: That towards a lower one.

    Returns:
        Its next output.
    """
    return envelope + jnp.where(value > envelope, attack, release) * (value - envelope)
