"""Gaussians in square-root form, in which no variance can round to below zero.

A *form* writes some values as a mean plus loadings on independent standard normal noise. Its first
row is the mean, and each further row the loadings on one noise, so that the covariance is
`form[1:].T @ form[1:]`. float32 then holds variances that lie 10 orders of magnitude apart.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.inference.matrices import apply, outer

_UNROLLED = 8
_MOST_WIDENING = 0.9
"""A message of negative precision may take away this share of a belief's precision, and no more."""


def condition(
    values: Float[Array, "messages size"],
    information: Float[Array, " messages"],
    precision: Float[Array, " messages"],
) -> tuple[Float[Array, "size size"], Float[Array, ""]]:
    """The posterior of standard normal noise, by Potter's update for one message after another.

    Args:
        values: The mean and the loadings of each value v that a message is about.
        information, precision: Each message is exp(information v - precision v² / 2).

    Returns:
        The matrix that turns any form before the messages into the form after them, and the log
        determinant of the posterior's precision.
    """
    is_loading = jnp.arange(values.shape[1]) > 0

    def absorb(change: Array, message: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value, information, precision = apply(change, message[0]), *message[1:]
        loadings = jnp.where(is_loading, value, 0)
        gained = precision * (loadings**2).sum()
        precision *= _MOST_WIDENING / jnp.maximum(-gained, _MOST_WIDENING)
        ratio = 1 + jnp.maximum(gained, -_MOST_WIDENING)
        shrink = -precision / (ratio + jnp.sqrt(ratio))
        step = jnp.where(is_loading, shrink * value, (information - precision * value) / ratio)
        return change + outer(step, apply(change.T, loadings)), ratio

    messages, unroll = (values, information, precision), 0 < len(values) <= _UNROLLED
    change, ratios = jax.lax.scan(absorb, jnp.eye(values.shape[1]), messages, unroll=unroll)
    return change, jnp.log(ratios).sum()


def concentrate(form: Float[Array, "noise values"], count: int) -> Float[Array, "noise values"]:
    """The same Gaussian, in which the first `count` values load on the first `count` noises alone.

    The noise is turned by Householder reflections. A value that those before it determine, to
    within rounding, needs none, and would have no derivative.
    """
    if count == 0 or len(form) <= 1 + count:
        return form
    rows = jnp.arange(len(form), dtype=jnp.uint32)
    floors = (8 * jnp.finfo(form.dtype).eps) ** 2 * (form[1:, :count] ** 2).sum(0)

    def reflect(form: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        index, floor = column
        rest = jnp.where(rows > index, jax.lax.dynamic_index_in_dim(form, index, 1, False), 0)
        variance, pivot = (rest**2).sum(), jax.lax.dynamic_index_in_dim(rest, index + 1, 0, False)
        is_new = variance > jnp.maximum(floor, jnp.finfo(form.dtype).tiny ** 0.75)
        unit = jax.lax.rsqrt(jnp.where(is_new, variance, 1)) * jnp.where(pivot < 0, -1, 1)
        normal = jnp.where(is_new, rest * unit + jnp.where(rows == index + 1, 1, 0), 0)
        return form - outer(normal, apply(form.T, normal) / (1 + pivot * unit)), None

    return jax.lax.scan(reflect, form, (rows[:count], floors), unroll=count <= _UNROLLED // 2)[0]
