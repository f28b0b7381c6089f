"""The update of q(θ) in smoothing, and the least-squares fit that smoothing starts from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import matmul
from jaxhear.inference import ar_node, chains
from jaxhear.inference.gamma import Precision, error_message
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import unpack
from jaxhear.inference.multivariate import Canonical, MultivariateGaussian, condition
from jaxhear.models.tvar.beliefs import TVARState, measurement_errors


class Regression(NamedTuple):
    """An update of the coefficients.

    Attributes:
        coefficients: q(θ).
        divergence: Of that from its prior.
        squared_error: What it leaves in all nodes.
    """

    coefficients: MultivariateGaussian
    divergence: Float[Array, ""]
    squared_error: Float[Array, ""]


def static(
    prior: TVARState,
    means: Float[Array, "time size"],
    summed_covariance: Float[Array, "size size"],
    process: Precision,
) -> Regression:
    """Messages to a static θ are linear in the joints' moments, so one pooled joint serves all."""
    count, centre = len(means), means.mean(0)
    covariance, centred = summed_covariance / count, means - centre[None]
    scatter = matmul(centred.T, centred) / count
    pooled = MultivariateGaussian(centre, covariance + scatter)
    message = ar_node.to_coefficients(pooled, process, bias=prior.has_bias).power(float(count))
    weights, divergence = condition(prior.coefficients, message)
    # Residuals are taken one by one: from the pooled joint, those of a smooth signal would cancel.
    residuals = jax.vmap(
        lambda x: ar_node.squared_residual(MultivariateGaussian(x, covariance), weights)
    )(means)
    return Regression(
        weights, divergence, residuals.sum() + count * ar_node.coefficient_variance(pooled, weights)
    )


def drifting(
    prior: TVARState,
    drift: Float[Array, " n"],
    joints: Float[Array, "time packed"],
    process: Precision,
) -> Regression:
    """Each node, whose joint marginal is packed, sends its own message to a chain of θ."""

    def message(joint: Array) -> Canonical:
        marginal = MultivariateGaussian(*unpack(joint))
        return ar_node.to_coefficients(marginal, process, bias=prior.has_bias)

    def error(node: tuple[Array, MultivariateGaussian]) -> Array:
        return ar_node.squared_error(MultivariateGaussian(*unpack(node[0])), node[1])

    weights, divergence = chains.drift_posterior(prior.coefficients, drift, message, joints)
    return Regression(weights, divergence, jax.lax.map(error, (joints, weights)).sum())


def least_squares(prior: TVARState, y: Float[Array, " time"], guess: Gaussian | None) -> TVARState:
    """The beliefs of a static model that takes `guess` for the signal, with its mean in any gaps.

    Without a guess it takes `y`, and puts half of what it cannot predict down to noise.
    """
    value, observed = split_missing(y if guess is None else jnp.asarray(guess.mean))
    count = observed.sum().astype(y.dtype)
    centre = value.sum() / jnp.maximum(count, 1)
    centred = jnp.where(observed, value - centre, 0)
    size = prior.order + 1
    # Wrapped into rows one longer than itself, the signal starts a sample later in each.
    shifted = jnp.resize(jnp.pad(centred, (prior.order, 0)), (size, len(y) + size))
    windows = shifted[::-1, : len(y)].T + centre

    def process_given(squared_error: Array) -> Precision:
        return prior.process_precision.condition(error_message(count, squared_error))

    def refine(_: Array | int, fit: Regression) -> Regression:
        return static(prior, windows, jnp.zeros((size, size)), process_given(fit.squared_error))

    unexplained = Regression(prior.coefficients, jnp.zeros(()), (centred**2).sum())
    weights, _, error = jax.lax.fori_loop(0, 3, refine, unexplained)
    noise_errors = (count, error / 2) if guess is None else measurement_errors(y, guess)
    noise = prior.noise_precision.condition(error_message(*noise_errors))
    return TVARState(prior.samples, weights, process_given(error), noise)
