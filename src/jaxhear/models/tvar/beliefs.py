"""What a time-varying AR model believes, and what it reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.inference.gamma import Precision
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.multivariate import Canonical, MultivariateGaussian

__all__ = ["FreeEnergy", "TVAROutput", "TVARPosterior", "TVARState"]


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


class TVAROutput(NamedTuple):
    """The posterior given the samples so far.

    Attributes:
        signal, coefficients, bias: The marginals of x, of θ and of the bias, if there is one.
        process_precision, noise_precision: The beliefs about γ and τ.
        accuracy, complexity, free_energy: This sample's share of each, in nats.
    """

    signal: Gaussian
    coefficients: Gaussian
    bias: Gaussian | None
    process_precision: Precision
    noise_precision: Precision
    accuracy: Float[Array, "*time"]
    complexity: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class TVARPosterior(NamedTuple):
    """The posterior given all samples.

    Attributes:
        signal, coefficients, bias: Marginals. The last two have a time axis if the model drifts.
        process_precision, noise_precision: The beliefs about γ and τ.
        accuracy, complexity, free_energy: Of the whole series, in nats.
        history: The free energy after each iteration.
        state: The beliefs at the last sample, from which to forecast or to filter on.
    """

    signal: Gaussian
    coefficients: Gaussian
    bias: Gaussian | None
    process_precision: Precision
    noise_precision: Precision
    accuracy: Float[Array, "*batch"]
    complexity: Float[Array, "*batch"]
    free_energy: Float[Array, "*batch"]
    history: FreeEnergy
    state: TVARState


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
