"""Measures of speech quality that are averaged over short segments. All are differentiable."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import AudioLike
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.levels import power_to_db
from jaxhear.dsp.prediction import autocorrelation, levinson
from jaxhear.metrics.fidelity import paired

__all__ = ["itakura_distance", "segmental_snr"]

_QUIET = 1e-8
"""A segment this far below the mean power, -80 dB, is silent."""

_FLOOR = 1e-6
"""White noise, as a share of a segment's power, without which an empty band has no predictor."""


def segmental_snr(
    speech: AudioLike,
    noise: AudioLike,
    sample_rate: int,
    *,
    segment: float = 0.02,
) -> Float[Array, ""]:
    """The mean over segments of the power of `speech` over that of `noise`, in dB.

    For a processor's output, pass the two parts that its `separately` returns. No segment is left
    out or clipped, but silence counts as 80 dB below the mean power.

    Args:
        speech: One channel.
        noise: A signal of the same length.
        sample_rate: In Hz.
        segment: The length of a segment in seconds.

    Returns:
        The segmental signal-to-noise ratio.

    >>> round(float(segmental_snr(np.ones(640), np.repeat([1.0, 0.01], 320), 16000)))
    20
    """
    powers = jnp.mean(_segments(speech, noise, sample_rate, segment) ** 2, axis=-1)
    levels = power_to_db(powers + _QUIET * powers.mean() + jnp.finfo(powers.dtype).tiny)
    return jnp.mean(levels[0] - levels[1])


def itakura_distance(
    clean: AudioLike,
    estimate: AudioLike,
    sample_rate: int,
    *,
    segment: float = 0.02,
    order: int = 14,
) -> Float[Array, ""]:
    """The mean of ln(bᵀ R b / aᵀ R a) over the Hann-windowed segments where `clean` is not silent.

    R is the correlation matrix of `clean`, a its prediction-error filter, and b that of `estimate`.
    The distance is zero where their spectral envelopes have one shape, whatever their levels.

    Args:
        clean: One channel.
        estimate: A signal of the same length.
        sample_rate: In Hz.
        segment: The length of a segment in seconds.
        order: Of the linear predictors.

    Returns:
        The mean distance.
    """
    segments = _segments(clean, estimate, sample_rate, segment)
    size = segments.shape[-1]
    if not 1 <= order <= min(size - 1, 64):
        raise ValueError(f"`order` must be from 1 to {min(size - 1, 64)}, but got {order}.")
    segments *= jnp.asarray(np.hanning(size)[None, None], segments.dtype)
    correlation = autocorrelation(segments, order)
    coefficients = levinson(correlation.at[..., 0].mul(1 + _FLOOR)).coefficients
    filters = jnp.concatenate([jnp.ones_like(coefficients[..., :1]), -coefficients], axis=-1)
    level = correlation[0, :, :1]
    spectrum = power(jnp.fft.fft(segments[0], 2 * size)) / size + _FLOOR * level
    errors = jnp.mean(power(jnp.fft.fft(filters, 2 * size)) * spectrum[None], axis=-1)
    audible = level[:, 0] > _QUIET * level.mean()
    errors = jnp.where(audible[None], errors, 1)
    return jnp.log(errors[1] / errors[0]).sum() / jnp.maximum(audible.sum(dtype=errors.dtype), 1)


def _segments(
    first: AudioLike, second: AudioLike, sample_rate: int, segment: float
) -> Float[Array, "2 segments size"]:
    """The whole segments of both signals. A clip shorter than one is a single segment."""
    signals, size = jnp.stack(paired(first, second)[:2]), round(segment * sample_rate)
    if signals.ndim != 2 or not signals.size:
        raise ValueError(f"Both signals must have one shape, (samples,), not {signals.shape[1:]}.")
    if size < 1:
        raise ValueError(f"`segment` must be at least one sample long, but got {segment} s.")
    size = min(size, signals.shape[1])
    return signals[:, : signals.shape[1] // size * size].reshape(2, -1, size)
