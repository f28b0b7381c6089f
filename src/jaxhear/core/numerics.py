"""Array operations that every layer needs."""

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


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
