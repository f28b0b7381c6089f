"""The forms of loop that the driver chooses among. All compute what `jax.lax.scan` does.

They differ in what a gradient saves, and in how they are compiled. A filter describes its loop over
time by a `Loop`. The first four functions are for a loop inside a step, or a smoother's sweeps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxhear._xla import few_kernels, fused_scan, hoisted
from jaxhear.core.inputs import series_length

Step = Callable[[Any, Any], tuple[Any, Any]]

CHECKPOINT_STEPS = 1024
_FEW_TURNS = 8

_EXPENSIVE = {"dot_general", "correlate", "concatenate", "stack", "reduce_sum"}
_EXPENSIVE |= {"exp", "log", "log1p", "logistic", "pow"}
"""No maximum: its derivative looks for it among operands that, recomputed, may round otherwise."""


class Loop(NamedTuple):
    """How the driver may run a filter's `step` faster than by a plain scan. It changes no result.

    Attributes:
        kernel: A method of the filter that takes a state and many inputs, and gives just what
            repeating `step` would. A subclass that overrides `step` gets its own step instead.
        checkpoint_steps: A gradient saves residuals for this many steps at a time, and recomputes
            the rest. By default it is 1024, or 4096 for a cheap step.
        whole_series: Whether the kernel keeps its own checkpoints, and so takes the whole series.
        small: Whether the step is plain arithmetic on small arrays, which compiles to one kernel.
        cheap: Whether most of its operations take less time to repeat than to save.
    """

    kernel: Step | None = None
    checkpoint_steps: int | None = None
    whole_series: bool = False
    small: bool = False
    cheap: bool = False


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
    """`update(turn, state)`, `count` times. A gradient saves only the states.

    An accelerator waits between the turns of a loop, so there a few turns are written out.
    """
    unroll = count <= _FEW_TURNS and jax.default_backend() != "cpu"
    body = jax.checkpoint(update, prevent_cse=False)
    return jax.lax.fori_loop(0, count, body, state, unroll=unroll)


def time_loop(loop: Loop, step: Step, state: PyTree, xs: PyTree) -> tuple[Any, Any]:
    """A scan of a filter's step, which `loop` may say is small or cheap.

    Unless the loop is one kernel, each array that a gradient saves takes a call in every step. So
    a cheap step then saves only its state.
    """

    def repeated() -> tuple[Any, Any]:
        body: Step = functools.partial(step)  # JAX would hash a bound method, and its arrays.
        if series_length(xs) <= 1:
            return plain_loop(body, state, xs)
        if loop.cheap:
            body = hoisted(body, state, jax.tree.map(lambda x: x[0], xs))
            policy = _is_worth_saving if loop.small else None
            body = jax.checkpoint(body, prevent_cse=False, policy=policy)
        return fused_scan(body, state, xs) if loop.small else jax.lax.scan(body, state, xs)

    return few_kernels(repeated) if loop.cheap and not loop.small else repeated()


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
