"""The bands in which levels are measured and gains are set, and the speech that they hold."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.filterbank import FilterBank, power
from jaxhear.dsp.framing import stft
from jaxhear.dsp.levels import db_to_power, power_to_db

__all__ = [
    "BAND_CENTRES",
    "LEVEL_INTERVAL",
    "band_levels",
    "band_powers",
    "speech_levels",
    "spread_over_bins",
]

BAND_CENTRES = (250.0, 500.0, 750.0, 1000.0, 1500.0, 2000.0, 3000.0, 4000.0, 6000.0, 8000.0)
BAND_OCTAVES = np.log2(np.array(BAND_CENTRES) / 1000)
LEVEL_INTERVAL = 0.016
_OUTER_EDGES = (50.0, 20_000.0)

_TOP_EDGE = 8070.0
"""Two bins above the top band's centre, so that a tone at that centre counts in full."""

_FLAT_MARGIN = 1.5
"""One frame of white noise is seldom this many times as strong above that edge as below it."""

# Byrne et al. (1994): third-octave levels from 63 Hz to 16 kHz of speech at 70 dB SPL.
SPEECH_THIRDS = (
    38.6, 43.5, 54.4, 57.7, 56.8, 60.2, 60.3, 59.0, 62.1, 62.1, 60.5, 56.8, 53.7,
    53.0, 52.0, 48.7, 48.1, 46.8, 45.6, 44.5, 44.3, 43.7, 43.4, 41.3, 40.7,
)  # fmt: skip
_SLICES = 8


def band_powers(
    bank: FilterBank, powers: Float[Array, "*time bins"]
) -> Float[Array, "*time bands"]:
    """Each band's share of the mean square of the signal.

    The top band ends at 8 kHz, so that broadband sound has the same levels at every rate from
    16 kHz up. Its gain reaches higher, so sound above 8 kHz does count where it is stronger than a
    flat spectrum would make it: a loud whistle at 10 kHz is not given the gain for silence.

    Args:
        bank: The filter bank.
        powers: The power in each of its bins.

    Returns:
        The power in each band.
    """
    mirrored = np.r_[1, np.full(len(bank.frequencies) - 2, 2), 1]
    weights = band_shares(bank.frequencies) * mirrored / bank.fft_size
    above = weights[-1] * (bank.frequencies > _TOP_EDGE)
    if not above.any():
        return matmul(powers, weights.T)
    weights[-1] -= above
    excess = above - _FLAT_MARGIN * above.sum() / weights[-1].sum() * weights[-1]
    sums = matmul(powers, np.vstack([weights, excess]).T)
    return sums[..., :-1].at[..., -1].add(jnp.maximum(sums[..., -1], 0))


def band_levels(
    audio: Float[Array, " samples"], sample_rate: int, reference_level: ArrayLike
) -> Float[Array, "frames bands"]:
    """Band levels through a Hann window, which leaks less than the aid's.

    Args:
        audio: One channel.
        sample_rate: In Hz.
        reference_level: The level in dB SPL of an RMS of 1.

    Returns:
        Each band's level every 16 ms, in dB SPL and never below 0.
    """
    bank = FilterBank(sample_rate, hop=LEVEL_INTERVAL, delay=2 * LEVEL_INTERVAL)
    padded, window = jnp.pad(audio, (0, bank.frame_size)), np.hanning(bank.frame_size)
    powers = band_powers(bank, power(stft(padded, window, bank.block_size, bank.fft_size)))
    return power_to_db(powers * db_to_power(reference_level) + 1)


def spread_over_bins(
    bank: FilterBank, decibels: Float[Array, "*time bands"], bass: ArrayLike = BAND_CENTRES[0]
) -> Float[Array, "*time bins"]:
    """Band gains interpolated over log frequency, fading to none at 50 Hz and 20 kHz.

    Args:
        bank: The filter bank.
        decibels: The gain of each band.
        bass: The frequency in Hz down to which the lowest band keeps its whole gain.

    Returns:
        The gain of each bin in dB.
    """
    shares, lowest = band_shares(bank.frequencies), _OUTER_EDGES[0]
    below = np.log(np.maximum(bank.frequencies[bank.frequencies < BAND_CENTRES[0]] / lowest, 1))
    fading = jnp.minimum(jnp.asarray(below, float) / jnp.log(bass / lowest), 1)
    first = jnp.concatenate([fading, jnp.asarray(shares[0, len(below) :], float)])
    return matmul(decibels[..., :1], first[None]) + matmul(decibels[..., 1:], shares[1:])


def band_shares(frequencies: Float[np.ndarray, " n"]) -> Float[np.ndarray, "bands n"]:
    """The share that each band has in each frequency."""
    centres = np.log([_OUTER_EDGES[0], *BAND_CENTRES, _OUTER_EDGES[1]])
    return triangles(centres, np.log(np.maximum(frequencies, 1)))[1:-1]


def speech_levels(level: float = 65.0) -> Float[np.ndarray, " bands"]:
    """The long-term level of average speech in each of the compensator's bands.

    Args:
        level: The overall level of the speech in dB SPL.

    Returns:
        A level in dB SPL for each of `BAND_CENTRES`.
    """
    powers = np.repeat(10 ** (speech_thirds(level) / 10) / _SLICES, _SLICES)
    thirds = (np.arange(len(powers)) + 0.5) / _SLICES - 0.5
    return 10 * np.log10(band_shares(62.5 * 2 ** (thirds / 3)) @ powers)


def speech_thirds(level: float) -> Float[np.ndarray, " thirds"]:
    """The same in each third octave from 63 Hz to 16 kHz."""
    return np.array(SPEECH_THIRDS) + level - 70
