"""Matching the microphones' sensitivities, and noticing when they do not form a pair."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.models.loco.blockwise import SILENCE, average

_MAX_MISMATCH = 4.0
"""A microphone that is this many times weaker than the other, 12 dB, is taken for dead."""

_IDENTICAL = 1e-7
"""Microphones that differ by less than this share of their power carry no direction."""


class Balance(NamedTuple):
    """The gain that matches the rear microphone, and 1 where one must stand in for the beam."""

    gain: Float[Array, "*blocks"]
    front_only: Float[Array, "*blocks"]
    rear_only: Float[Array, "*blocks"]

    @property
    def paired(self) -> Float[Array, "*blocks"]:
        """1 where both microphones are in use."""
        return 1 - self.front_only - self.rear_only


def balance(
    powers: Float[Array, " 3"], equalised: Float[Array, "blocks size 2"], memory: Float[Array, ""]
) -> tuple[Float[Array, " 3"], Balance]:
    """Follow the power of each microphone and of their difference, over `memory` blocks.

    The equaliser stresses low frequencies, where the head casts no shadow to bias the gain.
    """
    levels = average(powers[:2], jnp.mean(equalised**2, axis=1), memory)
    mismatch = jnp.sqrt((levels[:, 0] + SILENCE) / (levels[:, 1] + SILENCE))
    gain = jnp.clip(mismatch, 1 / _MAX_MISMATCH, _MAX_MISMATCH)
    difference = equalised[..., 0] - gain[:, None] * equalised[..., 1]
    apart = average(powers[2], jnp.mean(difference**2, axis=1), memory)
    front_only = (mismatch > _MAX_MISMATCH) | (apart < _IDENTICAL * levels[:, 0])
    rear_only = (mismatch < 1 / _MAX_MISMATCH) & ~front_only
    flags = front_only.astype(gain.dtype), rear_only.astype(gain.dtype)
    return jnp.append(levels[-1], apart[-1]), Balance(gain, *flags)
