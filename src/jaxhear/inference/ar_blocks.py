"""The block form of the AR filter and smoother, for parameters that hold at every step.

Such a filter forgets. Some steps after its start, or after the last gap, neither its covariance nor
its mean shows any trace of them above rounding, and nor do their derivatives. From there on it is
a fixed linear filter of the data, which needs no loop over samples. The sequential kernel does the
steps before, and the covariance that it ends with gives the fixed filter its gain.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxhear._xla import fused_scan
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Step, checkpointed, outer_loop
from jaxhear.core.numerics import matmul, quotient, select
from jaxhear.inference import companion
from jaxhear.inference.companion import AROutput, ARState, SourceModels
from jaxhear.inference.matrices import outer
from jaxhear.inference.multivariate import Canonical
from jaxhear.inference.parallel import forgetting_steps

SHORTEST = 1500
"""Finding when the filter settles, and getting there, take as long as about 1000 plain steps."""

_BLOCK = 64


def filtered(
    sequential: Step, state: ARState, y: Float[Array, " time"], models: SourceModels, chunk: int
) -> tuple[ARState, AROutput]:
    """What `sequential(state, y)` gives. That runs only where it must, `chunk` steps at a time."""
    _, start = _plan(y, models)
    early = jnp.arange(len(y)) < start
    state, outputs = checkpointed(_where_needed(sequential), state, (y, early), chunk)

    def with_the_rest() -> tuple[ARState, AROutput]:
        last, rest, _ = _steady(state.covariance, y, models)
        return last, jax.vmap(select)(early, outputs, rest)

    return jax.lax.cond(start < len(y), with_the_rest, lambda: (state, outputs))


def smoothed(
    state: ARState, y: Float[Array, " time"], models: SourceModels, chunk: int
) -> AROutput:
    """As `companion.smoothed_sources`, which runs on both ends of the signal as if joined.

    Each end is longer than the part of it that is used, by the steps that forget the joint.
    """
    memory, start = _plan(y, models)
    end, padding = len(y) - memory, -len(y) % chunk
    times = jnp.arange(len(y) + padding).reshape(-1, chunk)
    chunks = jnp.pad(y, (0, padding), constant_values=jnp.nan).reshape(times.shape)
    needed = (times <= start + memory) | (times >= end - memory)

    def forward(state: ARState, x: tuple[Array, Array]) -> tuple[ARState, ARState]:
        advance = _where_needed(
            lambda state, y: (companion.predictions(state, y, models, 0)[0], None)
        )
        return advance(state, x)[0], state

    def backward(later: Canonical, x: tuple[ARState, Array, Array]) -> tuple[Canonical, AROutput]:
        state, samples, times = x
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (chunk, *x.shape)), models)
        # In the padding, an unstable source could overflow.
        silenced = jnp.where(times[:, None, None] < len(y), each.coefficients, 0)
        return companion.smoothed_sources(
            state, samples, each._replace(coefficients=silenced), later
        )

    last, states = outer_loop(forward, state, (chunks[:-1], needed[:-1]))
    states = jax.tree.map(lambda head, tail: jnp.concatenate([head, tail[None]]), states, last)
    inputs = jax.tree.map(lambda x: x[::-1], ((states, chunks, times), needed))
    _, ends = outer_loop(_where_needed(backward), Canonical.flat(len(state.mean)), inputs)
    ends = jax.tree.map(lambda x: x[::-1].reshape(-1, *x.shape[2:])[: len(y)], ends)

    def with_the_middle() -> AROutput:
        _, middle, from_later = _steady(last.covariance, y, models)
        variance = jnp.broadcast_to(ends.variance[start], ends.variance.shape)
        middle = middle._replace(mean=middle.mean + from_later(), variance=variance)
        at_an_end = ((times < start) | (times >= end)).ravel()[: len(y)]
        return jax.vmap(select)(at_an_end, ends, middle)

    return jax.lax.cond(start < end - chunk, with_the_middle, lambda: ends)


def _steady(
    covariance: Float[Array, "n n"], y: Float[Array, " time"], models: SourceModels
) -> tuple[ARState, AROutput, Callable[[], Array]]:
    """The filter that keeps `covariance`, and what the later samples would add to its means."""
    sources, values = len(models.variances), split_missing(y)[0]
    blank = ARState(jnp.zeros(len(covariance)), covariance)
    _, moments, gain = companion.advance(blank, jnp.zeros(()), models)
    seen = jnp.zeros(()), models.noise_variance
    _, variance, *_ = companion.innovation(moments[0], moments[1:], *seen)
    rows = companion.transition_rows(models.coefficients)

    def forward(means: Array, samples: Array) -> tuple[Array, tuple[Array, Array]]:
        each = [matmul(row, means) for row in rows]  # A whole matrix would call a library.
        newest, errors = jnp.stack(each), samples - sum(each)
        older = jnp.pad(means[:-sources], [(sources, 0), (0, 0)])  # Faster than concatenating.
        means = jnp.pad(newest, [(0, len(gain) - sources), (0, 0)]) + older + outer(gain, errors)
        return means, (means[:sources], errors)

    last, (means, errors) = _linear_scan(forward, len(gain), values)
    outputs = AROutput(
        means,
        jnp.broadcast_to(companion.observe(moments, *seen)[0].variance, means.shape),
        companion.innovation_energy(errors, jnp.full(len(y), variance), values),
    )

    def backward(gradients: Array, errors: Array) -> tuple[Array, Array]:
        kept = companion.closed_loop(models.coefficients, gain)
        added = outer(quotient(rows.sum(0), variance), errors)
        return matmul(kept.T, gradients) + added, matmul(covariance[:sources], gradients)

    def from_later() -> Array:
        return _linear_scan(backward, len(gain), errors[::-1])[1][::-1]

    return ARState(last, covariance), outputs, from_later


def _plan(y: Float[Array, " time"], models: SourceModels) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The steps that the filter takes to forget, and the first at which it has forgotten."""
    memory = forgetting_steps(jax.lax.stop_gradient(models), most=len(y))
    after_gaps = jnp.where(split_missing(y)[1], 0, jnp.arange(len(y)) + 1).max()
    return _largest_in_batch(memory), _largest_in_batch(after_gaps + memory)


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """Under `vmap`, a `cond` runs both of its branches unless all examples share its condition."""
    return count


@_largest_in_batch.def_vmap
def _over_a_batch(_size: int, _mapped: Any, counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(counts.max(0)), False


def _where_needed(scan: Step) -> Step:
    """`scan` of inputs that come with a flag for each step. With none set, it is passed over."""

    def scan_or_skip(state: PyTree, flagged: tuple[PyTree, Array]) -> tuple[Any, Any]:
        xs, needed = flagged
        compiled = jax.jit(jax.checkpoint(scan))  # Or a skipped chunk would save zeros.
        nothing = jax.tree.map(jnp.zeros_like, compiled.eval_shape(state, xs)[1])
        return jax.lax.cond(needed.any(), compiled, lambda state, _: (state, nothing), state, xs)

    return scan_or_skip


def _linear_scan(
    step: Callable[[Array, Array], tuple[Array, PyTree]], size: int, inputs: Float[Array, " time"]
) -> tuple[Float[Array, " size"], PyTree]:
    """A constant linear recursion from a state of zeros, in one step for each block and 128 more.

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
