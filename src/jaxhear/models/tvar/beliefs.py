"""What the filter and the smoother of a TVAR model share: its beliefs, and its observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.inference.gamma import Precision
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.multivariate import Canonical, MultivariateGaussian


class TVARState(NamedTuple):
    """The beliefs at one instant.

    Attributes:
        samples: The last `order` of the signal, newest first.
        coefficients: θ, with any bias last.
        process_precision, noise_precision: γ and τ.
    """

    samples: MultivariateGaussian
    coefficients: MultivariateGaussian
    process_precision: Precision
    noise_precision: Precision

    @property
    def order(self) -> int:
        return self.samples.mean.shape[-1]

    @property
    def has_bias(self) -> bool:
        return self.coefficients.mean.shape[-1] > self.order


class FreeEnergy(NamedTuple):
    """Its two parts, in nats.

    Attributes:
        accuracy: E[ln p(y | x)].
        complexity: The Kullback-Leibler (KL) divergence of the posterior from the prior.
    """

    accuracy: Float[Array, "..."]
    complexity: Float[Array, "..."]

    @property
    def total(self) -> Float[Array, "..."]:
        """Complexity less accuracy, an upper bound on -ln p(y)."""
        return self.complexity - self.accuracy


def split_bias(weights: Gaussian, order: int) -> tuple[Gaussian, Gaussian | None]:
    """The beliefs about the AR coefficients, and about the bias if one follows them."""
    has_bias = jnp.shape(weights.mean)[-1] > order
    bias = jax.tree.map(lambda x: x[..., -1], weights) if has_bias else None
    return jax.tree.map(lambda x: x[..., :order], weights), bias


def measurement_message(y: Float[Array, "*time"], noise_precision: Precision) -> Canonical:
    """What each observation says about its sample: nothing, if it is missing."""
    value, observed = split_missing(y)
    precision = jnp.where(observed, noise_precision.mean, 0)
    return Canonical((precision * value)[..., None], precision[..., None, None])


def measurement_errors(
    y: Float[Array, "*time"], signal: Gaussian
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The number of observations, and the expected sum of their squared errors."""
    value, observed = split_missing(y)
    errors = jnp.where(observed, (value - signal.mean) ** 2 + signal.variance, 0)
    return observed.sum().astype(value.dtype), errors.sum()
