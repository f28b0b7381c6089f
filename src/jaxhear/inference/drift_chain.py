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


class _Move(NamedTuple):
    """Given w[t-1], the step in units of its prior is N(push - brake w[t-1], covariance)."""

    push: Float[Array, " n"]
    brake: Float[Array, "n n"]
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
    stride = drift * inverse_sqrt(drift)

    def move_under(message: Canonical) -> _Move:
        scaled = stride[:, None] * message.precision
        covariance, log_precision = invert(jnp.eye(size) + scaled * stride[None])
        push = apply(covariance, stride * message.information)
        return _Move(push, product(covariance, scaled), covariance, -log_precision)

    def backward(later: Canonical, source: PyTree) -> tuple[Canonical, Array]:
        message = later.times(message_from(source))
        push, brake, *_ = move_under(message)
        kept = jnp.eye(size) - stride[:, None] * brake
        # A sum of two squares, like Joseph's form of the Kalman update, stays positive.
        precision = product(kept.T, product(message.precision, kept)) + product(brake.T, brake)
        remaining = message.information - apply(message.precision, stride * push)
        information = apply(kept.T, remaining) + apply(brake.T, push)
        return Canonical(information, (precision + precision.T) / 2), pack(*message)

    def forward(belief: MultivariateGaussian, packed: Array) -> tuple[Any, Any]:
        message = Canonical(*unpack(packed))
        push, brake, *spread = move_under(message)  # Storing this would double the memory.
        kept, added = jnp.eye(size) - stride[:, None] * brake, outer(stride, stride) * spread[0]
        step = push - apply(brake, belief.mean)
        wander = (product(brake, belief.covariance) * brake).sum() / 2
        covariance = product(kept, product(belief.covariance, kept.T)) + added
        belief = MultivariateGaussian(belief.mean + stride * step, covariance)
        return belief, (belief, standard_divergence(step, *spread) + wander)

    first, messages = jax.lax.scan(backward, Canonical.flat(size), sources, reverse=True)
    initial, divergence = condition(prior, first)
    marginals, divergences = jax.lax.scan(forward, initial, messages)[1]
    return marginals, divergence + divergences.sum()
