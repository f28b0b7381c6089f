"""A linear recursion with constant coefficients, in all blocks of a signal at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear._xla import fused_scan
from jaxhear.core.numerics import matmul

_BLOCK = 64


def linear_scan(
    step: Callable[[Array, Array], tuple[Array, PyTree]], size: int, inputs: Float[Array, " time"]
) -> tuple[Float[Array, " size"], PyTree]:
    """`jax.lax.scan` from a state of zeros, in one step for each block and 128 more.

    Args:
        step: Linear in a state and an input. These and its outputs have a last axis of signals.
        size: Of one signal's state.
        inputs: One number for each step.

    Returns:
        The last state, and the outputs with time first.
    """
    blocks = jnp.pad(inputs, (-len(inputs) % _BLOCK, 0)).reshape(-1, _BLOCK)

    def recorded(state: Array, x: Array) -> tuple[Array, tuple]:
        state, outputs = step(state, x)
        return state, (state[:, -1], outputs)

    # The response of a block to each element of its first state, and to an impulse.
    probes = jnp.eye(size, size + 1), jnp.pad(jnp.ones((1, 1)), [(0, _BLOCK - 1), (size, 0)])
    leap, (impulse, responses) = fused_scan(recorded, *probes)

    def across_blocks(added: Array) -> tuple[Array, Array]:
        columns = leap.T[:size]
        return fused_scan(
            lambda x, new: ((x[:, None] * columns).sum(0) + new, x), jnp.zeros(size), added
        )

    last, starts = across_blocks(matmul(blocks, impulse[::-1]))
    # A rounded response lets some of a sharp resonance through, which would bias a gradient. So
    # the values come from `step` itself, run in every block and corrected where the blocks meet.
    ends, stepped = fused_scan(step, starts.T, blocks.T)
    last_error, errors = across_blocks(ends.T - jnp.vstack([starts[1:], last]))

    def output(stepped: Array, response: Array) -> Array:
        decays, toeplitz = jnp.moveaxis(response[..., :-1], -1, 0), _delayed(response[..., -1])
        value = jnp.moveaxis(stepped, -1, 0) + _mixed(errors, decays)
        value = _with_slope_of(_mixed(starts, decays) + _mixed(blocks, toeplitz), value)
        return value.reshape(-1, *value.shape[2:])[-len(inputs) :]

    return _with_slope_of(last, last + last_error), jax.tree.map(output, stepped, responses)


def _mixed(weights: Float[Array, "blocks n"], rows: Float[Array, "n ..."]) -> Array:
    return jnp.tensordot(weights, rows, 1, precision="highest")


def _delayed(response: Float[Array, "size ..."]) -> Float[Array, "size size ..."]:
    """The Toeplitz matrix whose row i is `response`, i samples late."""
    size, *rest = response.shape
    cycle = jnp.concatenate([response, jnp.zeros((size + 1, *rest))])
    repeated = jnp.broadcast_to(cycle, (size, *cycle.shape)).reshape(-1, *rest)
    return repeated[: 2 * size * size].reshape(size, 2 * size, *rest)[:, :size]


@jax.custom_jvp
def _with_slope_of(equal: Array, value: Array) -> Array:
    """`value`, differentiated as something that is `equal` to it but for rounding."""
    return value


@_with_slope_of.defjvp
def _slope(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    return _with_slope_of(*primals), tangents[0]
