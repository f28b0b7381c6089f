"""How near a signal is to a clean reference.

All are differentiable, and leave out a sample that is missing from either signal.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import AudioLike
from jaxhear.dsp.levels import power_to_db
from jaxhear.metrics.signals import paired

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
