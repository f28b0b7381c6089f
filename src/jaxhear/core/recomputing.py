"""What a gradient stores of each step, and what it computes again.

In a loop of many small operations, storing a value costs as much as a few of them. So only what
is dear is stored, and the arithmetic in between is repeated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from jaxhear.core.filter import Filter
from jaxhear.core.hoisting import hoisted
from jaxhear.core.inputs import series_length

RECOMPUTED_STEPS = 4096
"""The `checkpoint_steps` of a closed loop, whose `recomputing_scan` stores little for each."""

_STORED, _KEPT = "stored", "kept"
_DEAR = {"dot_general", "slide", "reduce_sum", "reduce_max", "reduce_min", "concatenate", "stack"}
_DEAR |= {"exp", "log", "log1p", "logistic", "pow"}

ONLY_STORED = jax.checkpoint_policies.save_only_these_names(_STORED)
"""A policy for `jax.checkpoint` that keeps what is marked as `stored`, and nothing else."""

ONLY_KEPT = jax.checkpoint_policies.save_only_these_names(_KEPT)
"""The same for what a `keeping_scan` keeps."""


def stored(values: PyTree) -> Any:
    """`values` as they are, marked as too dear to compute twice."""

    def mark(x: Array) -> Array:
        if jnp.iscomplexobj(x):  # which `jax.checkpoint` cannot keep whole
            return jax.lax.complex(mark(x.real), mark(x.imag))
        return checkpoint_name(x, _STORED)

    return jax.tree.map(mark, values)


def keeping_scan(step: Callable[[Any, Any], tuple], state: PyTree, xs: PyTree) -> tuple[Any, Any]:
    """`jax.lax.scan` for a step that is a long loop itself, with little going in and out.

    A gradient keeps the states and outputs of the whole signal, so it repeats each step only once.
    """

    def kept(values: PyTree) -> Any:
        return jax.tree.map(lambda x: checkpoint_name(x, _KEPT), values)

    repeated = jax.checkpoint(step, prevent_cse=False)
    state, outputs = jax.lax.scan(lambda state, x: repeated(kept(state), x), state, xs)
    return state, kept(outputs)


def recomputing_scan(
    model: Filter, state: PyTree, xs: PyTree, scan: Callable[..., tuple] = jax.lax.scan
) -> tuple[Any, Any]:
    """The `scan` of a filter whose step is faster for a gradient to repeat than to store."""
    if series_length(xs) == 0:
        return Filter.scan(model, state, xs)
    first = jax.tree.map(lambda x: x[0], xs)
    if series_length(xs) == 1:  # as part of a larger step, whose own loop then sees into it
        state, output = model.step(state, first)
        return state, jax.tree.map(lambda y: y[None], output)
    step = hoisted(lambda state, x: model.step(state, x), state, first)
    return scan(jax.checkpoint(step, prevent_cse=False, policy=_is_dear), state, xs)


def _is_dear(primitive: Any, *operands: Any, **settings: Any) -> bool:
    if primitive.name in _DEAR:
        return not any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in operands)
    return ONLY_STORED(primitive, *operands, **settings)
