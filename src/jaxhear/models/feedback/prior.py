"""What the default canceller believes of its path: a hierarchical prior, and whether it moves.

    F ~ N(0, level × shape) in each bin,    p(level) ∝ a negative power of the level, from 1 up

The level is inferred by expectation maximisation, with one iteration in each block.

The updates of a Kalman filter whose process noise is right are uncorrelated, so the estimate
wanders. When the path has moved they share a direction, and the estimate goes straight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.feedback.tuning import PRIOR_FREQUENCIES, CancellerTuning

_LEAST_PRIOR = 1e-11
"""A path gain of -110 dB, which no forward gain makes audible."""

_SHRINKAGE = 0.9
"""The pull of p(level): where the data say nothing, the level falls by this factor in a block."""

_HIGHEST_LEVEL = 1e6
_UNSHIFTED, _SHIFTED = 250.0, 450.0
"""In Hz. Sound that is not shifted biases the estimate, so it is no evidence of the level."""

_NEGLIGIBLE = 1e-4
"""Steps whose power is this far below the variance of the estimate say nothing."""


def prior_shape(
    tuning: CancellerTuning, frequencies: Float[np.ndarray, " bins"], lags: Float[Array, " parts"]
) -> Float[Array, "parts bins"]:
    """The least variance of each bin, for partitions that start at `lags` seconds."""
    knots = tuning.prior + jnp.pad(tuning.device_level, (2, 0))
    gain = matmul(knots, triangles(np.array(PRIOR_FREQUENCIES), frequencies))[None]
    return db_to_power(gain - tuning.prior_decay * lags[:, None]) + _LEAST_PRIOR


def inferred_prior(
    shape: Float[Array, "parts bins"],
    found: Float[Array, "parts bins"],
    variance: Float[Array, "parts bins"],
    frequencies: Float[np.ndarray, " bins"],
) -> Float[Array, "parts bins"]:
    """`shape`, raised in each band to the path's expected power: that `found`, and the `variance`.

    The bins that are not shifted take a falling share of the lowest band's level.
    """
    bands = triangles(np.array([x for x in PRIOR_FREQUENCIES if x > _SHIFTED]), frequencies)
    pooling = bands * (frequencies > _SHIFTED)
    used = pooling.any(1)
    spreading = bands * np.interp(frequencies, [_UNSHIFTED, _SHIFTED], [0, 1])
    expected, least = (
        matmul(x.sum(0), pooling[used].T) for x in (found + _SHRINKAGE * variance, shape)
    )
    levels = jnp.log(jnp.clip(expected / least, 1, _HIGHEST_LEVEL))
    return shape * jnp.exp(matmul(levels, spreading[used]))[None]


class PathChange(NamedTuple):
    """The sums behind the path-change statistic, |displacement|² / travel.

    Attributes:
        position: The latest estimate.
        displacement, travel: The fading sums of its steps, and of their powers.
    """

    position: Complex[Array, "*batch partitions bins"]
    displacement: Complex[Array, "*batch partitions bins"]
    travel: Float[Array, "*batch partitions bins"]


def add_step(
    change: PathChange, position: Complex[Array, "partitions bins"], kept: Float[Array, ""]
) -> PathChange:
    """Add the step to `position`, and keep the share `kept` of each earlier step."""
    step = position - change.position
    displacement = apply_gain(change.displacement, kept) + step
    return PathChange(position, displacement, kept**2 * change.travel + power(step))


def probability_of_motion(
    change: PathChange,
    variance: Float[Array, "partitions bins"],
    size: Float[Array, "partitions bins"],
    tuning: CancellerTuning,
) -> Float[Array, "partitions bins"]:
    """A logistic function of the path-change statistic, which averages one for a random walk.

    It is pooled over everything, over each bin and over each partition, with weights `size`.
    """
    statistic = power(change.displacement) / (change.travel + _NEGLIGIBLE * variance)
    both = jnp.stack([size * statistic, size])
    by_partition = both.sum(2, keepdims=True)
    pools = by_partition.sum(1, keepdims=True), both.sum(1, keepdims=True), by_partition
    log_odds = -tuning.motion_threshold
    for weight, (weighted, weights) in zip(tuning.motion_weights, pools, strict=True):
        log_odds += weight * jnp.log((1 + weighted / weights) / 2)
    return jax.nn.sigmoid(log_odds)
