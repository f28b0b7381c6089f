"""The Kalman recursion for a sum of autoregressive sources, in O(n²) a step.

The state holds the last `order` samples of each source, newest first, with the sources
interleaved: element `lag * sources + source`. A transition then shifts the whole covariance down
its diagonal and computes one new row for each source, so no matrix product is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.inference.gaussian import LOG_2PI


class ARState(NamedTuple):
    """A joint Gaussian belief about the recent samples of every source."""

    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]


class Innovation(NamedTuple):
    """How far an observation was from its prediction, and the variance expected of that."""

    error: Float[Array, "*time"]
    variance: Float[Array, "*time"]


def at_rest(sources: int, order: int) -> ARState:
    """The state of sources that have been exactly zero until now."""
    size = sources * order
    return ARState(jnp.zeros(size), jnp.zeros((size, size)))


def predict(
    state: ARState, coefficients: Float[Array, "sources order"], variances: Float[Array, " sources"]
) -> ARState:
    """Advance each source by x[t] = Σ a[k] x[t-1-k] + N(0, variance)."""
    sources, order = coefficients.shape
    kept, weights = sources * (order - 1), coefficients.T
    spread = (coefficients[:, :, None] * jnp.eye(sources)[:, None]).reshape(sources, -1)
    mean = (weights * state.mean.reshape(order, sources)).sum(0)
    rows = (weights[:, :, None] * state.covariance.reshape(order, sources, -1)).sum(0)
    corner = (rows[:, None] * spread[None]).sum(-1)
    # Without this symmetry, rounding errors grow exponentially for sharp resonances.
    corner = (corner + corner.T) / 2 + jnp.diag(variances)
    side = rows[:, :kept]
    covariance = jnp.block([[corner, side], [side.T, state.covariance[:kept, :kept]]])
    return ARState(jnp.append(mean, state.mean[:kept]), covariance)


def update(
    state: ARState, observation: Float[Array, ""], noise_variance: Float[Array, ""], sources: int
) -> tuple[ARState, Innovation, Float[Array, " n"]]:
    """Observe the sum of the sources in white noise. Also returns the Kalman gain.

    A NaN observation leaves the state as it was.
    """
    value, observed = split_missing(observation)
    cross = state.covariance[:sources].sum(0)
    variance = cross[:sources].sum() + noise_variance
    error = value - state.mean[:sources].sum()
    gain = jnp.where(observed, cross / variance, 0)
    posterior = ARState(state.mean + gain * error, state.covariance - cross[:, None] * gain[None])
    return posterior, Innovation(error, variance), gain


def innovation_energy(
    innovation: Innovation, observation: Float[Array, "*time"]
) -> Float[Array, "*time"]:
    """-ln p(observation | the past) in nats, and zero where it is missing."""
    error, variance = innovation
    energy = (LOG_2PI + jnp.log(variance) + jnp.square(error / jnp.sqrt(variance))) / 2
    return jnp.where(jnp.isnan(observation), 0, energy)
