"""Two smoothers for the log-power. Each sweep of either visits the frames in order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.loops import outer_loop
from jaxhear.inference import gaussian_scale
from jaxhear.inference.gaussian import LOG_2PI, Gaussian, divergence, entropy
from jaxhear.inference.gaussian_scale import Observation
from jaxhear.models.logpower.dynamics import Transition


class Frame(NamedTuple):
    """The data of one frame.

    Attributes:
        observation: That of each bin.
        observed: Whether there is one.
    """

    observation: Observation
    observed: Bool[Array, "..."]

    def energy(self, belief: Gaussian) -> Float[Array, "..."]:
        """The free energy of the scale node and the noise."""
        return jnp.where(self.observed, gaussian_scale.node_energy(belief, self.observation), 0)


Update = Callable[[Gaussian, Frame], Gaussian]
Sweeps = tuple[tuple[Gaussian, Float[Array, " time"]], Float[Array, " iterations"]]
"""The last beliefs with each frame's share of the free energy, and its sum after each sweep."""


class _Message(NamedTuple):
    """exp(shift ξ - precision ξ² / 2), which may be flat.

    Attributes:
        shift, precision: Its natural parameters.
    """

    shift: Float[Array, "..."]
    precision: Float[Array, "..."]

    def plus(self, other: "_Message") -> "_Message":
        return _Message(self.shift + other.shift, self.precision + other.precision)

    def on(self, belief: Gaussian) -> Gaussian:
        """The normalised product with a belief."""
        variance = belief.variance / (1 + self.precision * belief.variance)
        gradient = self.shift - self.precision * belief.mean
        return Gaussian(belief.mean + variance * gradient, variance)

    def before(self, move: Transition) -> "_Message":
        """The message that this one sends to the previous frame."""
        passed = move.slope / (1 + self.precision * move.variance)
        shift = passed * (self.shift - self.precision * move.offset)
        return _Message(shift, passed * move.slope * self.precision)


def chain(
    initial: Gaussian, move: Transition, update: Update, frames: Frame, iterations: int
) -> Sweeps:
    """A Gaussian q that keeps the dependence of each frame on the last.

    Each scale node is replaced by the Gaussian message that has the effect of its `update`, given
    the messages from the past and the future. The first forward pass is thus the filter.
    """

    def forward(past: Gaussian, inputs: tuple[Frame, _Message]) -> tuple[Gaussian, _Message]:
        frame, future = inputs
        predicted = move.predict(past)
        others = future.on(predicted)
        belief = update(others, frame)
        precision = jnp.maximum(1 / belief.variance - 1 / others.variance, 0)
        shift = precision * belief.mean + (belief.mean - others.mean) / others.variance
        node = _Message(shift, precision)
        return node.on(predicted), node

    def backward(future: _Message, node: _Message) -> tuple[_Message, _Message]:
        return node.plus(future).before(move), future

    def sweep(carry: tuple[_Message, tuple], _: None) -> tuple[tuple, Float[Array, ""]]:
        nodes = jax.lax.scan(forward, initial, (frames, carry[0]))[1]
        flat = _Message(jnp.zeros_like(initial.mean), jnp.zeros_like(initial.mean))
        start, futures = jax.lax.scan(backward, flat, nodes, reverse=True)
        beliefs, costs = _marginals(initial, move, start, nodes.plus(futures))
        energies = costs + frames.energy(beliefs).sum(axis=1)
        return (futures, (beliefs, energies)), energies.sum()

    zeros = jnp.zeros_like(frames.observation.log_power)
    start = _Message(zeros, zeros), (Gaussian(zeros, zeros), zeros[:, 0])
    (_, last), history = outer_loop(sweep, start, length=iterations)
    return last, history


def mean_field(
    initial: Gaussian, move: Transition, update: Update, frames: Frame, iterations: int
) -> Sweeps:
    """The paper's q, a product over frames. Each factor starts as `initial`, and q(ξ0) stays so."""

    def forward(past: Gaussian, inputs: tuple[Frame, _Message]) -> tuple[Gaussian, tuple]:
        frame, future = inputs
        predicted = move.predict(Gaussian(past.mean, 0.0))
        belief = update(future.on(predicted), frame)
        error = (
            (belief.mean - predicted.mean) ** 2 + belief.variance + move.slope**2 * past.variance
        )
        energy = (LOG_2PI + jnp.log(move.variance) + error / move.variance) / 2
        return belief, (belief, jnp.sum(energy - entropy(belief) + frame.energy(belief)))

    def from_next(mean: Float[Array, " bins"], exists: Bool[Array, ""]) -> _Message:
        weight = jnp.where(exists, move.slope / move.variance, 0)
        return _Message(weight * (mean - move.offset), weight * move.slope)

    def sweep(last: tuple[Gaussian, Array], _: None) -> tuple[tuple, Float[Array, ""]]:
        has_next = jnp.arange(count) < count - 1
        futures = jax.vmap(from_next)(jnp.roll(last[0].mean, -1, axis=0), has_next)
        beliefs, energies = jax.lax.scan(forward, initial, (frames, futures))[1]
        return (beliefs, energies), energies.sum()

    count = len(frames.observed)
    start = jax.tree.map(lambda x: jnp.broadcast_to(x, frames.observed.shape), initial)
    return outer_loop(sweep, (start, jnp.zeros(count)), length=iterations)


def _marginals(
    initial: Gaussian, move: Transition, start: _Message, messages: _Message
) -> tuple[Gaussian, Float[Array, " time"]]:
    """The marginals of a chain, from the messages of each frame and all after it, and their KLs."""

    def forward(past: Gaussian, message: _Message) -> tuple[Gaussian, tuple]:
        prior = move.predict(Gaussian(past.mean, 0.0))
        given_past = message.on(prior)
        kept, spread = given_past.variance / move.variance, move.slope**2 * past.variance
        belief = Gaussian(given_past.mean, given_past.variance + kept**2 * spread)
        cost = divergence(given_past, prior) + (1 - kept) ** 2 * spread / (2 * move.variance)
        return belief, (belief, cost.sum())

    first = start.on(initial)
    _, (beliefs, costs) = jax.lax.scan(forward, first, messages)
    return beliefs, costs.at[0].add(divergence(first, initial).sum())
