"""Small transforms, products and sums in plain arithmetic, for a kernel cannot call a library."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import FftType
from jaxtyping import Array, Inexact

from jaxhear._xla.correlation import padded, sum_by_halves
from jaxhear._xla.jaxprs import types_of
from jaxhear._xla.lanes import LANES

_GROUP = 4
"""With eight terms in a group, a canceller takes twice as long on JAX 0.12."""

_REDUCTIONS = {
    "reduce_and": jax.lax.bitwise_and,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_or": jax.lax.bitwise_or,
    "reduce_sum": jax.lax.add,
}
_MOST_PRODUCTS = 1 << 18
"""Beyond this many, the library is worth its call."""


def without_library(equation: JaxprEqn, reductions: bool = False) -> Any:
    """A jaxpr that computes `equation`, or None if it is best left as it is.

    Writing out the `reductions` pays only in a program that is called for every step.
    """
    name, settings = equation.primitive.name, equation.params
    operands, results = tuple(types_of(equation.invars)), types_of(equation.outvars)
    kinds = [x.dtype for x in (*operands, *results)]
    if name == "fft" and len(sizes := settings["fft_lengths"]) == 1:
        products = math.prod(operands[0].shape[:-1]) * sizes[0] * sum(_factors(sizes[0]))
        form: tuple = _fft, (settings["fft_type"], *sizes)
    elif name == "dot_general" and min(x.ndim for x in operands) > 1 and len(set(kinds)) == 1:
        (summed, _), _ = axes = settings["dimension_numbers"]
        products = results[0].size * math.prod(operands[0].shape[k] for k in summed)
        form = _dot_general, (axes,)
    elif name in _REDUCTIONS and reductions:
        products, form = operands[0].size, (_reduce, (name, tuple(map(int, settings["axes"]))))
    else:
        return None
    return _traced(*form, operands) if 0 < products <= _MOST_PRODUCTS else None


@functools.lru_cache(256)
def _traced(function: Any, settings: tuple, operands: tuple) -> Any:
    return jax.make_jaxpr(functools.partial(function, *settings))(*operands)


@jax.jit
def _product(
    left: Inexact[Array, "#batch k m"], right: Inexact[Array, "#batch k n"]
) -> Inexact[Array, "batch m n"]:
    """A loop over groups of terms. Were it unrolled, XLA would compute it anew for each use."""
    count = left.shape[1]
    width = min(_GROUP, max(count // 2, 1))

    def add_terms(total: Array, a: Array, b: Array) -> Array:
        terms = [a[:, k, :, None] * b[:, k, None] for k in range(a.shape[1])]
        return total + sum_by_halves(terms) if terms else total

    def add_group(group: Array, total: Array) -> Array:
        take = functools.partial(jax.lax.dynamic_slice_in_dim, axis=1, allow_negative_indices=False)
        return add_terms(total, *(take(x, group * width, width) for x in (left, right)))

    zeros = jnp.zeros((max(len(left), len(right)), left.shape[2], right.shape[2]), left.dtype)
    start = add_terms(zeros, *(x[:, count - count % width :] for x in (left, right)))
    return jax.lax.fori_loop(0, count // width, add_group, start)


def _reduce(name: str, axes: tuple[int, ...], x: Array) -> Array:
    """By halves. For each reduction of its own, XLA allocates four buffers in every call."""
    for axis in axes:
        odd_ones: list[Array] = []
        while (size := x.shape[axis]) > 1:
            first, second, *odd = jax.lax.split(x, [size // 2] * 2 + [1] * (size % 2), axis)
            x, odd_ones = _REDUCTIONS[name](first, second), odd_ones + odd
        x = functools.reduce(_REDUCTIONS[name], odd_ones, x)
    return x.squeeze(axes)


def _dot_general(axes: tuple, left: Array, right: Array) -> Array:
    """The longer side of the result goes in the vector lanes."""

    def arranged(x: Array, summed: tuple, batch: tuple) -> tuple[Array, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in part) for part in (batch, summed, free)]
        return x.transpose(*batch, *summed, *free).reshape(sizes), [x.shape[axis] for axis in free]

    (a, rows), (b, columns) = map(arranged, (left, right), *axes)
    shape = *(left.shape[axis] for axis in axes[1][0]), *rows, *columns
    if swap := a.shape[2] > b.shape[2]:
        a, b = b, a
    if len(a) == a.shape[2] == 1:  # The matrix stays as it lies.
        matrix, summed = (left, axes[0][0]) if swap else (right, axes[0][1])
        is_by_rows = summed == (matrix.ndim - 1,)
        both = (matrix.reshape(-1, a.size), a.ravel()) if is_by_rows else (a.ravel(), b[0])
        return jnp.matmul(*both).reshape(shape)
    return (_product(a, b).mT if swap else _product(a, b)).reshape(shape)


def _factors(size: int) -> tuple[int, int]:
    """The nearest to each other of which the larger fills the vector lanes."""
    low = max(n for n in range(1, min(math.isqrt(size), size // LANES or 1) + 1) if size % n == 0)
    return low, size // low


def _fft(kind: FftType, size: int, x: Array) -> Array:
    """One round of Cooley and Tukey: two matrix products, on real and imaginary parts."""
    (low, high), batch = _factors(size), x.shape[:-1]
    if kind == FftType.IRFFT and 2 * (x.shape[-1] - 1) == size:  # The last bin would take a row.
        wave = np.resize([1 / size, -1 / size], (*[1] * len(batch), size)).astype(x.real.dtype)
        return _fft(kind, size, x[..., :-1]) + x[..., -1:].real * wave
    inverse = kind in (FftType.IFFT, FftType.IRFFT)
    wanted = size // 2 + 1 if kind == FftType.RFFT else size
    given, outputs = -(-x.shape[-1] // low), -(-wanted // high)
    parts = [x] if kind == FftType.RFFT else [x.real, x.imag]

    def turns(rows: int, columns: int, period: int) -> np.ndarray:
        cycles = np.outer(np.arange(rows), np.arange(columns)) / period
        return np.exp((2j if inverse else -2j) * np.pi * cycles)

    def on_parts(matrix: np.ndarray) -> np.ndarray:
        return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])

    def table(values: np.ndarray) -> np.ndarray:
        return values[None].astype(parts[0].dtype)

    parts = [part.reshape(-1, x.shape[-1]) for part in parts]
    if kind == FftType.IRFFT:  # Each bin stands for its mirror image too.
        parts = [part * table(2 - (2 * np.arange(x.shape[-1]) % size == 0)) for part in parts]
    rows = jnp.hstack([padded(part, 0, -x.shape[-1] % low) for part in parts])
    rows = rows.reshape(len(rows), -1, low)
    y = _product(rows, table(on_parts(turns(given, high, high))[: rows.shape[1]]))
    twiddle = turns(low, high, size) / (size if inverse else 1)
    real, imaginary = y[:, None, :, :high], y[:, None, :, high:]
    y = real * table(np.stack([twiddle.real, twiddle.imag]))
    y += imaginary * table(np.stack([-twiddle.imag, twiddle.real]))
    second = on_parts(turns(low, outputs, low))[:, : outputs if kind == FftType.IRFFT else None]
    y = _product(table(second), y.reshape(len(y), -1, high))
    y = y.reshape(*batch, -1, outputs * high)[..., :wanted]
    return y[..., 0, :] if kind == FftType.IRFFT else jax.lax.complex(y[..., 0, :], y[..., 1, :])
