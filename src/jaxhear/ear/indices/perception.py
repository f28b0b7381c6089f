"""HASPI version 2 (Kates and Arehart 2021): how well the modulations of the spectrum survive."""

import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.fft import next_fast_len

from jaxhear.core.numerics import matmul, pad_last_axis
from jaxhear.dsp.convolution import convolve
from jaxhear.ear.indices import periphery
from jaxhear.ear.indices.envelopes import (
    centred,
    cepstra_of,
    correlation,
    is_audible,
)
from jaxhear.ear.indices.signals import RATE, aligned
from jaxhear.models.hlc import Audiogram

_STRIDE = RATE // 2000
_SMOOTHING_SECONDS = 53 / 24000  # A Hann window that passes up to 320 Hz.
_MODULATION_HZ = (0.0, 6.0, 10.0, 16.0, 25.0, 40.0, 64.0, 100.0, 160.0, 256.0)
_LONGEST_WINDOW_SECONDS = 0.24
_DITHER_DB = 0.1

# The authors keep every ninth sample at 24 kHz and call that 2560 Hz. The networks were trained so,
# and the modulation filters here run on the same slow clock.
_AUTHORS_RATE = 24000 / 9
_CLOCK = RATE / _STRIDE * 2560 / _AUTHORS_RATE

_NETWORKS = json.loads(Path(__file__).with_name("networks.json").read_text("utf-8"))["networks"]
_PERFECT_OUTPUT = 0.9508


@partial(jax.jit, static_argnames="sample_rate")
def perception_index(
    reference: Float[Array, " samples"],
    processed: Float[Array, " samples"],
    sample_rate: int,
    audiogram: Audiogram,
    reference_level: Float[Array, ""],
) -> Float[Array, ""]:
    """HASPI for one ear."""
    pair = aligned(reference, processed, sample_rate, reference_level)
    thresholds = jnp.stack([jnp.zeros(6), audiogram.at(periphery.AUDIOMETRIC_FREQUENCIES)])
    envelopes = periphery.listen(pair, thresholds, lambda band: _smoothed(band.envelope))
    audible = is_audible(envelopes[:, 0]) & pair.sounding[::_STRIDE]
    cepstra = centred(cepstra_of(envelopes), audible)
    agreement = _modulation_agreement(*_without_pauses(cepstra, audible))
    return jnp.where(audible.sum() > 1, _intelligibility(agreement), 0)


def _smoothed(envelopes: Float[Array, "2 steps"]) -> Float[Array, "2 time"]:
    window = jnp.asarray(_hann(_SMOOTHING_SECONDS * RATE), float)
    padded = pad_last_axis(envelopes, len(window) // 2, len(window) // 2)
    return jnp.stack([convolve(row, window) for row in padded])[:, ::_STRIDE]


def _without_pauses(
    cepstra: Float[Array, "2 5 time"], audible: Bool[Array, " time"]
) -> tuple[Float[Array, "2 5 time"], Bool[Array, " time"]]:
    """The audible steps joined up at the start, and which steps those are."""
    order = jnp.argsort(~audible, stable=True)
    return cepstra[..., order], audible[order]


def _modulation_agreement(
    cepstra: Float[Array, "2 5 time"], counted: Bool[Array, " time"]
) -> Float[Array, " 10"]:
    """The correlation of the two sounds' cepstra in each modulation filter.

    The authors add noise to the envelopes, so that what is below threshold agrees with nothing.
    Its expected energy stands for it here, which makes the index repeatable.
    """
    size = next_fast_len(len(counted), real=True)
    filters = np.stack([_modulation_filter(hz, size) for hz in _MODULATION_HZ])
    responses = jnp.asarray(np.fft.rfft(filters)[None, None], complex)
    outputs = jnp.fft.irfft(jnp.fft.rfft(cepstra, size)[:, :, None] * responses, size)
    outputs = centred(outputs[..., : len(counted)], counted)
    dither = _DITHER_DB**2 * RATE / _STRIDE / _AUTHORS_RATE * np.sum(filters**2, axis=1)
    noise = jnp.asarray(dither[None], float) * (counted.sum(dtype=float) + 1)
    return correlation(outputs, noise).mean(axis=0)


def _modulation_filter(hz: float, size: int) -> Float[np.ndarray, " size"]:
    """A Hann window on a carrier, centred on the first sample. From 10 Hz up, Q is constant."""
    window = _hann(_LONGEST_WINDOW_SECONDS * _CLOCK * 10 / max(hz, 10))
    time = np.arange(len(window)) - len(window) // 2
    return np.bincount(time % size, window * np.cos(2 * np.pi * hz * time / _CLOCK), size)


def _hann(width: float) -> Float[np.ndarray, " taps"]:
    """An odd number of taps that sum to 1, of a window whose zeros are `width` samples apart."""
    window = np.cos(np.pi * np.arange(-int(width / 2), int(width / 2) + 1) / width) ** 2
    return window / window.sum()


def _intelligibility(agreement: Float[Array, " 10"]) -> Float[Array, ""]:
    """The mean of ten networks with four hidden units, which were fitted to listeners' scores."""
    hidden, output = (jnp.array([net[key] for net in _NETWORKS]) for key in ("hidden", "output"))
    units = jax.nn.sigmoid(hidden[..., 0] + matmul(hidden[..., 1:], agreement))
    outputs = jax.nn.sigmoid(output[:, 0] + jnp.sum(output[:, 1:] * units, axis=1))
    return outputs.mean() / _PERFECT_OUTPUT
