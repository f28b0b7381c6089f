"""The exact smoother for a sum of autoregressive sources.

It is the modified Bryson-Frazier smoother, which inverts no matrix, so it also serves sources that
start at rest and observations without noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import matmul, quotient
from jaxhear.inference import companion
from jaxhear.inference.companion import AROutput, ARState, SourceModels
from jaxhear.inference.matrices import diagonal, outer


class Later(NamedTuple):
    """The log-likelihood of the later samples, as a function of the filter's mean.

    Attributes:
        gradient: Its first derivative.
        information: Minus its second derivative.
    """

    gradient: Float[Array, " n"]
    information: Float[Array, "n n"]

    @classmethod
    def nothing(cls, size: int) -> "Later":
        """After the last sample."""
        return cls(jnp.zeros(size), jnp.zeros((size, size)))


def smoothed_sources(
    state: ARState, observations: Float[Array, " time"], models: SourceModels, later: Later
) -> tuple[Later, AROutput]:
    """What these samples and the `later` ones say of `state`, and each source given all of them."""
    sources = models.variances.shape[1]

    def forward(state: ARState, x: tuple[Array, SourceModels]) -> tuple[ARState, tuple]:
        state, moments, gain = companion.advance(state, *x)
        return state, (state.mean[:sources], state.covariance[:sources], gain, moments)

    def backward(later: Later, x: tuple) -> tuple[Later, tuple[Array, Array]]:
        mean, rows, gain, error, precision, coefficients = x
        variance = diagonal(rows[:, :sources]) - (matmul(rows, later.information) * rows).sum(1)
        kept = companion.closed_loop(coefficients, gain)
        predictor = coefficients.T.ravel()
        earlier = Later(
            matmul(later.gradient, kept) + precision * error * predictor,
            matmul(kept.T, matmul(later.information, kept))
            + precision * outer(predictor, predictor),
        )
        return earlier, (mean + matmul(rows, later.gradient), jnp.maximum(variance, 0))

    _, (*filtered, moments) = jax.lax.scan(forward, state, (observations, models))
    _, innovations = jax.vmap(companion.observe)(moments, observations, models.noise_variance)
    precisions = jnp.where(split_missing(observations)[1], quotient(1.0, innovations.variance), 0)
    records = *filtered, innovations.error, precisions, models.coefficients
    earlier, marginals = jax.lax.scan(backward, later, records, reverse=True)
    return earlier, AROutput(*marginals, companion.innovation_energy(innovations, observations))
