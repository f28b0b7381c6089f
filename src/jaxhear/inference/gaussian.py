"""Scalar Gaussian beliefs, and the sum-product messages of linear nodes.

The rules are Table I of Duijkers, "A Factor Graph Approach to Hearing Loss Compensation". All of
them act elementwise. A variance of zero is a known value, and one of infinity says nothing.
"""

import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

__all__ = [
    "Gaussian",
    "add",
    "combine",
    "divergence",
    "divide",
    "entropy",
    "multiply",
    "subtract",
    "surprise",
]

LOG_2PI = math.log(2 * math.pi)

Values: TypeAlias = Float[Array | float, "..."]


class Gaussian(NamedTuple):
    """Independent normal distributions: also the message of a prior (rule 6).

    Attributes:
        mean: Of each.
        variance: Zero for a known value, and infinite for a flat belief.
    """

    mean: Values
    variance: Values


def add(x: Gaussian, y: Gaussian) -> Gaussian:
    """The message to z of the node z = x + y (rule 1)."""
    return Gaussian(x.mean + y.mean, x.variance + y.variance)


def subtract(z: Gaussian, x: Gaussian) -> Gaussian:
    """The message to y of the node z = x + y (rule 2)."""
    return Gaussian(z.mean - x.mean, z.variance + x.variance)


def multiply(x: Gaussian, factor: Values) -> Gaussian:
    """The message to y of the node y = factor x (rule 3)."""
    return Gaussian(factor * x.mean, factor**2 * x.variance)


def divide(y: Gaussian, factor: Values) -> Gaussian:
    """The message to x of the node y = factor x, for a factor other than zero (rule 4)."""
    return Gaussian(y.mean / factor, y.variance / factor**2)


def combine(x: Gaussian, y: Gaussian) -> Gaussian:
    """The message out of an equality node (rule 5): the normalised product of two beliefs."""
    x_flat, y_flat = jnp.isinf(x.variance), jnp.isinf(y.variance)
    x_variance, y_variance = jnp.where(x_flat, 1, x.variance), jnp.where(y_flat, 1, y.variance)
    weight = jnp.where(y_flat, 0, jnp.where(x_flat, 1, x_variance / (x_variance + y_variance)))
    variance = jnp.where(y_flat, x.variance, weight * y_variance)
    return Gaussian(x.mean + weight * (y.mean - x.mean), variance)


def surprise(x: Gaussian, y: Gaussian) -> Float[Array, "..."]:
    """The free energy of an equality node, -ln ∫ x y. A flat belief adds none."""
    flat = jnp.isinf(x.variance + y.variance)
    variance = jnp.where(flat, 1, x.variance + y.variance)
    return jnp.where(flat, 0, (LOG_2PI + jnp.log(variance) + (x.mean - y.mean) ** 2 / variance) / 2)


def entropy(x: Gaussian) -> Float[Array, "..."]:
    """-E[ln x], in nats."""
    return (LOG_2PI + 1 + jnp.log(x.variance)) / 2


def divergence(belief: Gaussian, prior: Gaussian) -> Float[Array, "..."]:
    """KL(belief ‖ prior), in nats."""
    ratio = belief.variance / prior.variance
    return (ratio - 1 - jnp.log(ratio) + (belief.mean - prior.mean) ** 2 / prior.variance) / 2
