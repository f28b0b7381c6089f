"""First-order recursions along blocks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

SILENCE = 1e-16
"""A power that counts as none: -60 dB SPL at the reference level."""


def accumulate(
    total: Float[Array, "*shape"], terms: Float[Array, "blocks *shape"], decay: Float[Array, "..."]
) -> Float[Array, "blocks *shape"]:
    """total ← decay total + term, after each term."""
    decay = jnp.broadcast_to(decay, total.shape)
    return jax.lax.scan(lambda total, term: (decay * total + term,) * 2, total, terms)[1]


def average(
    mean: Float[Array, "*shape"],
    values: Float[Array, "blocks *shape"],
    memory: Float[Array, ""] | float,
) -> Float[Array, "blocks *shape"]:
    """The running mean after each value, with a time constant of `memory` blocks."""
    return accumulate(mean, -jnp.expm1(-1 / memory) * values, jnp.exp(-1 / memory))


def preceding(
    first: Float[Array, "*shape"], values: Float[Array, "blocks *shape"]
) -> Float[Array, "blocks *shape"]:
    """The value before each of `values`."""
    return jnp.concatenate([first[None], values[:-1]])
