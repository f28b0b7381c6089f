"""The cochlea of Chen, Hu, Glasberg and Moore (2011), whose constants these are.

Each place has a broad passive filter and a sharp active one. The active gain falls as the passive
output grows, and outer hair-cell loss takes some of it away. Inner hair-cell loss attenuates the
sum of the two. Loudness is the area under that pattern of excitation.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import UNIT_INTERVAL, Bounded
from jaxhear.core.module import FloatLike, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import db_to_power, power_to_db
from jaxhear.models.hlc.audiogram import (
    AUDIBLE_FREQUENCIES,
    Audiogram,
    interpolate,
    normal_threshold,
)
from jaxhear.models.hlc.bands import BAND_CENTRES
from jaxhear.models.hlc.losses import HearingLoss, Levels, look_up

__all__ = ["PLACES", "Cochlea"]

_SPACING = 0.5
PLACES = (10 ** (np.arange(1.5, 40.2, _SPACING) / 21.4) - 1) / 0.00437
"""The best frequencies in Hz, from 40 to 17000, half a normal filter's bandwidth apart."""

_SONES = 2 * 1.525e-8 * _SPACING  # For two ears, as the sone is defined.
_LINEAR_SONES = 18.0
_THRESHOLD_DB = 52.0  # The peak excitation by a tone that is just heard.
_TONE_LEVELS = np.arange(-10.0, 141, 5)
_FULL_GAIN = PLACES / (0.0191 * PLACES + 1.1)
# The steepness of each filter's lower and upper side.
_PASSIVE = PLACES / (0.1084 * PLACES + 2.3301), np.full_like(PLACES, 15.0)
_ACTIVE = PLACES / (0.0272 * PLACES + 5.4365), np.full_like(PLACES, 27.9)

# By Hz, the gains in dB from a frontal free field to the eardrum, and from there to the cochlea.
_OUTER_AND_MIDDLE_EAR = {
    20: (0, -33.2), 25: (0, -28.2), 31.5: (0, -23.2), 40: (0, -19.4), 50: (0, -16.3),
    63: (0, -13.3), 80: (0, -10.2), 100: (0, -8.0), 125: (0.1, -6.1), 160: (0.3, -4.7),
    200: (0.5, -3.5), 250: (0.9, -2.8), 315: (1.4, -2.4), 400: (1.6, -1.9), 500: (1.7, -1.8),
    630: (2.5, -2.1), 750: (2.7, -2.5), 800: (2.6, -2.3), 1000: (2.6, -2.6), 1250: (3.2, -3.7),
    1500: (5.2, -5.5), 1600: (6.6, -6.7), 2000: (12, -11.4), 2500: (16.8, -14.5),
    3000: (15.3, -11.5), 3150: (15.2, -11), 4000: (14.2, -10.5), 5000: (10.7, -10.8),
    6000: (7.1, -12.8), 6300: (6.4, -13.6), 8000: (1.8, -16.5), 9000: (-0.9, -15.8),
    10000: (-1.6, -15), 11200: (1.9, -16.9), 12500: (4.9, -18.8), 14000: (2, -20.7),
    15000: (-2, -21.9), 16000: (2.5, -22.3), 20000: (2.5, -24.1),
}  # fmt: skip

Places = Float[Array, " places"]


