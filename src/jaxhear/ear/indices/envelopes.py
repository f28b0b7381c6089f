"""What both indices do with the envelopes: find the pauses, and correlate their cepstra."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import db_to_amplitude

AUDIBLE_DB = 2.5
"""Above threshold by less than this, the reference counts as a pause."""


def is_audible(levels: Float[Array, "bands time"]) -> Bool[Array, " time"]:
    """Where the reference is no pause, by the mean of its bands' amplitudes."""
    return db_to_amplitude(levels).mean(axis=0) > 10 ** (AUDIBLE_DB / 20)


def cepstra_of(envelopes: Float[Array, "bands 2 time"]) -> Float[Array, "2 5 time"]:
    """The shape of the spectrum, as its fit to from a half to two and a half cycles of a cosine."""
    basis = np.cos(np.pi * np.outer(np.arange(1, 6), np.linspace(0, 1, len(envelopes))))
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    return jnp.stack([matmul(basis, envelopes[:, row]) for row in range(2)])


def centred(values: Float[Array, "*rows time"], counted: Bool[Array, " time"]) -> Array:
    """`values` less their mean where they are `counted`, and zero elsewhere."""
    weights = jnp.broadcast_to(counted, values.shape).astype(float)
    total = jnp.sum(weights * values, axis=-1, keepdims=True)
    return weights * (values - total / jnp.maximum(counted.sum(dtype=float), 1))


def correlation(pair: Float[Array, "2 *rows time"], noise: ArrayLike) -> Float[Array, "*rows"]:
    """The size of the normalised cross-covariance, if each also held `noise` of this energy."""
    x, y = pair
    xy, xx, yy = (jnp.sum(product, axis=-1) for product in (x * y, x * x, y * y))
    return jnp.abs(xy) * jax.lax.rsqrt(xx + noise) * jax.lax.rsqrt(yy + noise)
