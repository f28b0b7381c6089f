"""A short cross-correlation, as a primitive whose transposes are correlations too.

XLA's own convolution is slow on a CPU when each signal of a batch has its own weights. Left to
itself, JAX would transpose the loop below into several operations for each weight. Other
platforms get the convolution.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxhear._xla import plain

_GROUP, _VECTOR = 16, 8


def correlate(
    signal: Float[Array, " samples"], weights: Float[Array, " weights"]
) -> Float[Array, " samples-weights+1"]:
    """Σ weights[k] signal[t + k], wherever all of the weights fit."""
    zero = jnp.zeros_like(signal[0] * weights[0])  # Gives both one type, under `shard_map` too.
    return _CORRELATE.bind(signal + zero, weights + zero)


def _by_convolution(signal: Array, weights: Array) -> Array:
    return jnp.vectorize(plain.correlate, signature="(n),(k)->(m)")(signal, weights)


def _by_shifts(signal: Array, weights: Array) -> Array:
    """A loop over groups of weights. Were it unrolled, XLA would compute it anew for each use."""
    count, outputs = weights.shape[-1], signal.shape[-1] - weights.shape[-1] + 1
    lanes, width = outputs + -outputs % _VECTOR, min(_GROUP, -(-count // 2))
    spare = -count % width
    signal = padded(signal, 0, spare + lanes - outputs)
    weights = padded(weights, 0, spare)

    def add_group(group: Array, total: Array) -> Array:
        w, x = (
            jax.lax.dynamic_slice_in_dim(
                values, group * width, size, axis=-1, allow_negative_indices=False
            )
            for values, size in ((weights, width), (signal, width + lanes - 1))
        )
        return total + sum_by_halves(
            [w[..., k : k + 1] * x[..., k : k + lanes] for k in range(width)]
        )

    start = jnp.zeros_like(signal[..., :lanes])
    return jax.lax.fori_loop(0, (count + spare) // width, add_group, start)[..., :outputs]


def padded(values: Array, before: int, after: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def sum_by_halves(terms: list[Array]) -> Array:
    """Unlike a running sum, this lets the processor work on many terms at once."""
    half = len(terms) // 2
    return sum_by_halves(terms[:half]) + sum_by_halves(terms[half:]) if half else terms[0]


def _result_type(
    signal: jax.core.ShapedArray, weights: jax.core.ShapedArray
) -> jax.core.ShapedArray:
    outputs = signal.shape[-1] - weights.shape[-1] + 1
    return signal.update(shape=(*signal.shape[:-1], outputs))


def _transpose_signal(cotangent: Array, _: object, weights: Array) -> Array:
    shorter, longer = sorted([cotangent, weights], key=lambda values: values.shape[-1])
    margin = shorter.shape[-1] - 1
    return _CORRELATE.bind(padded(longer, margin, margin), shorter[..., ::-1])


def _transpose_weights(cotangent: Array, signal: Array, _: object) -> Array:
    return _CORRELATE.bind(signal, cotangent)


def _batched(operands: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    return _CORRELATE.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0


_CORRELATE = Primitive("correlate")
_CORRELATE.def_impl(_by_shifts)
_CORRELATE.def_abstract_eval(_result_type)
mlir.register_lowering(_CORRELATE, mlir.lower_fun(_by_convolution, multiple_results=False))
mlir.register_lowering(_CORRELATE, mlir.lower_fun(_by_shifts, multiple_results=False), "cpu")
ad.defbilinear(_CORRELATE, _transpose_signal, _transpose_weights)
batching.primitive_batchers[_CORRELATE] = _batched
