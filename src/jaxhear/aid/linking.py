"""Compression and limiting that keep the level difference between the ears.

Both follow one principle: each ear applies its own settings to the sound at the louder ear.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxhear.core.driver import scan
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import plain_loop
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.limiter import Limited, Limiter
from jaxhear.models.hlc import Ears

__all__ = ["init_ears", "limit_ears", "louder_ear", "scan_ears"]


def louder_ear(spectra: Complex[Array, "time ears bins"]) -> Float[Array, "time bins"]:
    """The greater power in each bin, of one ear or two."""
    return functools.reduce(jnp.maximum, map(power, jnp.unstack(spectra, axis=1)))


def init_ears(stages: Ears) -> Any:
    """The first state of `scan_ears`."""
    if (both := _stacked(stages)) is not None:
        return eqx.filter_vmap(lambda stage: stage.init(), axis_size=2)(both)
    return tuple(None if stage is None else stage.init() for stage in (stages.left, stages.right))


def scan_ears(stages: Ears, state: Any, powers: Float[Array, "time bins"]) -> tuple[Any, Ears]:
    """Run each ear's stage on the same powers, as one operation where the two are alike.

    Args:
        stages: A filter for each ear, or None.
        state: From `init_ears` or an earlier call.
        powers: Of each frame.

    Returns:
        The next state, and each stage's output.
    """
    if (both := _stacked(stages)) is not None:
        each = eqx.filter_vmap(lambda stage, own: scan(stage, own, powers), axis_size=2)
        state, outputs = each(both, state)
        return state, Ears(*(jax.tree.map(lambda x, e=ear: x[e], outputs) for ear in (0, 1)))
    left, right = (
        (None, None) if stage is None else scan(stage, own, powers)
        for stage, own in zip((stages.left, stages.right), state, strict=True)
    )
    return (left[0], right[0]), Ears(left[1], right[1])


def limit_ears(
    limiter: Limiter, state: Float[Array, " 2"], sound: tuple[Array, Array, Array]
) -> tuple[Float[Array, " 2"], Limited]:
    """Limit each ear for its own peaks, and for the other's as they would be with its own gain.

    Ears with the same gain are thus turned down together. An ear that needs little gain is not
    turned down for peaks that only the other's gain has made.

    Args:
        limiter: The settings of both.
        state: The gain of each.
        sound: The amplified blocks (time, 2, block), the power in each frame before it was
            amplified (time, bins), and the complex gains that did so (time, 2, bins).

    Returns:
        The next state, and the limiters' output with an axis for the ears after that for time.
    """
    audio, powers, gains = split_missing(sound[0])[0], *sound[1:]
    amplified = jnp.log(jnp.sum(powers[:, None] * power(gains), 2, keepdims=True) + SILENCE)
    share = jnp.exp(jnp.minimum(amplified - amplified[:, ::-1], 0) / 2)
    sizes = jnp.maximum(jnp.abs(audio), share * jnp.abs(audio[:, ::-1]))
    both = jax.vmap(lambda gain, x: limiter.limit(gain, *x))
    return plain_loop(both, state, (audio, sizes))


def _stacked(stages: Ears) -> Any:
    """One stage whose arrays have an axis for the ears, or None if they differ in form."""
    (left, rest), (right, other) = (
        eqx.partition(stage, eqx.is_array) for stage in (stages.left, stages.right)
    )
    types = [[(x.shape, x.dtype) for x in jax.tree.leaves(arrays)] for arrays in (left, right)]
    if types[0] != types[1] or not eqx.tree_equal(rest, other):
        return None
    return eqx.combine(jax.tree.map(lambda *both: jnp.stack(both), left, right), rest)
