"""The two signals that a measure compares."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.inputs import AudioLike, as_audio, in_default_precision, without_mono_axis

__all__ = ["paired"]


def paired(
    first: AudioLike, second: AudioLike
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Bool[Array, "*shape"]]:
    """Two signals of one shape, each with zero wherever either is missing.

    Args:
        first: Floats with time first. One channel may come as (samples, 1).
        second: The same.

    Returns:
        The two signals, and where both were observed.
    """
    a, b = (in_default_precision(without_mono_axis(as_audio(x))) for x in (first, second))
    if a.shape != b.shape:
        raise ValueError(f"Both signals must have one shape, but have {a.shape} and {b.shape}.")
    observed = ~(jnp.isnan(a) | jnp.isnan(b))
    return jnp.where(observed, a, 0), jnp.where(observed, b, 0), observed
