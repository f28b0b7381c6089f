"""A gain filter in each band: the middle of the paper's multi-band system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Bounded
from jaxhear.core.driver import scan
from jaxhear.core.filter import Cascade, require_step_shape
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import parameter
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import (
    REFERENCE_LEVEL,
    SOUND_LEVELS,
    db_to_amplitude,
    db_to_power,
    power_to_db,
)
from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.hlc.audiogram import Audiogram, normal_threshold
from jaxhear.models.hlc.bands import BAND_CENTRES, band_powers, spread_over_bins
from jaxhear.models.hlc.gain_filter import GainFilter
from jaxhear.models.hlc.losses import HearingLoss, ZurekDeslogeLoss

_FLOOR_DB_SPL = -20.0
_CEILING_SHARPNESS = 8
_BAND_SHARES = (0.8,) + (1.0,) * 9  # Full gain in the lowest band would mask the ones above it.


class BandState(NamedTuple):
    """Each band's smoothed power and the belief about its gain."""

    envelope: Float[Array, " bands"]
    gain: Gaussian


class BandGains(NamedTuple):
    """The amplitude gain of each bin, from each band's level in dB SPL and gain in dB."""

    gain: Float[Array, "*time bins"]
    band_level: Float[Array, "*time bands"]
    band_gain: Float[Array, "*time bands"]
    free_energy: Float[Array, "*time"]


class LoudnessRestoration(Cascade):
    """From the power spectrum of a frame to the gains that restore its loudness.

    - `hearing`: an `Audiogram`, which stands for a Zurek-Desloge loss, or any `HearingLoss` over
      the ten bands' levels in dB HL.
    - `strength`: the fraction of the restoring gain, in dB, that is applied.
    - `gain_ceiling`: the gain in dB that is approached but never passed.
    - `attack`, `release`: the time constants of the band levels, in seconds.
    - `drift`, `tolerance`: the gain filter's variances, in dB² a second and in dB².
    """

    bank: FilterBank
    hearing: Audiogram | HearingLoss
    strength: Float[Array, "..."] = parameter(UNIT_INTERVAL, default=1.0)
    gain_ceiling: Float[Array, "..."] = parameter(Bounded(1.0, 100.0), learned=False, default=65.0)
    attack: Float[Array, "..."] = parameter(POSITIVE, default=0.03)
    release: Float[Array, "..."] = parameter(POSITIVE, default=0.18)
    drift: Float[Array, "..."] = parameter(POSITIVE, default=250.0)
    tolerance: Float[Array, "..."] = parameter(POSITIVE, default=10.0)
    reference_level: Float[Array, ""] = parameter(
        SOUND_LEVELS, learned=False, default=REFERENCE_LEVEL
    )

    def __check_init__(self) -> None:
        if not isinstance(self.hearing, Audiogram | HearingLoss):
            raise TypeError(
                f"Expected an Audiogram or a HearingLoss, not {type(self.hearing).__name__}. "
                "For two ears, make a model from each of `.left` and `.right`."
            )
        for name in ("strength", "gain_ceiling", "attack", "release", "drift", "tolerance"):
            if getattr(self, name).shape not in ((), (len(BAND_CENTRES),)):
                raise ValueError(f"`{name}` must be one number, or one for each of the ten bands.")

    @property
    def gain_filter(self) -> GainFilter:
        """The filter of all bands. Hearing that is better than normal is left as it is."""
        loss = self.hearing
        if isinstance(loss, Audiogram):
            loss = ZurekDeslogeLoss(jnp.maximum(loss.at(BAND_CENTRES), 0))
        per_frame = self.drift * jnp.full(len(BAND_CENTRES), self.bank.hop)
        return GainFilter(loss, per_frame, self.tolerance)

    def init(self) -> BandState:
        return BandState(jnp.zeros(len(BAND_CENTRES)), self.gain_filter.init())

    def cascade(
        self, state: BandState, powers: Float[Array, "time bins"]
    ) -> tuple[BandState, BandGains]:
        powers, observed = split_missing(powers)
        observed = observed.all(axis=1, keepdims=True)
        attack, release = (
            -jnp.expm1(-self.bank.hop / time) for time in (self.attack, self.release)
        )

        def follow(envelope: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
            power, observed = frame
            rate = jnp.where(observed, jnp.where(power > envelope, attack, release), 0)
            return (envelope + rate * (power - envelope),) * 2

        frames = band_powers(self.bank, powers), observed
        envelope, envelopes = jax.lax.scan(follow, state.envelope, frames)
        levels = power_to_db(
            envelopes * db_to_power(self.reference_level) + db_to_power(_FLOOR_DB_SPL)
        )
        hearing_levels = jnp.where(observed, levels - normal_threshold(BAND_CENTRES)[None], jnp.nan)
        gain, estimates = scan(self.gain_filter, state.gain, hearing_levels)
        band_gains = jax.vmap(lambda gain: self._restrain(gain))(estimates.mean)
        gains = db_to_amplitude(spread_over_bins(self.bank, band_gains))
        return BandState(envelope, gain), BandGains(
            gains, levels, band_gains, estimates.free_energy
        )

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, self.bank.frequencies.shape)

    def _restrain(self, gain: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """A ceiling with a soft knee, so that a fit can still tell one severe loss from another."""
        gain = self.strength * jnp.array(_BAND_SHARES) * gain
        excess = (jnp.maximum(gain, 0) / self.gain_ceiling) ** _CEILING_SHARPNESS
        return gain / (1 + excess) ** (1 / _CEILING_SHARPNESS)
