"""The speech intelligibility index (SII) of ANSI S3.5-1997, in third octaves."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.dsp.levels import db_to_power, power_to_db

# The standard's Table 3. By Hz: the importance of the band, and the spectrum levels in dB of speech
# at normal effort and of the ear's internal noise.
_TABLE = {
    160: (0.0083, 32.41, 0.6), 200: (0.0095, 34.48, -1.7), 250: (0.0150, 34.75, -3.9),
    315: (0.0289, 33.98, -6.1), 400: (0.0440, 34.59, -8.2), 500: (0.0578, 34.27, -9.7),
    630: (0.0653, 32.06, -10.8), 800: (0.0711, 28.30, -11.9), 1000: (0.0818, 25.01, -12.5),
    1250: (0.0844, 23.00, -13.5), 1600: (0.0882, 20.15, -15.4), 2000: (0.0898, 17.32, -17.7),
    2500: (0.0868, 13.18, -21.2), 3150: (0.0844, 11.55, -24.2), 4000: (0.0771, 9.33, -25.9),
    5000: (0.0527, 5.31, -23.6), 6300: (0.0364, 2.59, -15.8), 8000: (0.0185, 1.13, -7.1),
}  # fmt: skip
THIRDS = np.array([*_TABLE], float)
BANDWIDTHS = 0.2316 * THIRDS
QUIET = -50.0
"""The spectrum level in dB that stands for no noise."""

_IMPORTANCE, _NORMAL_SPEECH, _INTERNAL_NOISE = np.array([*_TABLE.values()]).T
_OCTAVES_ABOVE = 3.32 * np.log10(0.89 * THIRDS[:, None] / THIRDS)  # A row's, over a column's edge.

Thirds = Float[Array, " 18"]


def intelligibility(
    speech: Thirds, noise: Thirds, thresholds: Thirds, desensitised: bool = False
) -> Float[Array, ""]:
    """The index, from spectrum levels in dB SPL in 1 Hz and thresholds in dB HL at `THIRDS`."""
    heard = jnp.clip(sensation_levels(speech, noise, thresholds) / 30, 0, 1)
    return band_audibility(speech, desensitise(heard, thresholds) if desensitised else heard).sum()


def sensation_levels(speech: Thirds, noise: Thirds, thresholds: Thirds) -> Thirds:
    """By how many dB the peaks of speech pass the threshold, the noise and the upward masking."""
    masker = jnp.maximum(speech - 24, noise)
    slope = 0.6 * (masker + jnp.asarray(10 * np.log10(BANDWIDTHS), float)) - 80
    above = jnp.asarray(np.maximum(_OCTAVES_ABOVE, 0), float)
    spread = db_to_power(masker[None] + jnp.minimum(slope, 0)[None] * above)
    masking = power_to_db(db_to_power(noise) + spread.sum(axis=1, where=_OCTAVES_ABOVE > 0))
    internal = jnp.asarray(_INTERNAL_NOISE, float) + thresholds
    return speech + 15 - jnp.maximum(masking.at[0].set(masker[0]), internal)


def desensitise(heard: Thirds, thresholds: Thirds) -> Thirds:
    """What an impaired ear can use of the share that it hears (Johnson and Dillon 2011).

    It is a soft minimum of that share and of a limit, which is a half at 66 dB HL.
    """
    limit = 1 / (1 + jnp.exp(0.075 * (thresholds - 66)))
    sharpness = jnp.maximum(15 - thresholds / 8, 1)
    least, most = jnp.minimum(heard, limit), jnp.maximum(heard, limit)
    return least / (1 + jnp.maximum(least / most, 1e-9) ** sharpness) ** (1 / sharpness)


def band_audibility(speech: Thirds, heard: Thirds) -> Thirds:
    """Each band's part of the index, less what the distortion of loud speech costs."""
    excess = speech - jnp.asarray(_NORMAL_SPEECH, float) - 10
    return jnp.asarray(_IMPORTANCE, float) * jnp.clip(1 - excess / 160, 0, 1) * heard
