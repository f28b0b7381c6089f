"""Structured variational message passing over a whole series.

The posterior is q(x[1-M..T]) q(θ[0..T], bias) q(γ) q(τ). An iteration replaces each factor, in
that order, with the one that minimises the free energy given the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.dsp.framing import frame
from jaxhear.inference import ar_chain, ar_node, drift_chain
from jaxhear.inference.gamma import Precision, error_message
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.multivariate import MultivariateGaussian, condition
from jaxhear.models.tvar.beliefs import (
    FreeEnergy,
    TVARPosterior,
    TVARState,
    measurement_errors,
    measurement_message,
    split_bias,
)


class _Regression(NamedTuple):
    """q(θ), its divergence from the prior, and the squared error that it leaves in all nodes."""

    coefficients: MultivariateGaussian
    divergence: Float[Array, ""]
    squared_error: Float[Array, ""]


def smooth(
    prior: TVARState, drift: Float[Array, " n"] | None, y: Float[Array, " time"], iterations: int
) -> TVARPosterior:
    """The posterior given all of `y`. Without a `drift` the coefficients are static."""

    def iterate(carry: tuple[TVARState, Gaussian], _: None) -> tuple[tuple, FreeEnergy]:
        _, weights, process, noise = carry[0]
        chain = ar_chain.posterior(prior.samples, measurement_message(y, noise), weights, process)
        if drift is None:
            last, means, signal, covariance = ar_chain.summed_marginals(chain)
            regression = _static(prior, means, covariance, process)
        else:
            joints = ar_chain.joint_marginals(chain)
            last = _last(joints).head(prior.order)
            signal = Gaussian(joints.mean[:, 0], joints.covariance[:, 0, 0])
            regression = _drifting(prior, drift, joints, process)

        count, noise_error = measurement_errors(y, signal)
        process = prior.process_precision.condition(error_message(len(y), regression.squared_error))
        noise = prior.noise_precision.condition(error_message(count, noise_error))
        complexity = (
            chain.free_energy
            + process.energy(len(y), regression.squared_error)
            + regression.divergence
            + process.divergence(prior.process_precision)
            + noise.divergence(prior.noise_precision)
        )
        beliefs = TVARState(last, regression.coefficients, process, noise)
        return (beliefs, signal), FreeEnergy(-noise.energy(count, noise_error), complexity)

    start = _least_squares_start(prior, y)
    if drift is not None:
        weights = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(y), *x.shape)), start[1])
        start = start._replace(coefficients=weights)
    carry = start, Gaussian(jnp.zeros_like(y), jnp.zeros_like(y))
    (beliefs, signal), history = jax.lax.scan(
        jax.checkpoint(iterate, prevent_cse=False), carry, length=iterations
    )
    return TVARPosterior(
        signal,
        *split_bias(beliefs.coefficients.marginals, prior.order),
        beliefs.process_precision,
        beliefs.noise_precision,
        history.accuracy[-1],
        history.complexity[-1],
        history.total[-1],
        history,
        beliefs if drift is None else beliefs._replace(coefficients=_last(beliefs.coefficients)),
    )


def _static(
    prior: TVARState,
    means: Float[Array, "time size"],
    summed_covariance: Float[Array, "size size"],
    process: Precision,
) -> _Regression:
    """Messages to a static θ are linear in the joints' moments, so one pooled joint serves all."""
    count, centre = len(means), means.mean(0)
    covariance, centred = summed_covariance / count, means - centre[None]
    scatter = jnp.matmul(centred.T, centred, precision="highest") / count
    pooled = MultivariateGaussian(centre, covariance + scatter)
    message = ar_node.to_coefficients(pooled, process, bias=prior.has_bias).power(float(count))
    weights, divergence = condition(prior.coefficients, message)
    # Residuals are taken one by one: from the pooled joint, those of a smooth signal would cancel.
    misfits = jax.vmap(lambda x: ar_node.misfit(MultivariateGaussian(x, covariance), weights))(
        means
    )
    return _Regression(weights, divergence, misfits.sum() + count * ar_node.doubt(pooled, weights))


def _drifting(
    prior: TVARState, drift: Float[Array, " n"], joints: MultivariateGaussian, process: Precision
) -> _Regression:
    weights, divergence = drift_chain.posterior(
        prior.coefficients,
        drift,
        lambda joint: ar_node.to_coefficients(joint, process, bias=prior.has_bias),
        joints,
    )
    errors = jax.lax.map(lambda node: ar_node.squared_error(*node), (joints, weights))
    return _Regression(weights, divergence, errors.sum())


def _least_squares_start(prior: TVARState, y: Float[Array, " time"]) -> TVARState:
    """The beliefs of a static model that takes `y` for the signal, with its mean in the gaps."""
    value, observed = split_missing(y)
    count = observed.sum().astype(y.dtype)
    centre = value.sum() / jnp.maximum(count, 1)
    centred = jnp.where(observed, value - centre, 0)
    size = prior.order + 1
    windows = frame(jnp.pad(centred, (prior.order, 0)), size, 1)[:, ::-1] + centre

    def process_given(squared_error: Array) -> Precision:
        return prior.process_precision.condition(error_message(count, squared_error))

    def refine(_: Array, fit: _Regression) -> _Regression:
        return _static(prior, windows, jnp.zeros((size, size)), process_given(fit.squared_error))

    unexplained = _Regression(prior.coefficients, jnp.zeros(()), (centred**2).sum())
    weights, _, error = jax.lax.fori_loop(0, 3, refine, unexplained)
    noise = prior.noise_precision.condition(error_message(count, error / 2))
    return TVARState(prior.samples, weights, process_given(error), noise)


def _last(beliefs: MultivariateGaussian) -> MultivariateGaussian:
    return MultivariateGaussian(beliefs.mean[-1], beliefs.covariance[-1])
