"""A loss that compares what an aided ear hears with what a normal ear would."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.inputs import (
    AudioLike,
    as_audio,
    in_default_precision,
    split_missing,
    without_mono_axis,
)
from jaxhear.core.processor import Processor, process
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.models.hlc import (
    BAND_CENTRES,
    Audiogram,
    HearingLoss,
    ZurekDeslogeLoss,
    normal_threshold,
)
from jaxhear.models.hlc.bands import band_levels

__all__ = ["Listening", "percept", "percept_loss"]

_THRESHOLD_WIDTH_DB = 3.0


class Listening(NamedTuple):
    """One example for `percept_loss`.

    Attributes:
        microphones: What the aid hears.
        clean: The speech in it.
        audiogram: The listener's true one, or any `HearingLoss` over the ten bands in dB HL.
    """

    microphones: Float[ArrayLike, "..."]
    clean: Float[ArrayLike, "..."]
    audiogram: Audiogram | HearingLoss


def percept(
    audio: AudioLike,
    sample_rate: int,
    audiogram: Audiogram | HearingLoss | None = None,
    reference_level: ArrayLike = REFERENCE_LEVEL,
) -> Float[Array, "frames bands"]:
    """The level perceived in each band every 16 ms, in dB HL, by this ear or by a normal one.

    The threshold is soft, so that what is not quite heard still has a gradient. A missing sample is
    silent.

    Args:
        audio: One channel.
        sample_rate: In Hz.
        audiogram: The ear's thresholds, which stand for a `ZurekDeslogeLoss`, or any `HearingLoss`
            over the ten bands' levels in dB HL. None is a normal ear.
        reference_level: The level in dB SPL of a signal whose RMS is 1.

    Returns:
        The perceived levels.
    """
    ear, normal = audiogram, normal_threshold(BAND_CENTRES)
    if not isinstance(ear, HearingLoss):
        ear = ZurekDeslogeLoss(jnp.zeros(()) if ear is None else ear.at(BAND_CENTRES))
    thresholds = ear.inverse(jnp.zeros(len(BAND_CENTRES)))

    def hear(levels: Float[Array, " bands"]) -> Float[Array, " bands"]:
        above = (levels - normal - thresholds) / _THRESHOLD_WIDTH_DB
        return ear(thresholds + _THRESHOLD_WIDTH_DB * jax.nn.softplus(above))

    samples, _ = split_missing(in_default_precision(without_mono_axis(as_audio(audio))))
    if samples.ndim != 1:
        raise ValueError(f"An ear hears one channel, but the audio has the shape {samples.shape}.")
    return jax.vmap(hear)(band_levels(samples, sample_rate, reference_level))


def percept_loss(aid: Processor, listening: Listening) -> Float[Array, ""]:
    """How far the aided percept is from a normal ear's of the clean speech.

    Args:
        aid: A `HearingAid`, a `Compensator`, or a `FeedbackLoop` around one.
        listening: The sounds and the listener.

    Returns:
        The mean square difference, in dB².
    """
    reference = getattr(aid, "reference_level", REFERENCE_LEVEL)
    output = process(aid, listening.microphones)
    aided = percept(output, aid.sample_rate, listening.audiogram, reference)
    return jnp.mean((aided - percept(listening.clean, aid.sample_rate, None, reference)) ** 2)
