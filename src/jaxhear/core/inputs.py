"""Checking and converting what users pass as data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, PyTree

AudioLike = Any
"""Samples with time first: a NumPy or JAX array, a PyTorch tensor, a pandas column or a list."""

MAX_SAMPLE = 2.0**32
"""A larger sample is missing: it is beyond even 32-bit PCM, and its power would soon overflow."""


def own_copy(x: Any, dtype: DTypeLike) -> np.ndarray:
    """`x` in new memory of an inexact `dtype`, with NaN for each masked entry.

    On a CPU, JAX may use a NumPy array's memory as it is. A later change to the caller's array
    would then reach a model, or a computation that is still running.
    """
    return np.array(np.ma.array(x, dtype).filled(np.nan) if _has_mask(x) else x, dtype)


def in_default_precision(tree: PyTree) -> PyTree:
    """Every inexact array of `tree` in float32, or in float64 where the user has enabled it.

    A NumPy array is copied, with NaN for each masked entry.
    """

    def convert(leaf: PyTree) -> PyTree:
        if not eqx.is_inexact_array(leaf):
            return leaf
        dtype = jnp.result_type(complex if jnp.iscomplexobj(leaf) else float)
        # JAX would compile the conversion of a NumPy array for each shape.
        return jnp.asarray(leaf if isinstance(leaf, jax.Array) else own_copy(leaf, dtype), dtype)

    return jax.tree.map(convert, tree)


def as_array(x: Any) -> Array | np.ndarray:
    """A JAX array as it is, and anything else as a NumPy array in native byte order.

    A masked entry is NaN. Among integers or booleans, which have no such value, it is refused.
    """
    if isinstance(x, jax.Array):
        return x
    if getattr(x, "_fields", None) == ("samples", "sample_rate"):
        raise TypeError("Pass the `.samples` of what `read_audio` returns.")
    if isinstance(x, list | tuple) and x and isinstance(x[0], jax.Array):
        return jnp.asarray(x)
    if hasattr(x, "detach"):  # PyTorch
        x = x.detach()
        x = x.cpu() if hasattr(x, "cpu") else x
        x = x.float() if "bfloat16" in str(getattr(x, "dtype", "")) else x
    if _has_mask(x):
        x = np.ma.asarray(x)
        if x.dtype.kind not in "fc":
            raise TypeError(f"Only floats can be missing, but got {x.dtype} with masked entries.")
        x = x.filled(np.nan)
    array = np.asarray(x)
    if array.dtype == object and hasattr(x, "to_numpy"):  # pandas, with its own missing value
        array = np.array(x.to_numpy(na_value=np.nan).tolist())
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_audio(audio: AudioLike) -> Float[Array | np.ndarray, "samples ..."]:
    """The gate that all audio passes.

    Args:
        audio: Floats with time first. Integers are refused, for their full scale is not known.

    Returns:
        Floats of 32 or 64 bits, in a JAX array if they came in one and otherwise in a NumPy array.
        A sample that is infinite or larger than `MAX_SAMPLE` is NaN, which means missing.
    """
    samples = as_array(audio)
    if _is_number_list(audio) and samples.dtype.kind == "i" and np.abs(samples).max() <= 1:
        samples = samples.astype(float)  # Such as [1, 0, 0], which is no PCM.
    if not jnp.issubdtype(samples.dtype, jnp.floating):
        raise _not_floats(samples.dtype)
    if samples.ndim == 0:
        raise ValueError("Audio needs time as its first axis, but got a single number.")
    if samples.dtype.itemsize not in (4, 8):
        samples = samples.astype(np.float32 if samples.dtype.itemsize < 4 else np.float64)
    return _huge_as_missing(samples)


def without_mono_axis(samples: Array | np.ndarray) -> Array | np.ndarray:
    """Samples of shape (samples, 1), as `read_audio` gives them, in the shape (samples,)."""
    return samples[:, 0] if samples.shape[1:] == (1,) else samples


def as_series(xs: PyTree) -> PyTree:
    """`xs` as a pytree of floating arrays that share a first axis, time."""

    def convert(x: Any) -> Array | np.ndarray:
        array = as_array(x)
        if _is_number_list(x) and array.dtype.kind in "bi":
            return array.astype(float)
        if jnp.issubdtype(array.dtype, jnp.integer):
            raise _not_floats(array.dtype)
        return array

    xs = jax.tree.map(convert, xs, is_leaf=_is_number_list)
    leaves = jax.tree.leaves(xs)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"The data need time as a common first axis, but have shapes {shapes}.")
    with np.errstate(over="ignore"):  # What is too large for float32 is infinite, and so missing.
        return in_default_precision(xs)


def infinite_as_missing(xs: PyTree) -> PyTree:
    """A lone array of observations with NaN for each infinite value. Other data are kept."""
    return jnp.where(jnp.isinf(xs), jnp.nan, xs) if eqx.is_inexact_array(xs) else xs


def series_length(xs: PyTree) -> int:
    """The number of steps in `xs`."""
    return jax.tree.leaves(xs)[0].shape[0]


def as_mask(mask: ArrayLike | list, length: int) -> Bool[Array, " time"]:
    """`mask` as one boolean for each step."""
    keep = jnp.array(as_array(mask))
    if keep.dtype != bool or keep.shape != (length,):
        raise ValueError(
            f"`mask` must be {length} booleans, True at each real step, "
            f"but got {keep.dtype} of shape {keep.shape}."
        )
    return keep


def split_missing(x: Array) -> tuple[Array, Bool[Array, "..."]]:
    """`x` with zero where it is not finite, and where it is. No NaN reaches a gradient this way."""
    observed = jnp.isfinite(x)
    return jnp.where(observed, x, 0), observed


def checked_count(name: str, value: object, most: int, least: int = 1) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"`{name}` must be a whole number from {least} to {most}, not {value}.")
    return int(value)


def _has_mask(x: Any) -> bool:
    """Whether `x` has a masked entry, or is a list of rows of which one has."""
    are_rows = isinstance(x, list | tuple) and len(x) > 0 and isinstance(x[0], np.ndarray)
    rows = x if are_rows else [x]
    return any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows)


def _is_number_list(x: Any) -> bool:
    """Whether `x` is a list that spells out an array, rather than a pytree of arrays."""
    if type(x) not in (list, tuple):
        return False
    if not x:
        return isinstance(x, list)
    return isinstance(x[0], int | float | complex | np.inexact) or _is_number_list(x[0])


def _huge_as_missing(x: Array | np.ndarray) -> Array | np.ndarray:
    if isinstance(x, jax.Array):
        return _huge_as_nan(x)
    beyond = np.abs(x) > MAX_SAMPLE
    return np.where(beyond, x.dtype.type(np.nan), x) if beyond.any() else x


@jax.jit
def _huge_as_nan(x: Array) -> Array:
    return jnp.where(jnp.abs(x) > MAX_SAMPLE, jnp.nan, x)


def _not_floats(dtype: Any) -> TypeError:
    return TypeError(
        f"Samples must be floats, but got {dtype}. Convert them, and scale PCM audio to ±1: "
        "for 16 bits, `samples / 32768`."
    )
