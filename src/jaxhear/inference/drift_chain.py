"""The posterior of a vector that drifts, w[t] = w[t-1] + N(0, diag(drift)), given messages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear.inference.matrices import apply, inverse_sqrt, invert, outer, pack, product, unpack
from jaxhear.inference.multivariate import (
    Canonical,
    MultivariateGaussian,
    condition,
    standard_divergence,
)


class _Increment(NamedTuple):
    """Given w[t-1], the step in units of its prior is N(offset - gain w[t-1], covariance)."""

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    covariance: Float[Array, "n n"]
    log_determinant: Float[Array, ""]


def posterior(
    prior: MultivariateGaussian,
    drift: Float[Array, " n"],
    message_from: Callable[[Any], Canonical],
    sources: PyTree,
) -> tuple[MultivariateGaussian, Float[Array, ""]]:
    """The marginals of w[1], w[2], ..., and the KL divergence of the whole chain from its prior.

    `prior` is of w[0], and `message_from(sources[t])` is about w[t+1]. Any drift may be zero.
    """
    size = len(drift)
    sd = drift * inverse_sqrt(drift)

    def increment_under(message: Canonical) -> _Increment:
        scaled = sd[:, None] * message.precision
        covariance, log_precision = invert(jnp.eye(size) + scaled * sd[None])
        offset = apply(covariance, sd * message.information)
        return _Increment(offset, product(covariance, scaled), covariance, -log_precision)

    def backward(later: Canonical, source: PyTree) -> tuple[Canonical, Array]:
        message = later.times(message_from(source))
        offset, gain, *_ = increment_under(message)
        kept = jnp.eye(size) - sd[:, None] * gain
        # A sum of two squares, like Joseph's form of the Kalman update, stays positive.
        precision = product(kept.T, product(message.precision, kept)) + product(gain.T, gain)
        remaining = message.information - apply(message.precision, sd * offset)
        information = apply(kept.T, remaining) + apply(gain.T, offset)
        return Canonical(information, (precision + precision.T) / 2), pack(*message)

    def forward(belief: MultivariateGaussian, packed: Array) -> tuple[Any, Any]:
        message = Canonical(*unpack(packed))
        offset, gain, *spread = increment_under(message)  # Storing this would double the memory.
        kept, added = jnp.eye(size) - sd[:, None] * gain, outer(sd, sd) * spread[0]
        step = offset - apply(gain, belief.mean)
        scatter = (product(gain, belief.covariance) * gain).sum() / 2
        covariance = product(kept, product(belief.covariance, kept.T)) + added
        belief = MultivariateGaussian(belief.mean + sd * step, covariance)
        return belief, (belief, standard_divergence(step, *spread) + scatter)

    first, messages = jax.lax.scan(backward, Canonical.flat(size), sources, reverse=True)
    initial, divergence = condition(prior, first)
    marginals, divergences = jax.lax.scan(forward, initial, messages)[1]
    return marginals, divergence + divergences.sum()
