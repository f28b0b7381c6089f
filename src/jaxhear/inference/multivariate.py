"""Gaussian beliefs about a vector, and the messages that update them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import apply, diagonal, invert, product, root


class MultivariateGaussian(NamedTuple):
    """N(mean, covariance). An element whose variance is zero is known."""

    mean: Float[Array, "*time n"]
    covariance: Float[Array, "*time n n"]

    @property
    def marginals(self) -> Gaussian:
        """The belief about each element alone."""
        return Gaussian(self.mean, diagonal(self.covariance))

    def head(self, size: int) -> "MultivariateGaussian":
        """The belief about the first `size` elements."""
        return MultivariateGaussian(self.mean[..., :size], self.covariance[..., :size, :size])


class Canonical(NamedTuple):
    """The message exp(informationᵀ x - xᵀ precision x / 2). Zeros say nothing about x."""

    information: Float[Array, "*time n"]
    precision: Float[Array, "*time n n"]

    @classmethod
    def flat(cls, size: int) -> "Canonical":
        """The message that says nothing."""
        return cls(jnp.zeros(size), jnp.zeros((size, size)))

    def times(self, other: "Canonical") -> "Canonical":
        """The product with a message about the same vector, or about its first elements."""
        extra = len(self.information) - len(other.information)
        return Canonical(
            self.information + jnp.pad(other.information, (0, extra)),
            self.precision + jnp.pad(other.precision, (0, extra)),
        )

    def power(self, exponent: Float[Array, ""] | float) -> "Canonical":
        """The message as if it had come `exponent` times."""
        return Canonical(exponent * self.information, exponent * self.precision)


def condition(
    prior: MultivariateGaussian, message: Canonical, prior_root: Float[Array, "n n"] | None = None
) -> tuple[MultivariateGaussian, Float[Array, ""]]:
    """The normalised product of a belief and a message, and its KL divergence from the belief.

    It works on the prior's own scale, where a very broad or a singular prior loses no accuracy.
    A caller that uses one prior many times can pass the `root` of its covariance.
    """
    scale = root(prior.covariance) if prior_root is None else prior_root
    whitened = product(scale.T, product(message.precision, scale))
    shrunk, log_determinant = invert(jnp.eye(len(scale)) + whitened)
    pull = message.information - apply(message.precision, prior.mean)
    step = apply(shrunk, apply(scale.T, pull))
    covariance = product(scale, product(shrunk, scale.T))
    posterior = MultivariateGaussian(prior.mean + apply(scale, step), covariance)
    return posterior, standard_divergence(step, shrunk, -log_determinant)


def standard_divergence(
    mean: Float[Array, " n"], covariance: Float[Array, "n n"], log_determinant: Float[Array, ""]
) -> Float[Array, ""]:
    """The KL divergence of N(mean, covariance) from N(0, I)."""
    return ((diagonal(covariance) - 1 + mean**2).sum() - log_determinant) / 2
