"""How near a signal is to a clean reference.

All are differentiable, and leave out a sample that is missing from either signal.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.inputs import AudioLike, as_audio, in_default_precision, without_mono_axis
from jaxhear.dsp.levels import power_to_db

__all__ = ["mse", "si_sdr", "snr"]


def mse(clean: AudioLike, estimate: AudioLike) -> Float[Array, ""]:
    """The mean squared error.

    Args:
        clean: The reference.
        estimate: A signal of the same shape.

    Returns:
        The mean over the samples that both have.
    """
    clean, estimate, observed = paired(clean, estimate)
    return jnp.sum((estimate - clean) ** 2) / observed.sum(dtype=clean.dtype)


def snr(clean: AudioLike, estimate: AudioLike) -> Float[Array, ""]:
    """The signal-to-noise ratio.

    Args:
        clean: The reference.
        estimate: A signal of the same shape.

    Returns:
        The power of `clean` over that of the error in dB, or minus infinity if `clean` is silent.
    """
    clean, estimate, _ = paired(clean, estimate)
    signal, error = jnp.sum(clean**2), jnp.sum((estimate - clean) ** 2)
    return power_to_db(signal / jnp.where(signal > 0, error, 1))


def si_sdr(clean: AudioLike, estimate: AudioLike) -> Float[Array, ""]:
    """The scale-invariant signal-to-distortion ratio.

    Args:
        clean: The reference.
        estimate: A signal of the same shape.

    Returns:
        `snr` against the best scaling of `clean`, in dB.
    """
    clean, estimate, _ = paired(clean, estimate)
    energy = jnp.sum(clean**2)
    return snr(clean * jnp.sum(clean * estimate) / jnp.where(energy > 0, energy, 1), estimate)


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
