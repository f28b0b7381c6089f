"""Inferring the spectrum of steady noise from a few seconds of noisy speech."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.levels import SILENCE

_SPEECH_RATIO = 1.5
_STEEPNESS = 7.0
_ITERATIONS = 4
_MEAN_OVER_5TH_PERCENTILE = 2.5


def noise_spectrum(powers: Float[Array, "blocks bins"], reach: int) -> Float[Array, " bins"]:
    """The mean of `powers` where they hold noise alone. A block of zeros counts for nothing.

    As in EM for a mixture, it alternates between the chance that there is no speech within `reach`
    bins, given the spectrum, and the spectrum given those chances. It starts from each bin's
    quietest blocks: from higher up it would take the harmonics of a steady voice for noise.
    """

    def nearby(values: Float[Array, "blocks bins"]) -> Float[Array, "blocks bins"]:
        padded = jnp.pad(values, [(0, 0), (reach, reach)], mode="edge")
        width = 2 * reach + 1
        return jax.lax.reduce_window(padded, 0.0, jax.lax.add, (1, width), (1, 1), "VALID") / width

    heard = (powers > 0).any(1, keepdims=True)
    lowest = -jax.lax.top_k(jnp.where(heard, -powers, -jnp.inf).T, 1 + len(powers) // 20)[0]
    percentile = jnp.where(heard.any(), lowest[:, jnp.maximum(heard.sum() - 1, 0) // 20], 0)
    start = jnp.maximum(_MEAN_OVER_5TH_PERCENTILE * percentile, SILENCE)

    def refine(_: Array | int, spectrum: Float[Array, " bins"]) -> Float[Array, " bins"]:
        ratio = powers / spectrum[None]
        alone = jnp.where(heard, jax.nn.sigmoid(_STEEPNESS * (_SPEECH_RATIO - nearby(ratio))), 0)
        change = ((alone * ratio).sum(0) + 0.1) / (alone.sum(0) + 0.1)
        return jnp.maximum(spectrum * change, SILENCE)

    return jax.lax.fori_loop(0, _ITERATIONS, refine, start)
