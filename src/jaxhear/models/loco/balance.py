"""Matching the microphones' offsets and sensitivities, and noticing when they are no pair."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.envelope import average
from jaxhear.dsp.levels import SILENCE

_MAX_MISMATCH = 10.0
"""A microphone that is this many times weaker than the other, 20 dB, is taken for dead."""

_FAILURE = 0.1
"""The seconds of the shorter of the two memories in which that is looked for."""

_IDENTICAL = 1e-7
"""Microphones that differ by less than this share of their power carry no direction."""


class Balance(NamedTuple):
    """How the two microphones compare.

    Attributes:
        gain: What matches the rear one to the front one.
        front_only, rear_only: 1 where that microphone must stand in for the beam.
    """

    gain: Float[Array, "*blocks"]
    front_only: Float[Array, "*blocks"]
    rear_only: Float[Array, "*blocks"]

    @property
    def paired(self) -> Float[Array, "*blocks"]:
        """1 where both microphones are in use."""
        return 1 - self.front_only - self.rear_only


def balance(
    powers: Float[Array, " 5"],
    low: Float[Array, "blocks size 2"],
    hop: float,
    memory: Float[Array, ""],
) -> tuple[Float[Array, " 5"], Balance]:
    """Follow each microphone's power, slowly and quickly, and that of their difference.

    All are taken in a low band, above rumble and below where the head casts a shadow.
    """
    heard = jnp.mean(low**2, axis=1)
    slow, fast = average(powers[:2], heard, hop, memory), average(powers[2:4], heard, hop, _FAILURE)
    front, rear = jnp.unstack(jnp.stack([slow, fast], axis=1) + SILENCE, axis=2)
    mismatch = jnp.sqrt(front / rear)
    gain = jnp.clip(mismatch[:, 0], 1 / _MAX_MISMATCH, _MAX_MISMATCH)
    difference = low[..., 0] - gain[:, None] * low[..., 1]
    apart = average(powers[4], jnp.mean(difference**2, axis=1), hop, memory)
    front_only = (mismatch > _MAX_MISMATCH).any(1) | (apart < _IDENTICAL * slow[:, 0])
    rear_only = (mismatch < 1 / _MAX_MISMATCH).any(1) & ~front_only
    flags = front_only.astype(gain.dtype), rear_only.astype(gain.dtype)
    return jnp.concatenate([slow[-1], fast[-1], apart[-1:]]), Balance(gain, *flags)
