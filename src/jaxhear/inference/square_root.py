"""Gaussians in square-root form, in which no variance can round to below zero.

A *form* writes some values as a mean plus loadings on independent standard normal noise. Its first
row is the mean, and each further row the loadings on one noise, so that the covariance is
`form[1:].T @ form[1:]`. float32 then holds variances that lie 10 orders of magnitude apart.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.inference.matrices import apply, diagonal, outer, product

_LEAST_PRECISION = 0.1
"""Messages of negative precision can widen the noise to this, and no further."""


@jax.custom_jvp
def condition(
    values: Float[Array, "size messages"],
    information: Float[Array, " messages"] | None,
    precision: Float[Array, " messages"],
) -> tuple[Float[Array, "size size"], Float[Array, ""]]:
    """The posterior of standard normal noise, by weighted Gram-Schmidt on its form.

    Args:
        values: The form of each value v that a message is about.
        information, precision: Each message is exp(information v - precision v² / 2). None
            stands for zeros.

    Returns:
        The matrix that turns any form before the messages into the form after them, and the log
        determinant of the posterior's precision.
    """
    size = len(values)
    rows = jnp.arange(size, dtype=jnp.uint32)
    weights = jnp.append(jnp.ones(size - 1), precision)

    def project(form: Array, index: Array) -> tuple[Array, Array]:
        row = jax.lax.dynamic_index_in_dim(form, index, keepdims=False)
        overlaps = apply(form, weights * row)
        if information is not None:
            overlaps -= jnp.where(rows == 0, (information * row[size - 1 :]).sum(), 0)
        norm = jnp.maximum(
            jax.lax.dynamic_index_in_dim(overlaps, index, 0, False), _LEAST_PRECISION
        )
        shares = jnp.where((rows == 0) | (rows > index), overlaps / norm, 0)
        return form - outer(shares, row), norm

    form = jnp.hstack([jnp.eye(size)[:, 1:], values])
    form, norms = jax.lax.scan(project, form, rows[1:])
    noise = form[:, : size - 1] * jax.lax.rsqrt(jnp.append(1.0, norms))[:, None]
    return jnp.hstack([jnp.eye(size, 1), noise]), jnp.log(norms).sum()


@condition.defjvp
def _condition_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The derivative of a Cholesky factor, in the posterior's own noise, where that factor is I."""
    (values, information, precision), (d_values, d_information, d_precision) = primals, tangents
    change, log_determinant = condition(*primals)
    after, d_after = product(change, values), product(change, d_values)
    size = len(values)
    pulled, d_pulled = (
        after * precision[None],
        d_after * precision[None] + after * d_precision[None],
    )
    if information is not None:
        pulled -= jnp.eye(size, 1) * information[None]
        d_pulled -= jnp.eye(size, 1) * d_information[None]
    d_overlaps = product(d_pulled, after.T) + product(pulled, d_after.T)
    shares = (np.tri(size) - np.eye(size) / 2 + np.eye(size, 1)) * (np.arange(size) > 0)
    d_change = -product(jnp.asarray(shares, float) * d_overlaps, change)
    return (change, log_determinant), (d_change, diagonal(d_overlaps)[1:].sum())


def concentrate(form: Float[Array, "noise values"], count: int) -> Float[Array, "noise values"]:
    """The same Gaussian, in which the first `count` values load on the first `count` noises alone.

    The noise is turned by Householder reflections. A value that those before it determine, to
    within rounding, needs none, and would have no derivative.
    """
    if count == 0 or len(form) <= 1 + count:
        return form
    rows, limits = np.arange(len(form)), jnp.finfo(form.dtype)
    floors = jnp.maximum((8 * limits.eps) ** 2 * (form[1:, :count] ** 2).sum(0), limits.tiny**0.75)

    def reflect(form: Array, masks: tuple[Array, ...]) -> tuple[Array, None]:
        column, is_pivot, is_free, floor = masks
        rest = is_free * apply(form, column)
        variance, pivot = (rest**2).sum(), (rest * is_pivot).sum()
        is_new = variance > floor
        unit = jax.lax.rsqrt(jnp.where(is_new, variance, 1)) * jnp.where(pivot < 0, -1, 1)
        normal = jnp.where(is_new, rest * unit + is_pivot, 0)
        return form - outer(normal, apply(form.T, normal) / (1 + pivot * unit)), None

    # The derivative of an index would be a scatter, which a fused loop cannot hold.
    masks = np.eye(count, form.shape[1]), np.eye(count, len(form), 1), rows > rows[:count, None]
    return jax.lax.scan(reflect, form, (*(jnp.asarray(x, float) for x in masks), floors))[0]
