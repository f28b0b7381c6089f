"""HASQI version 2 (Kates and Arehart 2014): fidelity of envelope, fine structure and spectrum."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhear.core.numerics import matmul, pad_last_axis
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import DB_PER_NEPER, db_to_amplitude
from jaxhear.ear.indices import periphery
from jaxhear.ear.indices.envelopes import (
    AUDIBLE_DB,
    centred,
    cepstra_of,
    correlation,
    is_audible,
)
from jaxhear.ear.indices.periphery import AUDIOMETRIC_FREQUENCIES, Response
from jaxhear.ear.indices.signals import MODEL_RATE, RATE, Pair, aligned
from jaxhear.models.hlc import NALR, Audiogram

_HOP = RATE * 8 // 1000  # Segments last 16 ms, and overlap by half.
_NAL_R_SECONDS = 140 / MODEL_RATE
_NAL_R_OFFSET_HZ = MODEL_RATE / 1024  # The design of that filter sets each gain this much too low.
_SYNCHRONY = (1 + (periphery.CENTRES / 3500) ** 10) ** -0.5  # Nerves lose the fine structure.
_CHANCE = 0.1  # What the noise at threshold, which the authors add, correlates with anything.
_TINY = 1e-6


@partial(jax.jit, static_argnames="sample_rate")
def quality_index(
    reference: Float[Array, " samples"],
    processed: Float[Array, " samples"],
    sample_rate: int,
    audiogram: Audiogram,
    reference_level: Float[Array, ""],
) -> Float[Array, ""]:
    """HASQI for one ear."""
    pair = _with_nal_r(aligned(reference, processed, sample_rate, reference_level), audiogram)
    hops = pair.sounding.sum() // _HOP
    whole_hops = jnp.arange(pair.size(RATE)) < hops * _HOP

    def summarise(band: Response) -> tuple[Array, ...]:
        envelope = _segment_means(band.envelope, whole_hops, 1)
        return envelope, *_vibration_correlation(band, whole_hops), band.level

    thresholds = jnp.stack([audiogram.at(AUDIOMETRIC_FREQUENCIES)] * 2)
    envelopes, correlations, levels, spectra = periphery.listen(pair, thresholds, summarise)
    segment = jnp.arange(levels.shape[1])
    sounding = (segment <= hops) & (segment != 1)  # The authors' second segment is our third.
    nonlinear = _cepstral_term(envelopes, sounding) ** 2 * _fine_term(
        correlations, levels, sounding
    )
    return nonlinear * _linear_term(spectra)


def _cepstral_term(
    envelopes: Float[Array, "bands 2 segments"], sounding: Bool[Array, " segments"]
) -> Float[Array, ""]:
    """How well the shape of the spectrum follows the reference's over time."""
    audible = is_audible(envelopes[:, 0]) & sounding
    return correlation(centred(cepstra_of(envelopes), audible), _TINY).mean()


def _fine_term(
    correlations: Float[Array, "bands segments"],
    levels: Float[Array, "bands segments"],
    sounding: Bool[Array, " segments"],
) -> Float[Array, ""]:
    """The mean correlation of the vibrations, where the reference is heard and nerves follow it."""
    counted = (levels > AUDIBLE_DB) & (is_audible(levels) & sounding)[None]
    weights = jnp.where(counted, jnp.asarray(_SYNCHRONY[:, None], float), 0)
    return jnp.sum(weights * correlations) / jnp.maximum(weights.sum(), _TINY)


def _linear_term(spectra: Float[Array, "bands 2"]) -> Float[Array, ""]:
    """How alike the long-term spectra are, and their slopes, once each sums to 1."""

    def closeness(error: Array) -> Array:
        return jnp.maximum(1 - len(spectra) * jnp.sqrt(error.var() + _TINY**2), 0)

    shares = jax.nn.softmax(spectra / (2 * DB_PER_NEPER), axis=0)
    error = shares[:, 0] - shares[:, 1]
    return 0.579 * closeness(error / 2.5) + 0.421 * closeness(jnp.diff(error))


def _with_nal_r(pair: Pair, audiogram: Audiogram) -> Pair:
    """The reference through the authors' short filter, which smooths the prescribed gains.

    They drop the whole of its onset, and so the first 3 ms of the sound.
    """
    gains = NALR(FilterBank(MODEL_RATE), audiogram).prescription()
    half = round(_NAL_R_SECONDS / 2 * pair.sample_rate)
    frequencies = jnp.fft.rfftfreq(16 * half, 1 / pair.sample_rate) + _NAL_R_OFFSET_HZ
    ideal = db_to_amplitude(jnp.interp(frequencies, jnp.array(AUDIOMETRIC_FREQUENCIES), gains))
    taps = jnp.roll(jnp.fft.irfft(ideal), half)[: 2 * half + 1] * jnp.hamming(2 * half + 1)
    time = jnp.arange(pair.sounds.shape[1])
    filtered = convolve(pad_last_axis(pair.sounds[0], 0, 2 * half), taps)
    return pair._replace(sounds=pair.sounds.at[0].set(jnp.where(time < pair.length, filtered, 0)))


def _segment_means(
    values: Float[Array, "rows steps"], sounding: Bool[Array, " steps"], exponent: int
) -> Float[Array, "rows segments"]:
    """Means under a power of a Hann window, which is cut in half at either end of the sound."""
    halves = np.hanning(2 * _HOP + 1)[:-1].reshape(2, _HOP).T ** exponent

    def sums(x: Array) -> Array:
        hops = pad_last_axis(x, _HOP, -x.shape[1] % _HOP).reshape(len(x), -1, _HOP)
        under = matmul(hops, halves)
        return under[:, :-1, 0] + under[:, 1:, 1]

    weights = sounding[None].astype(float)
    return sums(values * weights) / jnp.maximum(sums(weights), 1)


def _vibration_correlation(
    band: Response, sounding: Bool[Array, " steps"]
) -> tuple[Float[Array, " segments"], Float[Array, " segments"]]:
    """In each segment, the best correlation within 1 ms of lag, and the reference's level.

    Three lags, 2/3 ms apart, cover that range: around each, only the carrier's phase is moved.
    """
    third, steps = RATE // 3000, len(sounding)  # The first is a third of a millisecond.
    a, b = (pad_last_axis(x, third, third) for x in (band.vibration.real, band.vibration.imag))

    def covariance(shift: int) -> Float[Array, "2 segments"]:
        early, late = (slice(third + k, third + k + steps) for k in (-shift, shift))
        real = a[0, early] * a[1, late] + b[0, early] * b[1, late]
        imaginary = a[0, early] * b[1, late] - b[0, early] * a[1, late]
        return _segment_means(jnp.stack([real, imaginary]), sounding, 2)

    real, imaginary = jnp.stack([covariance(shift) for shift in (-third, 0, third)], axis=1)
    xx, yy = _segment_means(periphery.power(band.vibration), sounding, 2)
    normalised = periphery.scaled(
        jax.lax.complex(jnp.abs(real), imaginary), jax.lax.rsqrt((xx + _TINY) * (yy + _TINY))[None]
    )
    best = periphery.crest(normalised, 2 * np.pi * band.centre * third / RATE).max(axis=0)
    return jnp.where(yy > 10 * _TINY, jnp.minimum(best, 1), _CHANCE), jnp.sqrt(xx + _TINY)
