"""Decibels, and the calibration that ties samples to sound pressure."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.inputs import AudioLike, as_array, as_audio, in_default_precision, split_missing

SOUND_LEVELS = Bounded(0.0, 200.0)

REFERENCE_LEVEL = 100.0
"""The level in dB SPL of a signal whose RMS is 1, unless a model is given another."""

DB_PER_NEPER = 10 / math.log(10)
"""Decibels in one unit of log power."""


def power_at(level: float) -> float:
    """The mean square of a sound of `level` dB SPL. A floor that is not relative is stated so."""
    return 10 ** ((level - REFERENCE_LEVEL) / 10)


SILENCE = power_at(-60.0)
"""A power that counts as none. It keeps divisions finite in digital silence."""


def least_power(dtype: DTypeLike) -> float:
    """The least power that a float type holds with room for its gradient: 1e-19 in float32."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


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
    audio: AudioLike, reference_level: ArrayLike = REFERENCE_LEVEL
) -> Float[Array, "..."]:
    """The level of each channel, over the samples that are not missing.

    Args:
        audio: Floats with time first.
        reference_level: The level in dB SPL of a signal whose RMS is 1.

    Returns:
        The level in dB SPL, which for silence is minus infinity.
    """
    return power_to_db(_mean_square(in_default_precision(as_audio(audio)))) + reference_level


def at_level(
    audio: AudioLike, level: ArrayLike, reference_level: ArrayLike = REFERENCE_LEVEL
) -> Float[Array, "samples ..."]:
    """`audio` scaled so that its channels together have a given level.

    Args:
        audio: Samples with time first. Signed integers will do, as their scale does not matter.
        level: The level wanted, in dB SPL.
        reference_level: The level in dB SPL of a signal whose RMS is 1.

    Returns:
        The scaled samples. Silence stays silent, and a missing sample stays missing.
    """
    samples = as_array(audio)
    if jnp.issubdtype(samples.dtype, jnp.signedinteger):
        samples = samples.astype(jnp.result_type(float))
    return _scaled(
        in_default_precision(as_audio(samples)),
        db_to_amplitude(jnp.asarray(level, float) - reference_level),
    )


@jax.jit
def _scaled(audio: Float[Array, "samples ..."], rms: ArrayLike) -> Float[Array, "samples ..."]:
    samples, observed = split_missing(audio)
    power = _mean_square(audio.ravel())
    return jnp.where(observed, samples * rms / jnp.sqrt(jnp.where(power > 0, power, 1)), jnp.nan)


@jax.jit
def _mean_square(audio: Float[Array, "samples ..."]) -> Float[Array, "..."]:
    samples, observed = split_missing(audio)
    return jnp.sum(samples**2, 0) / jnp.maximum(observed.sum(0, dtype=samples.dtype), 1)
