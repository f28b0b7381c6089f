"""The autoregressive model of the wanted sound, which whitens the signals and scores them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.dsp.convolution import convolve, pad_to
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.prediction import Predictor, levinson
from jaxhear.inference.matrices import apply, product

QUIETEST_SOURCE = 10 ** ((-40 - REFERENCE_LEVEL) / 10)
"""The power of -40 dB SPL, which keeps divisions finite in digital silence."""


def silent_source(order: int) -> Predictor:
    """The model of a source that has not been heard yet."""
    return Predictor(jnp.zeros(order), QUIETEST_SOURCE * jnp.ones(()))


def fit_source(recent: Float[Array, " window"], order: int) -> Predictor:
    """The predictor of `recent`, by the autocorrelation method."""
    correlation = convolve(pad_to(recent, len(recent) + order), recent[::-1]) / len(recent)
    return _yule_walker(correlation + QUIETEST_SOURCE * jnp.eye(1, order + 1)[0])


def whiten(source: Predictor, signal: Float[Array, " samples"]) -> Float[Array, " errors"]:
    """The prediction error of `signal`, whose first `order` samples serve only as history."""
    return convolve(signal, _whitening_filter(source)) if source.coefficients.size else signal


def surprise(source: Predictor, signal: Float[Array, " samples"], seen: int) -> Float[Array, ""]:
    """-ln p of `signal` after its first `order` samples, given a fit to `seen` earlier ones.

    The variance is known only from those samples, so the errors are jointly Student's t.
    """
    errors = whiten(source, signal)
    count, scatter = len(errors), seen * source.variance
    return (
        (seen + count) / 2 * jnp.log1p(jnp.sum(errors**2) / scatter)
        + count / 2 * jnp.log(jnp.pi * scatter)
        + (math.lgamma(seen / 2) - math.lgamma((seen + count) / 2))
    )


def _whitening_filter(source: Predictor) -> Float[Array, " taps"]:
    return jnp.concatenate([jnp.ones(1), -source.coefficients])


@jax.custom_jvp
def _yule_walker(correlation: Array) -> Predictor:
    return levinson(correlation)


@_yule_walker.defjvp
def _implicit_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Predictor, Predictor]:
    """Differentiates R j = (variance, 0, ..., 0), at a tenth of the cost of the recursion.

    The Gohberg-Semencul formula gives the inverse of the Toeplitz matrix from j alone.
    """
    source = _yule_walker(*primals)
    j, order = _whitening_filter(source), len(source.coefficients)
    padded = pad_to(j, 2 * order + 1)  # Zero at indices past either end.
    row, lag = np.ogrid[: order + 1, : order + 1]
    imbalance = apply(padded[row - lag] + jnp.where(lag > 0, padded[row + lag], 0), *tangents)
    first, last = padded[(row - lag)[1:, 1:]], padded[(order - row + lag)[1:, 1:]]
    inverse = (product(first, first.T) - product(last, last.T)) / source.variance
    return source, Predictor(apply(inverse, imbalance[1:]), (j * imbalance).sum())
