"""What each workaround computes, in nothing but JAX's stable interface."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def fused_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: PyTree, xs: PyTree, *, unroll: int = 1
) -> tuple[Any, Any]:
    """`step` along the first axis of `xs`."""
    return jax.lax.scan(step, state, xs, unroll=unroll)


def few_kernels(program: Callable[[], PyTree]) -> Any:
    """`program()`."""
    return program()


def hoisted(step: Callable[..., PyTree], *like: PyTree) -> Callable[..., Any]:
    """`step` itself."""
    return step


def correlate(
    signal: Float[Array, " samples"], weights: Float[Array, " weights"]
) -> Float[Array, " samples-weights+1"]:
    """Σ weights[k] signal[t + k], wherever all of the weights fit."""
    return jnp.correlate(signal, weights, precision="highest")
