"""Array operations that every layer needs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree


def matmul(left: Float[ArrayLike, "..."], right: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """left @ right in the default float type, at the full precision that a GPU would not use.

    A NumPy table on the right is stored with its longer side last, where a CPU's vectors lie. A CPU
    is told float32 by name, for JAX 0.12.2 takes 20 times as long over a vector at "highest".
    """
    left = jnp.asarray(left, float)
    by_name = left.dtype == jnp.float32 and jax.default_backend() == "cpu"
    precision = "F32_F32_F32" if by_name else "highest"
    if isinstance(right, np.ndarray) and right.ndim == 2 and len(right) > right.shape[1]:
        return jnp.inner(left, jnp.asarray(right.T, float), precision=precision)
    return jnp.matmul(left, jnp.asarray(right, float), precision=precision)


def pad_last_axis(values: Float[Array, "..."], before: int, after: int) -> Float[Array, "..."]:
    """`values` with that many zeros before and after each row."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


@jax.custom_jvp
def quotient(top: Float[ArrayLike, "..."], bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """top / bottom, with derivatives that stay in range wherever 1 / bottom does.

    JAX's own rule squares the divisor, which float32 cannot do beyond 1e-19 or 1e19.
    """
    return jnp.divide(top, bottom)


@quotient.defjvp
def _differentiate_quotient(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    unit = jax.lax.stop_gradient(1 / primals[1])
    return jax.jvp(lambda top, bottom: (top * unit) / (bottom * unit), primals, tangents)
