"""Drawing from a time-varying AR model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhear.inference.gamma import Gamma, Precision
from jaxhear.inference.multivariate import MultivariateGaussian
from jaxhear.models.tvar.beliefs import TVARState

__all__ = ["TVARDraw"]


class TVARDraw(NamedTuple):
    """The hidden variables, as `simulate` gives them.

    Attributes:
        samples: The last `order` of the signal x, newest first.
        coefficients: θ.
        bias: Zero if the model has none.
        process_precision, noise_precision: γ and τ. Like the bias, they are drawn once.
    """

    samples: Float[Array, "*time order"]
    coefficients: Float[Array, "*time order"]
    bias: Float[Array, "*time"]
    process_precision: Float[Array, "*time"]
    noise_precision: Float[Array, "*time"]


def draw_start(prior: TVARState, key: PRNGKeyArray) -> TVARDraw:
    """A draw from a prior whose elements are independent."""
    keys = jax.random.split(key, 4)
    samples, weights = map(_draw_gaussian, prior[:2], keys[:2])
    precisions = map(_draw_precision, prior[2:], keys[2:])
    return TVARDraw(samples, weights[: prior.order], weights[prior.order :].sum(), *precisions)


def draw_step(
    hidden: TVARDraw, drift: Float[Array, ""] | float, key: PRNGKeyArray
) -> tuple[TVARDraw, Float[Array, ""]]:
    """The next hidden variables, and the observation."""
    noise = jax.random.normal(key, (len(hidden.samples) + 2,))
    theta = hidden.coefficients + jnp.sqrt(drift) * noise[2:]
    x = (theta * hidden.samples).sum() + hidden.bias + noise[0] / jnp.sqrt(hidden.process_precision)
    y = x + noise[1] / jnp.sqrt(hidden.noise_precision)
    return hidden._replace(samples=jnp.append(x, hidden.samples[:-1]), coefficients=theta), y


def _draw_gaussian(belief: MultivariateGaussian, key: PRNGKeyArray) -> Float[Array, " n"]:
    noise = jax.random.normal(key, belief.mean.shape)
    return belief.mean + jnp.sqrt(belief.marginals.variance) * noise


def _draw_precision(belief: Precision, key: PRNGKeyArray) -> Float[Array, ""]:
    if isinstance(belief, Gamma):
        return jax.random.gamma(key, belief.shape) / belief.rate
    return belief.mean
