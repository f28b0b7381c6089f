"""Inferring whether the path is moving, from the course that its estimate takes.

The updates of a Kalman filter whose process noise is right are uncorrelated, so the estimate
wanders. When the path has moved they share a direction, and the estimate goes straight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.models.feedback.tuning import CancellerTuning

_NEGLIGIBLE = 1e-4
"""Steps whose power is this far below the variance of the estimate say nothing."""


class Course(NamedTuple):
    """Where the estimate is, and the fading sums of its steps and of their powers."""

    position: Complex[Array, "*batch partitions bins"]
    displacement: Complex[Array, "*batch partitions bins"]
    travel: Float[Array, "*batch partitions bins"]


def follow(
    course: Course, position: Complex[Array, "partitions bins"], kept: Float[Array, ""]
) -> Course:
    """Add the step to `position`, and keep the share `kept` of each earlier step."""
    step = position - course.position
    displacement = apply_gain(course.displacement, kept) + step
    return Course(position, displacement, kept**2 * course.travel + power(step))


def probability_of_motion(
    course: Course,
    variance: Float[Array, "partitions bins"],
    size: Float[Array, "partitions bins"],
    tuning: CancellerTuning,
) -> Float[Array, "partitions bins"]:
    """A logistic function of the straightness, which averages one for a random walk.

    It is pooled over everything, over each bin and over each partition, with weights `size`.
    """
    straightness = power(course.displacement) / (course.travel + _NEGLIGIBLE * variance)
    log_odds = -tuning.motion_threshold
    for weight, axis in zip(tuning.motion_weights, ((0, 1), (0,), (1,)), strict=True):
        pooled = (size * straightness).sum(axis, keepdims=True) / size.sum(axis, keepdims=True)
        log_odds += weight * jnp.log((1 + pooled) / 2)
    return jax.nn.sigmoid(log_odds)
