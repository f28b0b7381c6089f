"""The posterior of a TVAR model given a whole series, by sweeps over its factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import outer_loop
from jaxhear.core.numerics import matmul, select
from jaxhear.inference import ar_node, chains
from jaxhear.inference.gamma import Precision, error_message
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import pack, unpack
from jaxhear.inference.multivariate import Canonical, MultivariateGaussian, condition
from jaxhear.models.tvar.beliefs import (
    FreeEnergy,
    TVARState,
    measurement_errors,
    measurement_message,
    split_bias,
)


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


class _Sweep(NamedTuple):
    """The posterior after a sweep.

    Attributes:
        beliefs: The last samples, θ at every step, and the precisions.
        signal: The marginal of each sample.
        energy: Of the whole series.
    """

    beliefs: TVARState
    signal: Gaussian
    energy: FreeEnergy


def posterior_given(
    prior: TVARState,
    drift: Float[Array, " n"] | None,
    y: Float[Array, " time"],
    guess: Gaussian | None,
    iterations: int,
    accelerate: bool,
) -> TVARPosterior:
    """The posterior given all of `y`. Without a `drift` the coefficients are static.

    It is q(x[1-M..T]) q(θ[0..T], bias) q(γ) q(τ). A sweep replaces each factor, in that order, with
    the one that minimises the free energy given the others. An accelerated sweep that does not
    lower the free energy is undone.
    """
    beliefs = _least_squares(prior, y, guess)
    if drift is not None:
        weights = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(y), *x.shape)), beliefs[1])
        beliefs = beliefs._replace(coefficients=weights)
    unknown = jnp.zeros_like(y)
    start = _Sweep(
        beliefs, Gaussian(unknown, unknown), FreeEnergy(unknown[0], unknown[0] + jnp.inf)
    )

    def next_sweep(carry: tuple[_Sweep, TVARState, Array], _: None) -> tuple[tuple, FreeEnergy]:
        best, before, streak = carry
        now = best.beliefs
        tried = sweep(prior, drift, y, _ahead(before, now, streak) if accelerate else now)
        better = tried.energy.total <= best.energy.total
        best = select(better, tried, best) if accelerate else tried
        return (best, now, jnp.where(better, streak + 1, 0)), best.energy

    (best, *_), history = outer_loop(next_sweep, (start, beliefs, jnp.zeros(())), length=iterations)
    beliefs, signal, energy = _Sweep(*best)
    last = jax.tree.map(lambda x: x if drift is None else x[-1], beliefs.coefficients)
    return TVARPosterior(
        signal,
        *split_bias(beliefs.coefficients.marginals, prior.order),
        beliefs.process_precision,
        beliefs.noise_precision,
        *energy,
        energy.total,
        history,
        beliefs._replace(coefficients=last),
    )


def sweep(
    prior: TVARState, drift: Float[Array, " n"] | None, y: Float[Array, " time"], beliefs: TVARState
) -> _Sweep:
    """Update every factor once."""
    _, weights, process, noise = beliefs
    chain = chains.ar_posterior(prior.samples, measurement_message(y, noise), weights, process)
    if drift is None:
        last, means, signal, covariance = chains.summed_marginals(chain)
        fit = _static_regression(prior, means, covariance, process)
    else:
        last, joints = chains.joint_marginals(chain, lambda joint: pack(*joint))
        signal = Gaussian(joints[:, 0], joints[:, prior.order + 1])
        fit = _drifting_regression(prior, drift, joints, process)

    count, noise_error = measurement_errors(y, signal)
    process = prior.process_precision.condition(error_message(len(y), fit.squared_error))
    noise = prior.noise_precision.condition(error_message(count, noise_error))
    complexity = (
        chain.free_energy
        + process.energy(len(y), fit.squared_error)
        + fit.divergence
        + process.divergence(prior.process_precision)
        + noise.divergence(prior.noise_precision)
    )
    energy = FreeEnergy(-noise.energy(count, noise_error), complexity)
    return _Sweep(TVARState(last, fit.coefficients, process, noise), signal, energy)


def _ahead(before: TVARState, now: TVARState, streak: Float[Array, ""]) -> TVARState:
    """Nesterov's extrapolation, after a `streak` of sweeps that lowered the free energy."""
    momentum = jnp.maximum(streak - 1, 0) / (streak + 2)
    mean = now.coefficients.mean + momentum * (now.coefficients.mean - before.coefficients.mean)
    precisions = jax.tree.map(lambda a, b: a * (a / b) ** momentum, now[2:], before[2:])
    return TVARState(now.samples, now.coefficients._replace(mean=mean), *precisions)


class _Regression(NamedTuple):
    """An update of the coefficients.

    Attributes:
        coefficients: q(θ).
        divergence: Of that from its prior.
        squared_error: What it leaves in all nodes.
    """

    coefficients: MultivariateGaussian
    divergence: Float[Array, ""]
    squared_error: Float[Array, ""]


def _static_regression(
    prior: TVARState,
    means: Float[Array, "time size"],
    summed_covariance: Float[Array, "size size"],
    process: Precision,
) -> _Regression:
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
    return _Regression(
        weights, divergence, residuals.sum() + count * ar_node.coefficient_variance(pooled, weights)
    )


def _drifting_regression(
    prior: TVARState,
    drift: Float[Array, " n"],
    joints: Float[Array, "time packed"],
    process: Precision,
) -> _Regression:
    """Each node, whose joint marginal is packed, sends its own message to a chain of θ."""

    def message(joint: Array) -> Canonical:
        marginal = MultivariateGaussian(*unpack(joint))
        return ar_node.to_coefficients(marginal, process, bias=prior.has_bias)

    def error(node: tuple[Array, MultivariateGaussian]) -> Array:
        return ar_node.squared_error(MultivariateGaussian(*unpack(node[0])), node[1])

    weights, divergence = chains.drift_posterior(prior.coefficients, drift, message, joints)
    return _Regression(weights, divergence, jax.lax.map(error, (joints, weights)).sum())


def _least_squares(prior: TVARState, y: Float[Array, " time"], guess: Gaussian | None) -> TVARState:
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

    def refine(_: Array | int, fit: _Regression) -> _Regression:
        return _static_regression(
            prior, windows, jnp.zeros((size, size)), process_given(fit.squared_error)
        )

    unexplained = _Regression(prior.coefficients, jnp.zeros(()), (centred**2).sum())
    weights, _, error = jax.lax.fori_loop(0, 3, refine, unexplained)
    noise_errors = (count, error / 2) if guess is None else measurement_errors(y, guess)
    noise = prior.noise_precision.condition(error_message(*noise_errors))
    return TVARState(prior.samples, weights, process_given(error), noise)
