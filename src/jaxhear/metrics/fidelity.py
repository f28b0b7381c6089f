"""How near a signal is to a clean reference. All are differentiable."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.dsp.levels import power_to_db


def mse(clean: Float[ArrayLike, " n"], estimate: Float[ArrayLike, " n"]) -> Float[Array, ""]:
    """The mean squared error."""
    return jnp.mean(jnp.square(jnp.asarray(estimate) - jnp.asarray(clean)))


def snr(clean: Float[ArrayLike, " n"], estimate: Float[ArrayLike, " n"]) -> Float[Array, ""]:
    """The power of `clean` over that of the error, in dB."""
    return power_to_db(jnp.mean(jnp.square(clean)) / mse(clean, estimate))


def si_sdr(clean: Float[ArrayLike, " n"], estimate: Float[ArrayLike, " n"]) -> Float[Array, ""]:
    """The scale-invariant signal-to-distortion ratio in dB: `snr` against the best scaling."""
    clean, estimate = jnp.asarray(clean), jnp.asarray(estimate)
    return snr(clean * jnp.sum(clean * estimate) / jnp.sum(clean**2), estimate)
