"""Placing the null: the β for which front - β back is least, and how well it predicts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.dsp.envelope import average, preceding
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.gamma import student_energy

_MOMENT = 0.004
"""The seconds over which one source may be taken to dominate."""

_DEPTH = 0.005
"""No null is counted as deeper than this, -23 dB."""

_PRIOR = 0.008
"""The precision of a prior at the lowest β, which decides while all sound comes from the front."""

_FREEDOM = 4.0
"""The samples that the expected variance of a block is worth: speech starts without warning."""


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


def score_errors(
    hop: float,
    stationarity: Float[Array, ""],
    sums: Float[Array, " 2"],
    errors: Float[Array, "blocks size"],
    observed: Bool[Array, "blocks size"],
) -> tuple[Float[Array, " 2"], Float[Array, " blocks"]]:
    """The next `sums`, and -ln p of each block of errors, given the variance of those before it.

    That variance is the ratio of the two `sums`, which are the running means of the squared errors
    and of the share that was observed, over `stationarity` seconds.
    """
    shares = observed.astype(errors.dtype)
    terms = jnp.stack([shares * errors**2, shares], axis=1).mean(-1)
    after = average(sums, terms, hop, stationarity)
    scatter, share = preceding(sums, after).T
    variance = scatter / (share + 1e-9) + SILENCE
    energy = jax.vmap(student_energy, (0, 0, None, 0))(errors, variance, _FREEDOM, observed)
    return after[-1], energy
