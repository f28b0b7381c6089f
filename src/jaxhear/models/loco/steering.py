"""Matching the microphones and placing the null, from running moments of the cardioids.

For a plane wave the two cardioids are in phase, and their ratio gives its direction. Both the leak
of a frontal talker into the back cardioid and β are such ratios. Each is found by least squares,
weighted towards the moments when one source on its own side is all that can be heard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.models.loco.averaging import SILENCE, average
from jaxhear.models.loco.cardioids import Paths

_MOMENT = 0.008
"""The seconds over which one source may be taken to dominate."""

_MAX_MISMATCH = 4.0
"""A microphone that is this many times weaker than the other, 12 dB, is taken for dead."""

_MAX_LEAK = 0.45
K = dict(
    moment=0.008,
    eps=0.01,
    temp=0.2,
    lp=2.0,
    prior=0.02,
    bp=1.0,
    bprior=0.02,
    top=1.0,
    beps=0.01,
    pre=0.0,
    gate=0.5,
)


class Steering(NamedTuple):
    """How the microphones are combined by the end of a block.

    `gain` matches the rear microphone's level to the front one's, `leak` is the share of a frontal
    talker that is taken out of the back cardioid, and `beta` places the null. `front_only` and
    `rear_only` are 1 while that microphone has to stand in for the beam.
    """

    gain: Float[Array, "..."]
    leak: Float[Array, "..."]
    beta: Float[Array, "..."]
    front_only: Float[Array, "..."]
    rear_only: Float[Array, "..."]


class Moments(NamedTuple):
    """The running means that the steering is computed from."""

    levels: Float[Array, "*blocks 2"]
    recent: Float[Array, "*blocks 4"]
    frontal: Float[Array, "*blocks 4"]
    rearward: Float[Array, "*blocks 2"]


def no_moments() -> Moments:
    """Nothing has been heard."""
    return Moments(jnp.zeros(2), jnp.zeros(4), jnp.zeros(4), jnp.zeros(2))


def steer(
    past: Moments,
    paths: Paths,
    hop: float,
    adaptation: Float[Array, ""],
    matching: Float[Array, ""] | None,
) -> tuple[Moments, Steering]:
    """The steering after each block of `hop` seconds."""
    slow = (2.0 if matching is None else matching) / hop
    levels = average(past.levels, jnp.mean(paths.direct**2, axis=1), slow)
    mismatch = jnp.sqrt((levels[:, 0] + SILENCE) / (levels[:, 1] + SILENCE))
    gain = jnp.clip(mismatch, 1 / _MAX_MISMATCH, _MAX_MISMATCH)
    front, back = paths.cardioids(gain[:, None])
    products = jnp.stack([front**2, front * back, back**2, (front - back) ** 2], axis=1)
    recent = average(past.recent, products.mean(-1), K["moment"] / hop)
    ff, fb, bb, difference = recent.T
    power = ff + bb + SILENCE
    ff, fb, bb = ff / power, fb / power, bb / power

    ratio, unexplained = _regress(ff, fb, bb, -_MAX_LEAK, 1.0)
    weight = (
        jnp.exp(-ratio / K["temp"])
        * jax.nn.sigmoid((K["gate"] - ratio) / 0.03)
        * (K["eps"] / (unexplained + K["eps"])) ** K["lp"]
    )
    terms = [power * weight * fb, power * (weight * ff + K["prior"] * 1e-2), difference, power]
    frontal = average(past.frontal, jnp.stack(terms, axis=1), slow)
    leak = jnp.clip(frontal[:, 0] / (frontal[:, 1] + SILENCE), -_MAX_LEAK, _MAX_LEAK)

    ff, fb, bb = (
        ff - 2 * leak * fb + leak**2 * bb,
        (1 + leak**2) * fb - leak * (ff + bb),
        bb - 2 * leak * fb + leak**2 * ff,
    )
    _, unexplained = _regress(bb, fb, ff, -1.0, K["top"])
    weight = bb / (unexplained + K["beps"]) ** K["bp"]
    terms = [power * (weight * fb - K["bprior"]), power * (weight * bb + K["bprior"])]
    rearward = average(past.rearward, jnp.stack(terms, axis=1), adaptation / hop)
    beta = jnp.clip(rearward[:, 0] / (rearward[:, 1] + SILENCE), -1, K["top"])

    rear_only = mismatch < 1 / _MAX_MISMATCH
    identical = frontal[:, 2] < 1e-7 * frontal[:, 3]
    front_only = ((mismatch > _MAX_MISMATCH) | identical) & ~rear_only
    steering = Steering(
        gain, leak, beta, front_only.astype(gain.dtype), rear_only.astype(gain.dtype)
    )
    return Moments(levels[-1], recent[-1], frontal[-1], rearward[-1]), steering


def _regress(xx: Array, xy: Array, yy: Array, low: float, high: float) -> tuple[Array, Array]:
    """The slope of y on x within bounds, and the power of y that it leaves."""
    slope = jnp.clip(xy / (xx + 1e-6), low, high)
    return slope, jnp.maximum(yy - 2 * slope * xy + slope**2 * xx, 0)
