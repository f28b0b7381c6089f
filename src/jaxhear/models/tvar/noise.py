"""Inferring the spectrum of steady noise from a few seconds of noisy speech."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.levels import REFERENCE_LEVEL

QUIETEST_NOISE = 10 ** ((-60 - REFERENCE_LEVEL) / 10)
"""The variance of noise at -60 dB SPL, which stands in for digital silence."""

_SPEECH_RATIO = 1.6
_STEEPNESS = 6.0
_ITERATIONS = 6


def noise_spectrum(powers: Float[Array, "blocks bins"], reach: int) -> Float[Array, " bins"]:
    """The mean of `powers` where they hold noise alone. A block of zeros counts for nothing.

    As in EM for a mixture, it alternates between the chance that there is no speech within `reach`
    bins, given the spectrum, and the spectrum given those chances. It starts from the geometric
    mean, which lies above the noise, and so settles on the lowest level that lasts.
    """

    def nearby(values: Float[Array, "blocks bins"]) -> Float[Array, "blocks bins"]:
        padded = jnp.pad(values, [(0, 0), (reach, reach)], mode="edge")
        width = 2 * reach + 1
        return jax.lax.reduce_window(padded, 0.0, jax.lax.add, (1, width), (1, 1), "VALID") / width

    heard = (powers > 0).any(1, keepdims=True).astype(powers.dtype)
    excess = heard * jnp.log(powers / QUIETEST_NOISE + 1)
    start = QUIETEST_NOISE * jnp.exp(excess.sum(0) / jnp.maximum(heard.sum(), 1))

    def refine(_: Array | int, spectrum: Float[Array, " bins"]) -> Float[Array, " bins"]:
        ratio = powers / spectrum[None]
        alone = heard * jax.nn.sigmoid(_STEEPNESS * (_SPEECH_RATIO - nearby(ratio)))
        change = ((alone * ratio).sum(0) + 0.1) / (alone.sum(0) + 0.1)
        return jnp.maximum(spectrum * change, QUIETEST_NOISE)

    return jax.lax.fori_loop(0, _ITERATIONS, refine, start)
