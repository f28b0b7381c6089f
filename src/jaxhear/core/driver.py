"""The loop that drives every filter."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxhear.core.filter import CHECKPOINT_STEPS, Filter
from jaxhear.core.inputs import as_mask, as_series, in_default_precision, series_length
from jaxhear.core.numerics import select
from jaxhear.core.recomputing import ONLY_KEPT


def run(
    model: Filter, xs: PyTree, *, state: PyTree = None, mask: ArrayLike | list | None = None
) -> tuple[Any, Any]:
    """Filter `xs` along its first axis, and return the last state and the stacked outputs.

    Resuming from a returned `state` equals one long run. A step whose `mask` is False is padding:
    it leaves the state as it was and its outputs are zero. A NaN is instead a missing
    observation, over which time does pass.

    >>> import jaxhear
    >>> model = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=1.0)
    >>> state, outputs = jaxhear.run(model, [2.0, float("nan")])
    >>> outputs.mean[:, 0]
    Array([1. , 0.9], dtype=float32)
    """
    xs, keep = _checked(model, xs, mask)
    return _run(model, xs, state, keep)


def free_energy(
    model: Filter, xs: PyTree, *, mask: ArrayLike | list | None = None
) -> Float[Array, ""]:
    """The free energy of `xs` in nats, summed over time without storing the outputs.

    It is differentiable in the model and the data. For an exact filter it is -ln p(xs).

    >>> import jaxhear
    >>> model = jaxhear.ARKalman([[0.9]], variances=[0.5], noise_variance=0.5)
    >>> round(float(jaxhear.free_energy(model, [0.0])), 4)  # ln(2π) / 2
    0.9189
    """
    xs, keep = _checked(model, xs, mask)
    return _free_energy(model, xs, keep)


def _checked(
    model: Filter, xs: PyTree, mask: ArrayLike | list | None
) -> tuple[PyTree, Bool[Array, " time"] | None]:
    xs = as_series(xs)
    in_default_precision(model).check(xs)
    return xs, None if mask is None else as_mask(mask, series_length(xs))


@eqx.filter_jit
def _run(
    model: Filter, xs: PyTree, state: PyTree, keep: Bool[Array, " time"] | None
) -> tuple[Any, Any]:
    model = in_default_precision(model)
    state = model.init() if state is None else in_default_precision(state)
    if keep is None:
        return checkpointed(
            lambda state, xs: model.scan(state, xs), state, xs, model.checkpoint_steps
        )

    def step_unless_padding(state: PyTree, inputs: tuple[PyTree, Array]) -> tuple[Any, Any]:
        x, real = inputs
        stepped, output = model.step(state, x)
        return select(real, stepped, state), output

    state, outputs = checkpointed(
        lambda state, inputs: jax.lax.scan(step_unless_padding, state, inputs),
        state,
        (_zero_padding(xs, keep), keep),
        CHECKPOINT_STEPS,
    )
    return state, _zero_padding(outputs, keep)


@eqx.filter_jit
def _free_energy(model: Filter, xs: PyTree, keep: Bool[Array, " time"] | None) -> Float[Array, ""]:
    if keep is None:
        return _run(model, xs, None, None)[1].free_energy.sum()
    # A filter is causal, so padding that is moved to the end cannot touch the real steps.
    real_first = jnp.argsort(~keep, stable=True)
    xs = jax.tree.map(lambda x: x[real_first], _zero_padding(xs, keep))
    return _run(model, xs, None, None)[1].free_energy.sum(where=keep[real_first])


def checkpointed(
    scan: Callable[[Any, Any], tuple[Any, Any]], state: PyTree, xs: PyTree, most: int
) -> tuple[Any, Any]:
    """`scan(state, xs)` in chunks of up to `most` steps. Its gradient stores a state for each."""
    length = series_length(xs)
    if length <= most:
        return scan(state, xs)
    size = _chunk_size(length, most)
    whole = length - length % size
    chunks = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), xs)
    repeated = jax.checkpoint(scan, prevent_cse=False, policy=ONLY_KEPT)
    state, outputs = jax.lax.scan(repeated, state, chunks)
    outputs = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), outputs)
    if whole == length:
        return state, outputs
    state, rest = scan(state, jax.tree.map(lambda x: x[whole:], xs))
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def _chunk_size(length: int, most: int) -> int:
    """A size that leaves no remainder if there is one, for a remainder compiles a second loop."""
    sizes = range(most, min(math.isqrt(length), most // 4) - 1, -1)
    return next((size for size in sizes if length % size == 0), most)


def _zero_padding(tree: PyTree, keep: Bool[Array, " time"]) -> PyTree:
    def zero(x: Array) -> Array:
        return jnp.where(keep.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))

    return jax.tree.map(zero, tree)
