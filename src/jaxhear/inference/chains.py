"""The posteriors of Gaussian chains given messages: of AR nodes, and of a vector that drifts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear.inference import ar_node
from jaxhear.inference.ar_node import Transition
from jaxhear.inference.gamma import Precision
from jaxhear.inference.gaussian import Gaussian, entropy
from jaxhear.inference.matrices import (
    apply,
    bordered,
    inverse_sqrt,
    invert,
    outer,
    pack,
    product,
    unpack,
)
from jaxhear.inference.multivariate import (
    Canonical,
    MultivariateGaussian,
    condition,
    standard_divergence,
)


class Chain(NamedTuple):
    """The posterior of every sample.

    Attributes:
        initial: Of the samples before the first.
        transitions: Of each later one, given those before it.
        divergence: Of `initial` from its prior.
    """

    initial: MultivariateGaussian
    transitions: Transition
    divergence: Float[Array, ""]

    @property
    def free_energy(self) -> Float[Array, ""]:
        """The chain's share of the free energy, to which the nodes add their average energies."""
        return self.divergence - entropy(Gaussian(0.0, self.transitions.variance)).sum()


def ar_posterior(
    prior: MultivariateGaussian,
    observations: Canonical,
    coefficients: MultivariateGaussian,
    precision: Precision,
) -> Chain:
    """Condition a chain of AR nodes on one message about each sample, in O(order²) a sample.

    Messages pass backwards, and leave the posterior as an AR process of its own. Running that
    process forwards gives the marginals, with no matrix to invert on the way. `coefficients` may
    have a time axis too.
    """
    drifting = coefficients.mean.ndim == 2

    def step(
        message: Canonical, inputs: tuple[Canonical, MultivariateGaussian | None]
    ) -> tuple[Canonical, Transition]:
        return ar_node.eliminate(message.times(inputs[0]), inputs[1] or coefficients, precision)

    inputs = observations, coefficients if drifting else None
    message, transitions = jax.lax.scan(step, Canonical.flat(len(prior.mean)), inputs, reverse=True)
    initial, divergence = condition(prior, message)
    return Chain(initial, transitions, divergence)


def joint_marginals(
    chain: Chain, store: Callable[[Any], Any] = lambda joint: joint
) -> tuple[MultivariateGaussian, Any]:
    """The last state, and the joint marginal of each node or whatever `store` keeps of it."""

    def step(state: MultivariateGaussian, transition: Transition) -> tuple[Any, Any]:
        joint = transition.extend(state)
        return joint.head(len(state.mean)), store(joint)

    return jax.lax.scan(step, chain.initial, chain.transitions)


def summed_marginals(
    chain: Chain,
) -> tuple[MultivariateGaussian, Float[Array, "time size"], Gaussian, Float[Array, "size size"]]:
    """The last state, each joint's mean, each sample's marginal, and the joints' summed covariance.

    Each covariance is the one before, moved down its diagonal, so only first rows are stored.
    """
    order = len(chain.initial.mean)
    last, (means, rows) = joint_marginals(chain, lambda joint: (joint.mean, joint.covariance[0]))
    edge, ends = rows.sum(0), chain.initial.covariance - last.covariance
    total = jax.lax.fori_loop(
        0,
        order + 1,
        lambda _, total: bordered(edge, total[:order, :order] + ends),
        jnp.zeros((order + 1, order + 1)),
    )
    return last, means, Gaussian(means[:, 0], rows[:, 0]), total


class _Increment(NamedTuple):
    """Given w[t-1], the step in units of its prior is N(offset - gain w[t-1], covariance)."""

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    covariance: Float[Array, "n n"]
    log_determinant: Float[Array, ""]


def drift_posterior(
    prior: MultivariateGaussian,
    drift: Float[Array, " n"],
    message_from: Callable[[Any], Canonical],
    sources: PyTree,
) -> tuple[MultivariateGaussian, Float[Array, ""]]:
    """The marginals of w[1], w[2], ..., and the KL divergence of the whole chain from its prior.

    The vector drifts as w[t] = w[t-1] + N(0, diag(drift)), and any drift may be zero. `prior` is of
    w[0], and `message_from(sources[t])` is about w[t+1].
    """
    size = len(drift)
    sd = drift * inverse_sqrt(drift)

    def increment_under(message: Canonical) -> _Increment:
        scaled = sd[:, None] * message.precision
        covariance, log_precision = invert(jnp.eye(size) + scaled * sd[None])
        offset = apply(covariance, sd * message.information)
        return _Increment(offset, product(covariance, scaled), covariance, -log_precision)

    def backward(later: Canonical, source: PyTree) -> tuple[Canonical, Array]:
        message = later.times(message_from(source))
        offset, gain, *_ = increment_under(message)
        kept = jnp.eye(size) - sd[:, None] * gain
        # A sum of two squares, like Joseph's form of the Kalman update, stays positive.
        precision = product(kept.T, product(message.precision, kept)) + product(gain.T, gain)
        remaining = message.information - apply(message.precision, sd * offset)
        information = apply(kept.T, remaining) + apply(gain.T, offset)
        return Canonical(information, (precision + precision.T) / 2), pack(*message)

    def forward(belief: MultivariateGaussian, packed: Array) -> tuple[Any, Any]:
        message = Canonical(*unpack(packed))
        offset, gain, *spread = increment_under(message)  # Storing this would double the memory.
        kept, added = jnp.eye(size) - sd[:, None] * gain, outer(sd, sd) * spread[0]
        step = offset - apply(gain, belief.mean)
        scatter = (product(gain, belief.covariance) * gain).sum() / 2
        covariance = product(kept, product(belief.covariance, kept.T)) + added
        belief = MultivariateGaussian(belief.mean + sd * step, covariance)
        return belief, (belief, standard_divergence(step, *spread) + scatter)

    first, messages = jax.lax.scan(backward, Canonical.flat(size), sources, reverse=True)
    initial, divergence = condition(prior, first)
    marginals, divergences = jax.lax.scan(forward, initial, messages)[1]
    return marginals, divergence + divergences.sum()
