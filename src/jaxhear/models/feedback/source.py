"""The autoregressive model of the wanted sound, which whitens the signals and scores them."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.prediction import Predictor

SILENCE = 10 ** ((-40 - REFERENCE_LEVEL) / 10)
"""The power of -40 dB SPL, which keeps divisions finite in digital silence."""


def whiten(predictor: Predictor, signal: Float[Array, " samples"]) -> Float[Array, " errors"]:
    """The prediction error of `signal`, whose first `order` samples serve only as history."""
    return convolve(signal, jnp.concatenate([jnp.ones(1), -predictor.coefficients]))


def surprise(predictor: Predictor, signal: Float[Array, " samples"], seen: int) -> Float[Array, ""]:
    """-ln p of `signal` after its first `order` samples, given a fit to `seen` earlier ones.

    The variance is known only from those samples, so the errors are jointly Student's t.
    """
    errors = whiten(predictor, signal)
    count, scatter = len(errors), seen * (predictor.variance + SILENCE)
    return (
        (seen + count) / 2 * jnp.log1p(jnp.sum(errors**2) / scatter)
        + count / 2 * jnp.log(jnp.pi * scatter)
        + (math.lgamma(seen / 2) - math.lgamma((seen + count) / 2))
    )
