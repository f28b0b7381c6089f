"""Variational message passing over a whole series. A sweep replaces each factor's chain in turn."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear.core.inputs import series_length
from jaxhear.core.loops import inner_loop, outer_loop
from jaxhear.graph.posterior import Belief, Posterior, State, first_state, improved, posterior_at


@eqx.filter_jit
def smooth(
    model: Any, xs: PyTree, iterations: int
) -> tuple[dict[str, Belief], Float[Array, " iterations"]]:
    """The marginals given all of `xs`, and the free energy after each sweep from the filter's."""

    def filtered(state: State, x: PyTree) -> tuple[State, tuple]:
        q, known = posterior_at(model, state.known, x)
        states, beliefs = q.filter(state.factors, model.iterations)
        return State(states, known), (state.known, beliefs)

    def at(step: tuple) -> Posterior:
        return posterior_at(model, step[0], step[1], smoothing=True)[0]

    first = jax.tree.map(lambda x: x[0], xs)
    start = first_state(model, first)
    known, beliefs = inner_loop(filtered, start, xs)[1]
    steps, typical = (known, xs), at((start.known, first))

    def chain(k: int, beliefs: list, rate: Any) -> Any:
        def forward(state: Any, inputs: tuple) -> tuple[Any, Any]:
            q = at(inputs[0])
            belief = q.update(k, state, False, inputs[1], rate)
            return q.factors[k].advance(belief, for_smoothing=True)

        factor = typical.factors[k]
        last, own = inner_loop(forward, start.factors[k], (steps, beliefs))
        return _reversed(inner_loop(factor.smooth, factor.last_word(last), _reversed(own))[1])

    def summed(term: Callable[..., Array], *arguments: Any) -> Array:
        def each(_: None, inputs: tuple) -> tuple[None, Array]:
            return None, term(at(inputs[0]), *arguments[:-1], *inputs[1:])

        is_first = jnp.arange(series_length(xs)) == 0
        return inner_loop(each, None, (steps, arguments[-1], is_first))[1].sum(0)

    def sweep(beliefs: list, count: Array) -> tuple[list, Array]:
        # The filter's beliefs form no chain, so the first sweep makes one from its messages.
        rate = jnp.where(count == 0, 0.0, 1.0)
        for k, factor in enumerate(typical.factors):
            cost = functools.partial(summed, Posterior.cost, k, start.factors[k])
            beliefs = improved(factor, beliefs, functools.partial(chain, k), cost, rate)
        return beliefs, summed(Posterior.free_energy, start.factors, beliefs)

    beliefs, history = outer_loop(sweep, beliefs, jnp.arange(1 if typical.is_exact else iterations))
    marginals = jax.vmap(lambda step, beliefs: at(step).report(beliefs))(steps, beliefs)
    return marginals, jnp.broadcast_to(history, (iterations,))


def _reversed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[::-1], tree)
