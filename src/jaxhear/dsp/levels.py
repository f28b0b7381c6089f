"""Decibels, and the calibration that ties samples to sound pressure."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import Bounded

SOUND_LEVELS = Bounded(0.0, 200.0)

REFERENCE_LEVEL = 100.0
"""The level in dB SPL of a signal whose RMS is 1, unless a model is given another."""

SILENCE = 10 ** ((-60 - REFERENCE_LEVEL) / 10)
"""A power that counts as none, -60 dB SPL. It keeps divisions finite in digital silence."""

DB_PER_NEPER = 10 / math.log(10)
"""Decibels in one unit of log power."""


def power_to_db(power: ArrayLike) -> Float[Array, "..."]:
    """10 log10(power)."""
    return DB_PER_NEPER * jnp.log(power)


def db_to_power(db: ArrayLike) -> Float[Array, "..."]:
    """The power ratio of `db` decibels."""
    return jnp.exp(db / DB_PER_NEPER)


def db_to_amplitude(db: ArrayLike) -> Float[Array, "..."]:
    """The amplitude ratio of `db` decibels."""
    return db_to_power(db / 2)


def sound_level(
    audio: Float[ArrayLike, "samples ..."], reference_level: float = REFERENCE_LEVEL
) -> Float[Array, "..."]:
    """The level of each channel in dB SPL."""
    return power_to_db(jnp.mean(jnp.square(audio), axis=0)) + reference_level


def at_level(
    audio: Float[ArrayLike, "samples ..."],
    level: ArrayLike,
    reference_level: float = REFERENCE_LEVEL,
) -> Float[Array, "samples ..."]:
    """`audio` scaled so that its channels together have a level of `level` dB SPL."""
    return db_to_amplitude(level - sound_level(jnp.ravel(audio), reference_level)) * audio
