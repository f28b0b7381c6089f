"""The exact smoother for a sum of autoregressive sources.

It is the state smoother of Durbin and Koopman, which inverts no matrix, so it also serves sources
that start at rest and observations without noise. The backward pass carries the gradient r of the
later samples' log-likelihood by the predicted state, and its information matrix N.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import matmul
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState, Innovation, SourceModels


def smoothed_sources(
    state: ARState, observations: Float[Array, " time"], models: SourceModels
) -> tuple[Float[Array, "time sources"], Float[Array, "time sources"], Float[Array, " time"]]:
    """The mean and variance of each source given all `observations`, and each one's surprise."""
    sources, size = models.variances.shape[1], len(state.mean)
    summing = (jnp.arange(size) < sources).astype(float)

    def forward(state: ARState, x: tuple[Array, SourceModels]) -> tuple[ARState, tuple]:
        observation, model = x
        mean, covariance = companion.predict(state, model.coefficients, model.variances)
        rows = covariance[:sources]
        error, variance, cross, gain = companion.innovation(
            mean, rows, observation, model.noise_variance
        )
        posterior = ARState(mean + gain * error, covariance - jnp.outer(cross, gain))
        return posterior, (mean[:sources], rows, gain, Innovation(error, variance))

    def backward(later: tuple[Array, Array], x: tuple) -> tuple[tuple[Array, Array], tuple]:
        (r, n), (mean, rows, gain, error, precision, coefficients) = later, x
        kept = jnp.eye(size) - jnp.outer(gain, summing)
        r = precision * error * summing + matmul(r, kept)
        n = precision * jnp.outer(summing, summing) + matmul(kept.T, matmul(n, kept))
        variance = jnp.diagonal(rows) - jnp.sum(matmul(rows, n) * rows, axis=1)
        transition = companion.transition_matrix(coefficients)
        earlier = matmul(r, transition), matmul(transition.T, matmul(n, transition))
        return earlier, (mean + matmul(rows, r), jnp.maximum(variance, 0))

    _, (*predicted, innovations) = jax.lax.scan(forward, state, (observations, models))
    precisions = jnp.where(split_missing(observations)[1], 1 / innovations.variance, 0)
    records = *predicted, innovations.error, precisions, models.coefficients
    nothing = jnp.zeros(size), jnp.zeros((size, size))
    _, (means, variances) = jax.lax.scan(backward, nothing, records, reverse=True)
    return means, variances, companion.innovation_energy(innovations, observations)
