"""The loop that drives every filter."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxhear.core.filter import Cascade, Filter, is_newer, loop_of
from jaxhear.core.inputs import (
    as_mask,
    as_series,
    in_default_precision,
    infinite_as_missing,
    series_length,
)
from jaxhear.core.loops import checkpointed, evened_length, time_loop
from jaxhear.core.numerics import select


def run(
    model: Filter, xs: PyTree, *, state: PyTree = None, mask: ArrayLike | list | None = None
) -> tuple[Any, Any]:
    """Filter `xs` along its first axis, and return the last state and the stacked outputs.

    Args:
        model: Any filter.
        xs: The input of each step. A NaN is a missing observation, over which time does pass.
        state: Where to start. Resuming from a returned state equals one long run.
        mask: False at each step that is padding, which leaves the state as it was and whose
            outputs are zero.

    Returns:
        The state after the last step, and each field of the outputs with time first.

    >>> import jaxhear
    >>> model = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=1.0)
    >>> state, outputs = jaxhear.run(model, [2.0, float("nan")])
    >>> outputs.mean[:, 0]
    Array([1. , 0.9], dtype=float32)
    """
    xs = as_series(xs)
    return _run(model, xs, state, _checked(model, xs, mask))


def free_energy(
    model: Filter, xs: PyTree, *, mask: ArrayLike | list | None = None
) -> Float[Array, ""]:
    """The free energy of `xs` in nats, summed over time without storing the outputs.

    Args:
        model: Any filter.
        xs: As for `run`. Without a `mask`, a `Processor` also takes its audio as it is.
        mask: As for `run`.

    Returns:
        -ln p(xs), or a bound on it. It is differentiable in the model and the data.

    >>> import jaxhear
    >>> model = jaxhear.ARKalman([[0.9]], variances=[0.5], noise_variance=0.5)
    >>> round(float(jaxhear.free_energy(model, [0.0])), 4)  # ln(2π) / 2
    0.9189
    """
    xs = model.as_steps(as_series(xs)) if mask is None else as_series(xs)
    return _free_energy(model, xs, _checked(model, xs, mask))


def scan(model: Filter, state: PyTree, xs: PyTree) -> tuple[Any, Any]:
    """Many steps of a model or of a stage of one. An override of its `scan` gets them in chunks."""
    if is_newer(model, "step", than="scan"):
        return Filter.scan(model, state, xs)
    return checkpointed(lambda state, xs: model.scan(state, xs), state, xs, model.checkpoint_steps)


def advance(model: Filter, state: PyTree, x: PyTree) -> tuple[Any, Any]:
    """One step of a model or of a stage of one, by whichever form of it is meant to run."""
    if not (is_newer(model, "scan", than="step") or isinstance(model, Cascade)):
        return model.step(state, x)
    state, outputs = scan(model, state, jax.tree.map(lambda leaf: leaf[None], x))
    return state, jax.tree.map(lambda leaf: leaf[0], outputs)


def _checked(
    model: Filter, xs: PyTree, mask: ArrayLike | list | None
) -> Bool[Array, " time"] | None:
    """The mask, once it and the data have been found fit for the model."""
    in_default_precision(model).check(xs)
    return None if mask is None else as_mask(mask, series_length(xs))


@eqx.filter_jit
def _run(
    model: Filter, xs: PyTree, state: PyTree, keep: Bool[Array, " time"] | None
) -> tuple[Any, Any]:
    model = in_default_precision(model)
    state = model.init_for(xs) if state is None else in_default_precision(state)
    xs, keep = jax.tree.map(_with_whole_time_axis, (infinite_as_missing(xs), keep))
    if keep is None:
        return scan(model, state, xs)

    def step_unless_padding(state: PyTree, inputs: tuple[PyTree, Array]) -> tuple[Any, Any]:
        x, real = inputs
        stepped, output = advance(model, state, x)
        return select(real, stepped, state), output

    chunk = functools.partial(time_loop, loop_of(model), step_unless_padding)
    inputs = _zero_padding(xs, keep), keep
    state, outputs = checkpointed(chunk, state, inputs, model.checkpoint_steps)
    return state, _zero_padding(outputs, keep)


@eqx.filter_jit
def _free_energy(model: Filter, xs: PyTree, keep: Bool[Array, " time"] | None) -> Float[Array, ""]:
    xs, keep = jax.tree.map(_with_whole_time_axis, (xs, keep))
    if keep is None:
        return _energies(model, xs).sum()
    # A filter is causal, so padding that is moved to the end cannot touch the real steps.
    real_first = jnp.argsort(~keep, stable=True)
    xs = jax.tree.map(lambda x: x[real_first], _zero_padding(xs, keep))
    return _energies(model, xs).sum(where=keep[real_first])


def _energies(model: Filter, xs: PyTree) -> Float[Array, " time"]:
    """The last input is repeated to fill the last chunk, or that would compile a second loop."""
    length = series_length(xs)
    if spare := evened_length(length, model.checkpoint_steps) - length:
        xs = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:].repeat(spare, axis=0)]), xs)
    return _run(model, xs, None, None)[1].free_energy[:length]


def _with_whole_time_axis(x: Array) -> Array:
    """JAX refuses to loop over an axis that is sharded on an explicit mesh axis."""
    sharding = jax.typeof(x).sharding
    if sharding.spec[0] is None:
        return x
    return jax.sharding.reshard(x, sharding.update(spec=jax.P(None, *sharding.spec[1:])))


def _zero_padding(tree: PyTree, keep: Bool[Array, " time"]) -> PyTree:
    def zero(x: Array) -> Array:
        return jnp.where(keep.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))

    return jax.tree.map(zero, tree)
