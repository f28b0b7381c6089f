"""Linear algebra on matrices so small that calling a library costs more than the arithmetic."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import least_power

_UNROLLED_SIZE = 4
_FUSED_SIZE = 12


class Root(NamedTuple):
    """A square root of a matrix.

    Attributes:
        factor: L, with L Lᵀ = the matrix.
        inverse: Of L, as far as it has one.
        null: I less their product.
    """

    factor: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    null: Float[Array, "n n"]


def outer(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, "m n"]:
    """a bᵀ."""
    return a[:, None] * b[None]


def apply(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """matrix @ vector."""
    return (matrix * vector[None]).sum(1)


def product(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """a @ b, in whichever form runs fastest at its size."""
    if len(b) == 2:
        return outer(a[:, 0], b[0]) + outer(a[:, 1], b[1])
    if len(b) <= _FUSED_SIZE:
        return (a[:, :, None] * b[None]).sum(1)
    return matmul(a, b)


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """As `jnp.diagonal`, which compiles a gather."""
    size = matrix.shape[-1]
    return jax.lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], -1), 0, None, size + 1, axis=-1)


def bordered(edge: Float[Array, " n"], inner: Float[Array, "n-1 n-1"]) -> Float[Array, "n n"]:
    """The symmetric matrix with `edge` as its first row and column, and `inner` as the rest."""
    return jnp.concatenate([edge[None], jnp.concatenate([edge[1:, None], inner], axis=1)])


def pack(vector: Float[Array, " n"], matrix: Float[Array, "n n"]) -> Float[Array, " packed"]:
    """`vector`, then the upper triangle of a symmetric `matrix` by rows: half of the memory."""
    if len(vector) > _UNROLLED_SIZE:
        return jnp.concatenate([vector, matrix[np.triu_indices(len(vector))]])
    return jnp.concatenate([vector, *(matrix[row, row:] for row in range(len(vector)))])


def unpack(packed: Float[Array, " packed"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The inverse of `pack`."""
    size = (math.isqrt(9 + 8 * len(packed)) - 3) // 2
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(size, len(packed))
    return packed[:size], packed[np.maximum(places, places.T)]


def inverse_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / sqrt(value), but zero, with a finite gradient, where `value` vanishes."""
    positive = value > least_power(value.dtype)
    return jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, value, 1)), 0)


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and the log determinant of a positive definite matrix, by Gauss-Jordan."""

    def sweep(matrix: Array, index: Array, floor: Array) -> tuple[Array, Array]:
        here, row = jnp.arange(len(matrix), dtype=index.dtype) == index, _take(matrix, index)
        pivot = jnp.maximum(_take(row, index), floor)
        edge = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None], 0, matrix)
        # The division comes last, or XLA would repeat every sweep for each use of the result.
        return (pivot * rest - outer(edge, edge)) / pivot, pivot

    negated, pivots = _over_pivots(sweep, matrix)
    logs = jnp.log(pivots)  # Within a reduction, they would not be vectorised over a batch.
    return -negated, sum(logs[1:], logs[0]) if len(logs) <= _UNROLLED_SIZE else logs.sum()


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, log_determinant), (change,) = invert(*primals), tangents
    slopes = -product(inverse, product(change, inverse)), (inverse * change).sum()
    return (inverse, log_determinant), slopes


def invert_by_pivots(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of any regular matrix, by Gauss-Jordan with the largest pivot in each column."""
    index = jnp.arange(len(matrix))

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, unused = carry
        column = _take(rows.T, k)
        chosen = jnp.where(unused, jnp.abs(column), -1).argmax()
        row, here = _take(rows, chosen) / _take(column, chosen), index == chosen
        return (
            jnp.where(here[:, None], row[None], rows - outer(column, row)),
            unused & ~here,
        ), chosen

    start = jnp.hstack([matrix, jnp.eye(len(matrix))]), index >= 0
    (rows, _), order = jax.lax.scan(eliminate, start, index)
    return rows[order, len(matrix) :]


def root(matrix: Float[Array, "n n"]) -> Root:
    """A square root of `matrix`, which may be singular."""
    size = len(matrix)

    def eliminate(rows: Array, index: Array, floor: Array) -> tuple[Array, Array]:
        row = _take(rows, index)
        row *= inverse_sqrt(jnp.maximum(_take(row, index), floor))
        return rows - outer(row[:size], row), row

    _, rows = _over_pivots(eliminate, jnp.hstack([matrix, jnp.eye(size)]))
    factor, inverse = jnp.triu(rows[:, :size]).T, rows[:, size:]
    return Root(factor, inverse, jnp.eye(size) - product(factor, inverse))


def _over_pivots(step: Callable[..., tuple], rows: Float[Array, "n m"]) -> tuple[Array, Array]:
    """Scan `step` down the diagonal. Its floor is the size of a pivot that rounding has lost."""
    size = len(rows)
    floors = 4 * size * jnp.finfo(rows.dtype).eps * diagonal(rows[:, :size])
    pivots = jnp.arange(size, dtype=jnp.uint32), floors
    return jax.lax.scan(lambda a, x: step(a, *x), rows, pivots, unroll=size <= _UNROLLED_SIZE)


def _take(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False)
