"""A reference and a processed sound, aligned and trimmed, as spectra at the model's sample rate.

Shapes cannot depend on the data, so trimming moves the sound to the start and records its length.
The zeros after it are room for the filters to ring in.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from scipy import signal
from scipy.fft import next_fast_len

from jaxhear.core.inputs import split_missing
from jaxhear.dsp.levels import db_to_amplitude

MODEL_RATE = 24000
"""The sample rate in Hz for which the ear's filters are defined."""

RATE = 6000
"""The rate in Hz at which their outputs are computed."""

_ROOM_SECONDS = 0.2
_DISPERSION_SECONDS = 0.002  # The processed sound is left this late, for each band to take up.
_SILENT_BELOW_PEAK = 0.001


class Pair(NamedTuple):
    """The reference and then the processed sound, in units in which 1 is 0 dB SPL.

    Attributes:
        sounds: Their samples, which are zero from `length` on.
        length: That of the reference without its silent ends.
        sample_rate: In Hz.
    """

    sounds: Float[Array, "2 samples"]
    length: Int[Array, ""]
    sample_rate: int

    def size(self, rate: int) -> int:
        """The samples at one of the three rates, with room for the filters to ring in."""
        per_second = math.gcd(self.sample_rate, RATE)  # Such a tick is whole samples at each rate.
        seconds = self.sounds.shape[1] / self.sample_rate + _ROOM_SECONDS
        return next_fast_len(math.ceil(seconds * per_second), real=True) * rate // per_second

    @property
    def sounding(self) -> Bool[Array, " steps"]:
        """Which steps at `RATE` lie within `length`."""
        steps = jnp.arange(self.size(RATE), dtype=float)
        return steps + 0.99 < self.length.astype(float) * (RATE / self.sample_rate)

    def spectra(self) -> Complex[Array, "2 bins"]:
        """The two-sided Fourier coefficients at `MODEL_RATE`, after a polyphase resampler.

        Its filter is gentle, and the top bands hear the images and aliases that it lets through.
        """
        size, bins = self.size(self.sample_rate), self.size(MODEL_RATE)
        given = jnp.fft.fft(self.sounds, size, norm="forward")
        if size == bins:
            return given
        cycles = np.arange(-bins, bins).reshape(2, bins)
        taps = signal.firwin(321, 1 / 16, window=("kaiser", 5.0))  # 16 to a sample
        response = np.fft.rfft(np.roll(np.pad(taps, (0, 2**14 - 321)), -160)).real
        gains = np.interp(np.abs(cycles) / min(size, bins), np.arange(2**13 + 1) / 2**10, response)
        below, above = (
            given[:, cycles[i] % size] * jnp.asarray(gains[[i]], complex) for i in (0, 1)
        )
        return below + above


def aligned(
    reference: Float[Array, " samples"],
    processed: Float[Array, " samples"],
    sample_rate: int,
    reference_level: Float[Array, ""],
) -> Pair:
    """Both sounds with the broadband delay removed, and the reference's silent ends."""
    sounds, _ = split_missing(jnp.stack([reference, processed]))
    time = jnp.arange(len(reference))
    loud = jnp.abs(sounds[0]) > _SILENT_BELOW_PEAK * jnp.abs(sounds[0]).max()
    start = loud.argmax()
    length = len(time) - loud[::-1].argmax() - start
    late = _delay(jax.lax.stop_gradient(sounds)) - round(_DISPERSION_SECONDS * sample_rate)
    taken = jnp.stack([time + start, time + start + late])
    inside = (time < length)[None] & (taken >= 0) & (taken < len(time))
    sounds = jnp.where(inside, jnp.take_along_axis(sounds, taken, 1, mode="clip"), 0)
    return Pair(sounds * db_to_amplitude(reference_level), length, sample_rate)


def cross_correlation(
    pair: Inexact[Array, "2 steps"], size: int, reach: int
) -> Complex[Array, " lags"]:
    """Σ x*(t) y(t + lag) from -`reach` to `reach`, by transforms of `size` points."""
    x, y = jnp.fft.fft(pair, size)
    circular = jnp.fft.ifft(x.conj() * y)
    return jnp.concatenate([circular[size - reach :], circular[: reach + 1]])


def _delay(sounds: Float[Array, "2 samples"]) -> Int[Array, ""]:
    """The samples by which the second follows the first, in either polarity."""
    reach = sounds.shape[1] - 1
    centred = sounds - sounds.mean(axis=1, keepdims=True)
    match = cross_correlation(centred, next_fast_len(2 * reach + 1, real=True), reach).real
    return jnp.abs(match).argmax() - reach