class Cochlea(HearingLoss):
    """One ear, from the spectrum of a steady sound in a free field to its excitation and loudness.

    As a `HearingLoss` it maps the level of a tone at each of `frequencies` to the level at which a
    normal ear finds it as loud, both in dB HL. Each tone meets the threshold at its own frequency.

    The defaults are fitted to people's loudness contours. The published ones are 0.9, 0.5 and 20.

    Args:
        audiogram: Its thresholds, or None for a normal ear. Those under 0 dB HL count as 0.
        outer_share: The share of the loss that is due to the outer hair cells, as far as the
            active gain goes.
        recovery: The share of the inner hair cells' loss that a strong excitation overcomes.
        onset: The excitation at which they recover fastest, in dB above that at the threshold.
        frequencies: In Hz. The default is the centres of a compensator's bands.

    >>> from jaxhear import Audiogram
    >>> ear = Cochlea(Audiogram([1000], [50]), frequencies=1000)
    >>> ear(jnp.array([50.0, 70.0, 100.0])).round().tolist()
    [0.0, 28.0, 93.0]
    """

    audiogram: Audiogram | None = None
    outer_share: Float[Array, ""] = parameter(UNIT_INTERVAL, default=0.48)
    recovery: Float[Array, ""] = parameter(UNIT_INTERVAL, default=1.0)
    onset: Float[Array, ""] = parameter(Bounded(0.0, 40.0), default=4.0)
    frequencies: Float[Array, "..."] = parameter(
        AUDIBLE_FREQUENCIES, learned=False, default=BAND_CENTRES, kw_only=True
    )

    def __check_init__(self) -> None:
        if not isinstance(self.audiogram, Audiogram | None):
            raise TypeError(
                f"Expected one ear's Audiogram, not {type(self.audiogram).__name__}. "
                "For two ears, take each of `.left` and `.right`."
            )

    @staticmethod
    def filters(frequencies: FloatLike) -> Float[Array, "2 n places"]:
        """The power gain from the free field through each passive and each active filter."""
        hz = jnp.asarray(frequencies, float)
        table = _OUTER_AND_MIDDLE_EAR
        ear = db_to_power(interpolate(hz, list(table), [sum(x) for x in table.values()]))
        off = hz[:, None] / jnp.asarray(PLACES[None], float) - 1
        lower, upper = jnp.asarray([*zip(_PASSIVE, _ACTIVE, strict=True)], float)[:, :, None]
        down = jnp.where(off[None] < 0, lower, upper) * jnp.abs(off[None])
        return ear[None, :, None] * (1 + down) * jnp.exp(-down)

    def hair_cell_losses(self) -> tuple[Places, Places]:
        """The outer and the inner loss in dB, which together raise the threshold as measured."""
        loss = jnp.zeros(len(PLACES)) if self.audiogram is None else self.audiogram.at(PLACES)
        loss, full = jnp.maximum(loss, 0), jnp.asarray(_FULL_GAIN, float)
        outer = jnp.minimum(self.outer_share * loss, full)
        # The passive filter still lets sound through, in proportion to its bandwidth, and a tone at
        # the raised threshold already spends some of the gain that is left.
        passive = jnp.asarray(_width(_PASSIVE) / _width(_ACTIVE), float)
        normal = _active_gain(_THRESHOLD_DB - full, full)
        impaired = _active_gain(_THRESHOLD_DB - full + loss, full - outer)
        return outer, jnp.maximum(loss - power_to_db((passive + normal) / (passive + impaired)), 0)

    def broadening(self) -> Float[Array, "2 places"]:
        """How far the loss spreads each filter's lower and upper side, as a deviation in Hz.

        A side goes from the active filter's width to the passive one's as the active gain is lost.
        """
        lost = self.hair_cell_losses()[0] / jnp.asarray(_FULL_GAIN, float)
        active, passive = (
            jnp.asarray(2 * PLACES / np.array(x), float) for x in (_ACTIVE, _PASSIVE)
        )
        return jnp.sqrt((active + lost[None] * (passive - active)) ** 2 - active**2 + 1)

    def excitation(self, filtered: Float[Array, "2 places"]) -> Places:
        """The excitation in dB, from the powers that the two `filters` pass, re 0 dB SPL."""
        (passive, active), (outer, inner) = filtered, self.hair_cell_losses()
        gain = _active_gain(
            power_to_db(jnp.maximum(passive, 1)), jnp.asarray(_FULL_GAIN, float) - outer
        )
        level = power_to_db(passive + gain * active + 1e-10)
        rising = jax.nn.sigmoid((level - inner - _THRESHOLD_DB - self.onset) / 5)
        overcome = self.recovery * jnp.maximum(rising - jax.nn.sigmoid(-self.onset / 5), 0)
        return level - inner * (1 - overcome)

    def loudness(
        self, filters: Float[Array, "2 n places"], powers: Float[ArrayLike, " n"]
    ) -> Float[Array, ""]:
        """The sones of components with these `filters` and powers re 0 dB SPL, in two such ears.

        Above 80 dB SPL the passive filters make the area grow as the power does, to 14 times the
        loudness of ANSI S3.4 at 100 dB SPL. So a large area counts by its cube root.
        """
        area = _SONES * db_to_power(self.excitation(matmul(powers, filters))).sum()
        return area / jnp.hypot(1, area / _LINEAR_SONES) ** (2 / 3)

    def __call__(self, level: Levels) -> Levels:
        levels, percepts = self.matches()
        return level + look_up(level, levels, percepts - levels)

    def inverse(self, percept: Levels) -> Levels:
        levels, percepts = self.matches()
        return percept + look_up(percept, percepts, levels - percepts)

    def matches(self) -> tuple[Float[Array, "... levels"], Float[Array, "... levels"]]:
        """For each frequency, levels in dB HL and those that are as loud in a normal ear."""
        levels = jnp.asarray(_TONE_LEVELS, float)

        def at(hz: Float[Array, " 1"]) -> Float[Array, " levels"]:
            filters, powers = self.filters(hz), db_to_power(levels + normal_threshold(hz))

            def growth(audiogram: Audiogram | None) -> Float[Array, " levels"]:
                ear = dataclasses.replace(self, audiogram=audiogram)
                return power_to_db(jax.vmap(lambda x: ear.loudness(filters, x))(powers[:, None]))

            own = growth(self.audiogram and Audiogram(hz, self.audiogram.at(hz)))
            normal = growth(None)
            # Under the threshold, loudness is in proportion to power.
            return own + jnp.interp(own, normal, levels - normal)

        percepts = jax.vmap(at)(self.frequencies.reshape(-1, 1))
        percepts = percepts.reshape(*self.frequencies.shape, -1)
        return jnp.broadcast_to(levels, percepts.shape), percepts


def _active_gain(drive: Places, most: Places) -> Places:
    """The power gain, for a passive output of `drive` dB and a gain of at `most` that many dB."""
    spent = jax.nn.sigmoid((drive + most - 100) / 20) - jax.nn.sigmoid((most - 100) / 20)
    gain = most * (1 - spent) - 0.003 * jnp.maximum(drive - 30, 0) ** 2
    return db_to_power(jnp.maximum(gain, -20))


def _width(sides: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A filter's equivalent rectangular bandwidth, as a share of its best frequency."""
    return 2 / sides[0] + 2 / sides[1]
