"""Placing the null: the β for which front - β back is least."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.levels import SILENCE
from jaxhear.models.loco.blockwise import average

_MOMENT = 0.004
"""The seconds over which one source may be taken to dominate."""

_DEPTH = 0.005
"""No null is counted as deeper than this, -23 dB."""

_PRIOR = 0.008
"""The precision of a prior at the lowest β, which decides while all sound comes from the front."""


class NullState(NamedTuple):
    """What the least squares remember.

    Attributes:
        recent: The cardioids' recent covariance.
        sums: The two whose ratio is β.
    """

    recent: Float[Array, " 3"]
    sums: Float[Array, " 2"]


def place_null(
    hop: float,
    adaptation: Float[Array, ""],
    limits: tuple[float, float],
    state: NullState,
    front: Float[Array, "blocks size"],
    back: Float[Array, "blocks size"],
) -> tuple[NullState, Float[Array, " blocks"]]:
    """β after each block of `hop` seconds, by least squares over the last `adaptation` seconds.

    A block counts for more the deeper the null that it allows, so that the talker's pauses decide
    and the talker does not pull the null aside.
    """
    products = jnp.stack([front**2, front * back, back**2], axis=1).mean(-1)
    recent = average(state.recent, products, hop, _MOMENT)
    total = recent[:, :1] + recent[:, 2:]
    ff, fb, bb = (recent / (total + SILENCE)).T
    best = jnp.clip(fb / (bb + 1e-6), *limits)
    weight = bb / (ff - 2 * best * fb + best**2 * bb + _DEPTH)
    terms = jnp.stack([weight * fb + _PRIOR * limits[0], weight * bb + _PRIOR], axis=1)
    sums = average(state.sums, total * terms, hop, adaptation)
    beta = jnp.clip(sums[:, 0] / (sums[:, 1] + SILENCE), *limits)
    return NullState(recent[-1], sums[-1]), beta
