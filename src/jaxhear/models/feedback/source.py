"""The autoregressive model of the wanted sound, which whitens the signals and scores them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.dsp.convolution import convolve, pad_to
from jaxhear.dsp.levels import power_at
from jaxhear.dsp.prediction import Predictor, levinson
from jaxhear.inference.matrices import apply, product

QUIETEST_SOURCE = power_at(-40.0)
"""A power that keeps divisions finite in digital silence."""

_LEAST_FREEDOM, _MOST_FREEDOM = 0.1, 16.0


def predictor_of(correlation: Float[Array, " lags"]) -> Predictor:
    """The predictor of a signal with this autocorrelation, over a floor of white noise."""
    return _yule_walker(correlation + QUIETEST_SOURCE * jnp.eye(1, len(correlation))[0])


def whiten(
    source: Predictor,
    residual: Float[Array, " heard"],
    loudspeaker: Float[Array, " played"],
    keep: ArrayLike = True,
) -> tuple[Float[Array, " errors"], Float[Array, " whitened"]]:
    """Both signals through the filter J of `source`, or zeros unless `keep`."""
    both = jnp.concatenate([residual, loudspeaker])
    if source.coefficients.size:
        both = convolve(both, jnp.concatenate([jnp.ones(1), -source.coefficients]))
    both = jnp.where(keep, both, 0)
    return both[: len(residual) - len(source.coefficients)], both[len(residual) :]


def next_variance(
    source: Predictor, recent: Float[Array, " window"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The variance of the next errors of a fit to `recent`, and its degrees of freedom.

    It is Akaike's final prediction error. Zeros, as before the start and in a gap, say nothing.
    """
    window, order = len(recent), len(source.coefficients)
    seen = jnp.sum(recent != 0, dtype=recent.dtype) + _LEAST_FREEDOM
    scatter = source.variance * window * ((window + order) / (window - order))
    return scatter / seen, jnp.minimum(seen, _MOST_FREEDOM)


@jax.custom_jvp
def _yule_walker(correlation: Array) -> Predictor:
    return levinson(correlation)


@_yule_walker.defjvp
def _implicit_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Predictor, Predictor]:
    """Differentiates R j = (variance, 0, ..., 0), at a tenth of the cost of the recursion.

    The Gohberg-Semencul formula gives the inverse of the Toeplitz matrix from j alone.
    """
    source = _yule_walker(*primals)
    j, order = jnp.append(1.0, -source.coefficients), len(source.coefficients)
    padded = pad_to(j, 2 * order + 1)  # Zero at indices past either end.
    row, lag = np.ogrid[: order + 1, : order + 1]
    imbalance = apply(padded[row - lag] + jnp.where(lag > 0, padded[row + lag], 0), *tangents)
    first, last = padded[(row - lag)[1:, 1:]], padded[(order - row + lag)[1:, 1:]]
    inverse = (product(first, first.T) - product(last, last.T)) / source.variance
    return source, Predictor(apply(inverse, imbalance[1:]), (j * imbalance).sum())
