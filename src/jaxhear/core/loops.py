"""The forms of loop that the driver chooses among. All compute what `jax.lax.scan` does.

They differ in what a gradient saves, and in how they are compiled. A model needs only the first
four, for a loop inside its step or a smoother's sweeps.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxhear._xla import fused_scan, hoisted
from jaxhear.core.inputs import series_length

Step = Callable[[Any, Any], tuple[Any, Any]]

_EXPENSIVE = {"dot_general", "correlate", "concatenate", "stack", "reduce_sum"}
_EXPENSIVE |= {"exp", "log", "log1p", "logistic", "pow"}
"""No maximum: its derivative looks for it among operands that, recomputed, may round otherwise."""


def plain_loop(step: Step, state: PyTree, xs: PyTree) -> tuple[Any, Any]:
    """A scan. One of a single step is just that step, so a loop around it sees into it."""
    if series_length(xs) != 1:
        return jax.lax.scan(step, state, xs)
    state, output = step(state, jax.tree.map(lambda x: x[0], xs))
    return state, jax.tree.map(lambda y: jnp.asarray(y)[None], output)


def inner_loop(step: Step, state: PyTree, xs: PyTree) -> tuple[Any, Any]:
    """A scan of a few small operations, as over the samples of a block."""
    return fused_scan(jax.checkpoint(step, prevent_cse=False), state, xs)


def outer_loop(
    step: Step, state: PyTree, xs: PyTree = None, *, length: int | None = None
) -> tuple[Any, Any]:
    """A scan whose step is long, as a whole loop is. A gradient saves only the states."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, xs, length=length)


def iterate(update: Callable[[Any, Any], Any], state: PyTree, count: int) -> Any:
    """`update(turn, state)`, `count` times. A gradient saves only the states."""
    return jax.lax.fori_loop(0, count, jax.checkpoint(update, prevent_cse=False), state)


def time_loop(
    step: Step, state: PyTree, xs: PyTree, *, small: bool, cheap: bool
) -> tuple[Any, Any]:
    """A scan of a filter's step, which may be a `small_step` and a `cheap_step`.

    Unless the loop is one kernel, each array that a gradient saves takes a call in every step. So
    a cheap step then saves only its state.
    """
    if series_length(xs) <= 1:
        return plain_loop(step, state, xs)
    if cheap:
        step = hoisted(step, state, jax.tree.map(lambda x: x[0], xs))
        step = jax.checkpoint(step, prevent_cse=False, policy=_is_worth_saving if small else None)
    return fused_scan(step, state, xs) if small else jax.lax.scan(step, state, xs)


def checkpointed(scan: Step, state: PyTree, xs: PyTree, most: int) -> tuple[Any, Any]:
    """`scan(state, xs)` in chunks of up to `most` steps. Its gradient saves a state for each."""
    length = series_length(xs)
    if length <= most:
        return scan(state, xs)
    size = _chunk_size(length, most)
    whole = length - length % size
    chunks = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), xs)
    state, outputs = outer_loop(scan, state, chunks)
    outputs = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), outputs)
    if whole == length:
        return state, outputs
    state, rest = scan(state, jax.tree.map(lambda x: x[whole:], xs))
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def evened_length(length: int, most: int) -> int:
    """The least length from `length` up that is as few equal chunks as `most` steps allow."""
    chunks = max(-(-length // most), 1)
    return length + -length % chunks


def _chunk_size(length: int, most: int) -> int:
    """A size that leaves no remainder if there is one, for a remainder compiles a second loop."""
    sizes = range(most, max(min(math.isqrt(length), most // 4), 1) - 1, -1)
    return next((size for size in sizes if length % size == 0), most)


def _is_worth_saving(primitive: Any, *operands: Any, **_: Any) -> bool:
    """Saving a value costs as much as a few cheap operations. JAX cannot save a complex one."""
    is_real = not any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in operands)
    return primitive.name in _EXPENSIVE and is_real


def when(condition: Any, update: Callable[[Any], Any], state: PyTree) -> Any:
    """`update(state)` if `condition` holds, or else `state`. A gradient saves only the inputs."""
    return jax.lax.cond(condition, jax.checkpoint(update, prevent_cse=False), lambda x: x, state)
