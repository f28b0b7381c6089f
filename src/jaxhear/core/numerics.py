"""Array operations that every layer needs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree


def matmul(left: Float[ArrayLike, "..."], right: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """left @ right in the default float type, at the full precision that a GPU would not use."""
    return jnp.matmul(jnp.asarray(left, float), jnp.asarray(right, float), precision="highest")


def project(
    values: Float[Array, "... m"], table: Float[np.ndarray, "m n"]
) -> Float[Array, "... n"]:
    """values @ table. The gradient uses a transposed copy, which XLA would make at each use."""

    @jax.custom_jvp
    def times_table(values: Array) -> Array:
        return matmul(values, table)

    transposed = np.ascontiguousarray(table.T)
    times_table.defjvps(
        lambda change, *_: jnp.einsum(
            "...m,nm->...n", change, jnp.asarray(transposed, float), precision="highest"
        )
    )
    return times_table(values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def unstack(rows: Float[Array, "..."], axis: int = 0) -> tuple[Array, ...]:
    """`jnp.unstack`, without the `stack` in its gradient, around which XLA does not vectorise."""
    return tuple(jnp.unstack(rows, axis=axis))


@unstack.defjvp
def _unstack_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    rows, (change,) = unstack(*primals, axis), tangents
    place = jax.lax.broadcasted_iota(jnp.int32, change.shape, axis)
    return rows, tuple(jnp.where(place == k, change, 0).sum(axis) for k in range(len(rows)))


def pad_last_axis(values: Float[Array, "..."], before: int, after: int) -> Float[Array, "..."]:
    """`values` with that many zeros before and after each row."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
