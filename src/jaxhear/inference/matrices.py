"""Linear algebra on matrices so small that calling a library costs more than the arithmetic."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_UNROLLED_SIZE = 4


def outer(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, "m n"]:
    """a bᵀ."""
    return a[:, None] * b[None]


def apply(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """matrix @ vector."""
    return (matrix * vector[None]).sum(1)


def product(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """a @ b."""
    if len(b) > _UNROLLED_SIZE:
        return jnp.matmul(a, b, precision="highest")
    terms = [outer(a[:, k], b[k]) for k in range(len(b))]
    return sum(terms[1:], terms[0])


def bordered(edge: Float[Array, " n"], inner: Float[Array, "n-1 n-1"]) -> Float[Array, "n n"]:
    """The symmetric matrix with `edge` as its first row and column, and `inner` as the rest."""
    return jnp.concatenate([edge[None], jnp.concatenate([edge[1:, None], inner], axis=1)])


def inverse_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / sqrt(value), but zero, with a finite gradient, where `value` vanishes."""
    positive = value > jnp.finfo(value.dtype).tiny ** 0.5
    return jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, value, 1)), 0)


def root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with L Lᵀ = `matrix`, which may be singular."""
    return jnp.triu(_eliminate(matrix)).T


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular T with Tᵀ T the inverse of a positive definite `matrix`."""
    return _eliminate(jnp.concatenate([matrix, jnp.eye(len(matrix))], axis=1))[:, len(matrix) :]


def _eliminate(rows: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """L⁻¹ rows, for the Cholesky factor L of the first n columns.

    A pivot that is lost in rounding is raised to the size of that rounding, so no NaN results.
    """
    size = len(rows)
    floors = 4 * size * jnp.finfo(rows.dtype).eps * jnp.diagonal(rows)

    def step(rest: Array, pivot: tuple[Array, Array]) -> tuple[Array, Array]:
        index, floor = pivot
        row = jax.lax.dynamic_index_in_dim(rest, index, keepdims=False)
        row *= inverse_sqrt(jnp.maximum(jax.lax.dynamic_index_in_dim(row, index, 0, False), floor))
        return rest - outer(row[:size], row), row

    pivots = jnp.arange(size, dtype=jnp.uint32), floors
    return jax.lax.scan(step, rows, pivots, unroll=size <= _UNROLLED_SIZE)[1]
