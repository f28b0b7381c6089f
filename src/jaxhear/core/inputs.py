"""Checking and converting what users pass as data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree


def in_default_precision(tree: PyTree) -> PyTree:
    """Every inexact array of `tree` in float32, or in float64 where the user has enabled it."""

    def convert(leaf: PyTree) -> PyTree:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf, jnp.result_type(complex if jnp.iscomplexobj(leaf) else float))

    return jax.tree.map(convert, tree)


def as_series(xs: PyTree) -> PyTree:
    """`xs` as a pytree of floating arrays that share a first axis, time."""
    if isinstance(xs, list) and all(isinstance(x, int | float) for x in xs):
        xs = np.asarray(xs, float)
    xs = jax.tree.map(lambda x: x if eqx.is_array(x) else np.asarray(x), xs)
    leaves = jax.tree.leaves(xs)
    for leaf in leaves:
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            raise TypeError(
                f"Samples must be floats, but got {leaf.dtype}. Convert them, and scale PCM audio "
                "to ±1: for 16 bits, `samples / 32768`."
            )
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"The data need time as a common first axis, but have shapes {shapes}.")
    return in_default_precision(xs)


def series_length(xs: PyTree) -> int:
    """The number of steps in `xs`."""
    return jax.tree.leaves(xs)[0].shape[0]


def as_mask(mask: ArrayLike | list, length: int) -> Bool[Array, " time"]:
    """`mask` as one boolean for each step."""
    keep = jnp.asarray(mask)
    if keep.dtype != bool or keep.shape != (length,):
        raise ValueError(
            f"`mask` must be {length} booleans, True at each real step, "
            f"but got {keep.dtype} of shape {keep.shape}."
        )
    return keep


def split_missing(x: Array) -> tuple[Array, Bool[Array, "..."]]:
    """`x` with zero for NaN, and where it was observed. No NaN reaches a gradient this way."""
    observed = ~jnp.isnan(x)
    return jnp.where(observed, x, 0), observed


def checked_count(name: str, value: object, most: int, least: int = 1) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"`{name}` must be a whole number from {least} to {most}, not {value}.")
    return int(value)
