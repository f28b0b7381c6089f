"""Published prescriptions, as differentiable functions from an audiogram and levels to gains.

Each takes an `Audiogram` and the input level of each band in dB SPL, with any leading axes, and
gives gains in dB of the same shape. The bands are the compensator's, unless `bands` names others.
No gain is below 0 dB, and an ear with no loss gets none. Below, H is the threshold in dB HL, and P
its mean at 0.5, 1 and 2 kHz.

>>> import numpy as np
>>> from jaxhear import Audiogram
>>> from jaxhear.models.hlc import rules
>>> rules.nal_r(Audiogram([1000], [50]), np.full(10, 60.0))[:4].round(1).tolist()[::3]
[6.0, 24.0]
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.module import FloatLike
from jaxhear.models.hlc.audiogram import Audiogram, interpolate, normal_threshold, pure_tone_average
from jaxhear.models.hlc.bands import BAND_CENTRES, speech_levels

__all__ = ["PRESCRIPTIONS", "Bands", "camfit", "camfit_linear", "fig6", "nal_r", "nal_rp"]

Levels = Float[ArrayLike, "*time bands"]
Gains = Float[Array, "*time bands"]

_NAL_CORRECTIONS = {250: -17, 500: -8, 1000: 1, 1500: 1, 2000: -1, 3000: -2, 4000: -2, 6000: -2}
_PROFOUND_LOSSES = (90.0, 95.0, 100.0, 105.0, 110.0, 115.0, 120.0)  # H at 2 kHz
_PROFOUND_CORRECTIONS = {
    250: (0, 4, 6, 8, 11, 13, 15),
    500: (0, 3, 4, 5, 7, 8, 9),
    1000: (0, 0, 0, 0, 0, 0, 0),
    1500: (0, -1, -2, -3, -3, -4, -5),
    2000: (0, -2, -3, -5, -6, -8, -9),
}
_CAMFIT_INTERCEPTS = {
    125: -11, 250: -10, 500: -8, 750: -6, 1000: 0, 1500: -1, 2000: 1, 3000: -1, 4000: 0, 5000: 1,
}  # fmt: skip
_SPEECH_MINIMA_DB = 38.0
_NARROWEST_OUTPUT_DB = 13.0  # A compression ratio of 2.92.


class Bands(NamedTuple):
    """The bands of a compressor.

    Attributes:
        centres: Their frequencies in Hz.
        speech: The level in dB SPL that speech at 65 dB SPL has in each.
    """

    centres: FloatLike
    speech: FloatLike


_OURS = Bands(BAND_CENTRES, speech_levels())


def nal_r(audiogram: Audiogram, levels: Levels, bands: Bands = _OURS) -> Gains:
    """NAL-R (Byrne and Dillon 1986), which is linear: 0.15 P + 0.31 H + a constant by frequency.

    Args:
        audiogram: One ear's.
        levels: Each band's input in dB SPL.
        bands: Where the bands lie.

    Returns:
        Each band's gain in dB.
    """
    return _gains(audiogram, levels, nal_formula(audiogram, bands))


def nal_rp(audiogram: Audiogram, levels: Levels, bands: Bands = _OURS) -> Gains:
    """NAL-RP (Byrne et al. 1990): NAL-R with 0.2 (P - 60) more above P = 60.

    Where H at 2 kHz is 95 or more, gain also moves from high frequencies to low ones. That table
    is interpolated, and fades in from 90 so that the gains are continuous.

    Args:
        audiogram: One ear's.
        levels: Each band's input in dB SPL.
        bands: Where the bands lie.

    Returns:
        Each band's gain in dB.
    """
    losses, table = jnp.array(_PROFOUND_LOSSES), jnp.array([*_PROFOUND_CORRECTIONS.values()], float)
    row = jax.vmap(lambda column: jnp.interp(audiogram.at(2000.0), losses, column))(table)
    profound = interpolate(bands.centres, list(_PROFOUND_CORRECTIONS), row)
    return _gains(audiogram, levels, nal_formula(audiogram, bands, severe=0.2) + profound)


def camfit_linear(audiogram: Audiogram, levels: Levels, bands: Bands = _OURS) -> Gains:
    """The Cambridge formula (Moore and Glasberg 1998): 0.48 H + a constant by frequency.

    Args:
        audiogram: One ear's.
        levels: Each band's input in dB SPL.
        bands: Where the bands lie.

    Returns:
        Each band's gain in dB.
    """
    gains = 0.48 * audiogram.at(bands.centres) + _look_up(_CAMFIT_INTERCEPTS, bands)
    return _gains(audiogram, levels, gains)


def camfit(audiogram: Audiogram, levels: Levels, bands: Bands = _OURS) -> Gains:
    """Compressive CAMFIT (Moore et al. 1999).

    The minima of speech, 38 dB under its level in each band, just reach the threshold, and softer
    sound gets the same gain. Above them, compression brings the gain for speech at 65 dB SPL down
    to `camfit_linear`'s, as far as a ratio from 1 to 2.92 can.

    Args:
        audiogram: One ear's.
        levels: Each band's input in dB SPL.
        bands: Where the bands lie.

    Returns:
        Each band's gain in dB.
    """
    speech = jnp.asarray(bands.speech, float)
    minima = speech - _SPEECH_MINIMA_DB
    threshold = audiogram.at(bands.centres) + normal_threshold(bands.centres)
    output_range = speech + camfit_linear(audiogram, speech, bands) - threshold
    slope = jnp.clip(output_range, _NARROWEST_OUTPUT_DB, _SPEECH_MINIMA_DB) / _SPEECH_MINIMA_DB
    minima, threshold, slope = (_like(levels, x) for x in (minima, threshold, slope))
    gains = threshold - minima - (1 - slope) * jnp.maximum(levels - minima, 0)
    return _gains(audiogram, levels, gains)


def fig6(audiogram: Audiogram, levels: Levels, bands: Bands = _OURS) -> Gains:
    """FIG6 (Killion and Fikret-Pasa 1993): gains for band levels of 40, 65 and 95 dB SPL.

    They are interpolated between those levels and held beyond them.

    Args:
        audiogram: One ear's.
        levels: Each band's input in dB SPL.
        bands: Where the bands lie.

    Returns:
        Each band's gain in dB.
    """
    loss = _like(levels, audiogram.at(bands.centres))
    soft = jnp.where(loss > 60, 0.5 * loss + 10, jnp.maximum(loss - 20, 0))
    medium = jnp.where(loss > 60, 0.8 * loss - 23, 0.6 * jnp.maximum(loss - 20, 0))
    loud = jnp.where(loss > 40, 0.1 * jnp.where(loss > 40, loss - 40, 1) ** 1.4, 0)
    to_medium, to_loud = jnp.clip((levels - 40) / 25, 0, 1), jnp.clip((levels - 65) / 30, 0, 1)
    return _gains(audiogram, levels, soft + to_medium * (medium - soft) + to_loud * (loud - medium))


PRESCRIPTIONS: dict[str, Callable[..., Array]] = {
    "nal-r": nal_r,
    "nal-rp": nal_rp,
    "camfit": camfit,
    "camfit-linear": camfit_linear,
    "fig6": fig6,
}
"""The prescriptions, by the names that `rule=` takes."""


def nal_formula(audiogram: Audiogram, bands: Bands, severe: float = 0.0) -> Float[Array, " bands"]:
    """NAL-R before its floor at 0 dB, with `severe` dB more for each dB of P above 60."""
    average = pure_tone_average(audiogram)
    overall = 0.15 * average + severe * jnp.maximum(average - 60, 0)
    return overall + 0.31 * audiogram.at(bands.centres) + _look_up(_NAL_CORRECTIONS, bands)


def _look_up(table: dict[int, int], bands: Bands) -> Float[Array, " bands"]:
    return interpolate(bands.centres, list(table), list(table.values()))


def _like(levels: Levels, values: Float[Array, "..."]) -> Gains:
    return jnp.broadcast_to(values, jnp.shape(levels))


def _gains(audiogram: Audiogram, levels: Levels, formula: Float[Array, "..."]) -> Gains:
    return _like(levels, jnp.where(audiogram.levels.max() > 0, jnp.maximum(formula, 0), 0))
