"""Structured variational message passing over a whole series.

The posterior is q(x[1-M..T]) q(θ[0..T], bias) q(γ) q(τ). A sweep replaces each factor, in that
order, with the one that minimises the free energy given the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.loops import outer_loop
from jaxhear.core.numerics import select
from jaxhear.inference import chains
from jaxhear.inference.gamma import error_message
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import pack
from jaxhear.models.tvar import regression
from jaxhear.models.tvar.beliefs import (
    FreeEnergy,
    TVARPosterior,
    TVARState,
    measurement_errors,
    measurement_message,
    split_bias,
)


class Sweep(NamedTuple):
    """The posterior after a sweep.

    Attributes:
        beliefs: The last samples, θ at every step, and the precisions.
        signal: The marginal of each sample.
        energy: Of the whole series.
    """

    beliefs: TVARState
    signal: Gaussian
    energy: FreeEnergy


def smooth(
    prior: TVARState,
    drift: Float[Array, " n"] | None,
    y: Float[Array, " time"],
    guess: Gaussian | None,
    iterations: int,
    accelerate: bool,
) -> TVARPosterior:
    """The posterior given all of `y`. Without a `drift` the coefficients are static.

    An accelerated sweep that does not lower the free energy is undone.
    """
    beliefs = regression.least_squares(prior, y, guess)
    if drift is not None:
        weights = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(y), *x.shape)), beliefs[1])
        beliefs = beliefs._replace(coefficients=weights)
    unknown = jnp.zeros_like(y)
    start = Sweep(beliefs, Gaussian(unknown, unknown), FreeEnergy(unknown[0], unknown[0] + jnp.inf))

    def iterate(carry: tuple[Sweep, TVARState, Array], _: None) -> tuple[tuple, FreeEnergy]:
        best, before, streak = carry
        now = best.beliefs
        tried = sweep(prior, drift, y, _ahead(before, now, streak) if accelerate else now)
        better = tried.energy.total <= best.energy.total
        best = select(better, tried, best) if accelerate else tried
        return (best, now, jnp.where(better, streak + 1, 0)), best.energy

    (best, *_), history = outer_loop(iterate, (start, beliefs, jnp.zeros(())), length=iterations)
    beliefs, signal, energy = Sweep(*best)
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
) -> Sweep:
    """Update every factor once."""
    _, weights, process, noise = beliefs
    chain = chains.ar_posterior(prior.samples, measurement_message(y, noise), weights, process)
    if drift is None:
        last, means, signal, covariance = chains.summed_marginals(chain)
        fit = regression.static(prior, means, covariance, process)
    else:
        last, joints = chains.joint_marginals(chain, lambda joint: pack(*joint))
        signal = Gaussian(joints[:, 0], joints[:, prior.order + 1])
        fit = regression.drifting(prior, drift, joints, process)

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
    return Sweep(TVARState(last, fit.coefficients, process, noise), signal, energy)


def _ahead(before: TVARState, now: TVARState, streak: Float[Array, ""]) -> TVARState:
    """Nesterov's extrapolation, after a `streak` of sweeps that lowered the free energy."""
    momentum = jnp.maximum(streak - 1, 0) / (streak + 2)
    mean = now.coefficients.mean + momentum * (now.coefficients.mean - before.coefficients.mean)
    precisions = jax.tree.map(lambda a, b: a * (a / b) ** momentum, now[2:], before[2:])
    return TVARState(now.samples, now.coefficients._replace(mean=mean), *precisions)
