"""Loudness and the speech intelligibility index of a recording, from its short-time spectra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.inputs import (
    AudioLike,
    as_audio,
    in_default_precision,
    split_missing,
    without_mono_axis,
)
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import frame, frame_spectra, hann
from jaxhear.dsp.levels import REFERENCE_LEVEL, db_to_power, power_to_db
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.cochlea import Cochlea
from jaxhear.models.hlc.intelligibility import BANDWIDTHS, QUIET, THIRDS, intelligibility

__all__ = ["loudness", "sii"]

_FRAME, _AUDIBLE_HZ = 0.064, 20_000


def loudness(
    audio: AudioLike,
    sample_rate: int,
    audiogram: Audiogram | None = None,
    *,
    reference_level: ArrayLike = REFERENCE_LEVEL,
) -> Float[Array, ""]:
    """The loudness of a sound from the front, as the mean of the `Cochlea`'s over frames of 64 ms.

    Args:
        audio: One channel. Pauses count, and frames with a missing sample do not.
        sample_rate: In Hz.
        audiogram: The thresholds of the ear, or None for normal hearing.
        reference_level: The level in dB SPL of an RMS of 1.

    Returns:
        Sones, for a listener with two such ears. Two ears that differ have the mean of theirs.

    >>> import jaxhear, numpy as np
    >>> tone = jaxhear.at_level(np.sin(np.arange(8000) * np.pi / 8), 40.0)
    >>> round(float(jaxhear.ear.loudness(tone, 16000)), 1)
    1.0
    """
    return _loudness(_one_channel(audio), sample_rate, Cochlea(audiogram), reference_level)


def sii(
    speech: AudioLike,
    sample_rate: int,
    audiogram: Audiogram | None = None,
    *,
    noise: AudioLike | None = None,
    desensitised: bool = False,
    reference_level: ArrayLike = REFERENCE_LEVEL,
) -> Float[Array, ""]:
    """The speech intelligibility index of ANSI S3.5-1997, from long-term third-octave spectra.

    Args:
        speech: One channel of the speech alone, as it reaches the listener in a free field.
        sample_rate: In Hz. The bands above half of it are not heard.
        audiogram: The thresholds of the ear, or None for normal hearing.
        noise: The noise alone, of any length, or None for quiet.
        desensitised: Whether a severe loss makes less use of what it hears, as in NAL-NL2.
        reference_level: The level in dB SPL of an RMS of 1.

    Returns:
        The share of the cues in speech that are heard, from 0 to 1.
    """
    sounds = _one_channel(speech), None if noise is None else _one_channel(noise)
    return _sii(*sounds, sample_rate, Cochlea(audiogram).audiogram, desensitised, reference_level)


def _one_channel(audio: AudioLike) -> Float[Array, " samples"]:
    samples = in_default_precision(without_mono_axis(as_audio(audio)))
    if samples.ndim != 1 or not len(samples):
        raise ValueError(f"An ear hears one channel, but the audio has the shape {samples.shape}.")
    return samples


@eqx.filter_jit
def _loudness(audio: Array, rate: int, cochlea: Cochlea, reference_level: ArrayLike) -> Array:
    frequencies, powers, weights = _spectra(audio, rate, reference_level)
    audible = (frequencies > 0) & (frequencies < _AUDIBLE_HZ)
    filters = cochlea.filters(frequencies[audible])
    return matmul(weights, jax.vmap(lambda x: cochlea.loudness(filters, x))(powers[:, audible]))


@eqx.filter_jit
def _sii(
    speech: Array,
    noise: Array | None,
    rate: int,
    audiogram: Audiogram | None,
    desensitised: bool,
    reference_level: ArrayLike,
) -> Array:
    def spectrum_levels(audio: Array) -> Array:
        frequencies, powers, weights = _spectra(audio, rate, reference_level)
        half = rate / min(len(audio), round(_FRAME * rate)) / 2
        low, high = (THIRDS * 2**side for side in (-1 / 6, 1 / 6))
        inside = np.diff(np.clip(np.r_[frequencies - half, rate / 2][:, None], low, high), axis=0)
        shares = inside / np.diff(np.r_[frequencies - half, rate / 2])[:, None] / BANDWIDTHS
        return power_to_db(matmul(matmul(weights, powers), shares) + db_to_power(QUIET))

    quiet = jnp.full(len(THIRDS), QUIET)
    thresholds = jnp.zeros(len(THIRDS)) if audiogram is None else audiogram.at(THIRDS)
    levels = spectrum_levels(speech), quiet if noise is None else spectrum_levels(noise)
    return intelligibility(*levels, thresholds, desensitised)


def _spectra(
    audio: Float[Array, " samples"], rate: int, reference_level: ArrayLike
) -> tuple[Float[np.ndarray, " bins"], Float[Array, "frames bins"], Float[Array, " frames"]]:
    """The frequencies, each frame's powers re 0 dB SPL, and its weight in a mean over time."""
    if not rate >= 1000:
        raise ValueError(f"The sample rate must be 1000 Hz or more, but got {rate}.")
    size = min(len(audio), round(_FRAME * rate))
    hops = max(-(-3 * (len(audio) - size) // size), 1)  # At least three to a frame, to the end.
    frames, observed = split_missing(frame(audio, size, max((len(audio) - size) // hops, 1)))
    frames -= jnp.average(frames, axis=1, weights=jnp.asarray(hann(size), float), keepdims=True)
    powers = power(frame_spectra(frames, hann(size))) * (2 / size) * db_to_power(reference_level)
    whole = observed.all(axis=1)
    weights = jnp.where(whole.any(), whole, observed.any(axis=1)).astype(powers.dtype)
    return np.fft.rfftfreq(size, 1 / rate), powers, weights / jnp.maximum(weights.sum(), 1)
