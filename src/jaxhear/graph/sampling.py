"""Drawing from a model's equations."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxhear.graph.builder import Switching
from jaxhear.graph.expansions import Expansion, mapped
from jaxhear.graph.factorisation import Slice, record_prior, record_transition
from jaxhear.graph.nodes import Normal
from jaxhear.graph.variables import GraphError, Source, listed


def draw_start(model: Any, key: PRNGKeyArray) -> dict[str, Array]:
    """The value of each variable of the prior."""
    prior = record_prior(model)
    values = _draw(prior, {}, key)
    return {name: x.evaluate(values).value for name, x in prior.returned.items()}


def draw_step(
    model: Any, hidden: dict[str, Array], key: PRNGKeyArray, x: PyTree
) -> tuple[dict, PyTree]:
    """Their next values, and the data `x` with a draw in place of each part that is observed."""
    prior, (first, second) = record_prior(model), jax.random.split(key)
    known, x = {name: hidden[name] for name in prior.known}, jax.tree.map(jnp.array, x)
    step = record_transition(model, prior, known, x)
    values = _draw(step, hidden, first)
    leaves, structure = jax.tree.flatten(x)
    drawn = [*leaves]
    for node, key in zip(step.nodes, jax.random.split(second, len(step.nodes)), strict=True):
        if isinstance(node, Normal) and node.child is not None:
            continue
        places = [i for i, leaf in enumerate(leaves) if leaf is getattr(node, "observed", None)]
        if not (
            isinstance(node, Normal) and len(places) == 1 and drawn[places[0]] is node.observed
        ):
            raise GraphError(
                f"The node on {listed(node.sources)} cannot be simulated. "
                "Each `g.observe` needs a part of the data as it came, such as one of a tuple, and "
                "a node of your own has no sampler."
            )
        drawn[places[0]] = _draw_normal(node, values, key)
    x = jax.tree.unflatten(structure, drawn)
    after = {name: step.returned[name].evaluate(values).value for name in hidden}
    again = record_transition(model, prior, known, x).known  # What is known may hold the new data.
    return after | {name: again[name] for name in known}, x


def _draw(step: Slice, hidden: dict[str, Array], key: PRNGKeyArray) -> dict[Source, Expansion]:
    values = {source: Expansion(hidden[name]) for name, source in step.past.items()}
    nodes = {node.child: node for node in step.nodes if isinstance(node, Normal)}
    for source, own in zip(step.sources, jax.random.split(key, len(step.sources)), strict=True):
        prior = step.priors.get(source)
        if prior is None:
            value = _draw_normal(nodes[source], values, own)
        elif isinstance(prior, Switching):
            rows = jnp.broadcast_to(
                prior.probabilities, (*source.shape, *prior.probabilities.shape[-2:])
            )
            row = jnp.zeros(source.shape) if prior.given is None else values[prior.given].value
            chances = jnp.take_along_axis(rows, row.astype(int)[..., None, None], -2)[..., 0, :]
            value = jax.random.categorical(own, jnp.log(chances)).astype(float)
        else:
            value = jax.random.gamma(own, prior.shape) / prior.rate
        values[source] = Expansion(value)
    return values


def _draw_normal(node: Normal, values: dict[Source, Expansion], key: PRNGKeyArray) -> Array:
    scale, error = node.variance, node.arguments[0].variable
    variance = scale.known.evaluate(values)
    if scale.gamma is not None:
        variance = mapped(jnp.divide, variance, scale.gamma.evaluate(values))
    if scale.log is not None:
        variance = mapped(lambda x, log: x * jnp.exp(log), variance, scale.log.evaluate(values))
    noise = Expansion(jax.random.normal(key, node.shape, error.at_zero.dtype))
    return mapped(
        lambda m, v, e: m + jnp.sqrt(v) * e, node.mean.evaluate(values), variance, noise
    ).value
