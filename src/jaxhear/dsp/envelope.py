"""Values that follow a signal: envelopes, running means and smooth changes."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.loops import plain_loop


def smoothing_rate(interval: ArrayLike, time_constant: ArrayLike) -> Float[Array, "..."]:
    """The share of the way that an exponential average goes in one step.

    Args:
        interval: The seconds of the step.
        time_constant: The seconds in which the average goes all but 1/e of the way.

    Returns:
        A number from 0 to 1.
    """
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


def accumulate(
    total: Float[Array, "*shape"], terms: Float[Array, "blocks *shape"], decay: Float[Array, "..."]
) -> Float[Array, "blocks *shape"]:
    """total ← decay total + term, after each term."""
    decay = jnp.broadcast_to(decay, total.shape)
    return plain_loop(lambda total, term: (decay * total + term,) * 2, total, terms)[1]


def average(
    mean: Float[Array, "*shape"],
    values: Float[Array, "blocks *shape"],
    hop: float,
    memory: Float[Array, ""] | float,
) -> Float[Array, "blocks *shape"]:
    """The running mean after each value. They are `hop` seconds apart, and last for `memory`."""
    rate = smoothing_rate(hop, memory)
    return accumulate(mean, rate * values, 1 - rate)


def preceding(
    first: Float[Array, "*shape"], values: Float[Array, "blocks *shape"]
) -> Float[Array, "blocks *shape"]:
    """The value before each of `values`."""
    return jnp.concatenate([first[None], values[:-1]])


def glide(
    first: Float[Array, ""], values: Float[Array, " blocks"], size: int
) -> Float[Array, "blocks size"]:
    """Straight lines that reach each value at the end of its block."""
    start = preceding(first, values)[:, None]
    return start + (values[:, None] - start) * jnp.arange(1.0, size + 1)[None] / size
