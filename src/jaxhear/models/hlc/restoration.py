"""A gain filter in each band: the middle of the paper's multi-band system."""

import json
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Bounded, Constraint, FittedWithin
from jaxhear.core.driver import scan
from jaxhear.core.filter import Cascade
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import is_traced, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import (
    REFERENCE_LEVEL,
    SOUND_LEVELS,
    db_to_amplitude,
    db_to_power,
    power_to_db,
)
from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.hlc.audiogram import Audiogram, normal_threshold, pure_tone_average
from jaxhear.models.hlc.bands import BAND_CENTRES, spread_over_bins
from jaxhear.models.hlc.gain_filter import GainFilter
from jaxhear.models.hlc.losses import HearingLoss, ZurekDeslogeLoss
from jaxhear.models.hlc.stage import (
    ATTACKS,
    RELEASES,
    BandGains,
    GainStage,
    detect_levels,
    require_bands,
)

__all__ = ["UNCOUPLED", "BandGains", "LoudnessRestoration", "RecruitingRestoration"]

_CEILING_SHARPNESS = 8
# Up to 1.15, a louder audible input gives a louder output for any loss up to 120 dB HL.
_SHARES = FittedWithin(0.2, 1.15, Bounded(0.0, 2.0))

UNCOUPLED: dict[str, Any] = {
    "attack": 0.03,
    "release": 0.18,
    "drift": 250.0,
    "shares": (0.8,) + (1.0,) * 9,  # Full gain in the lowest band would mask the ones above it.
    "coupling": np.eye(len(BAND_CENTRES)),
    "bass": BAND_CENTRES[0],
    "restraint": 0.0,
    "soft_level": -20.0,  # Silence is louder.
    "expansion": 0.0,
}
"""Settings with which each band restores its own loudness alone, as in the paper."""

FITTED = Path(__file__).with_name("restoration.json")
"""The defaults of the same settings, which experiments/hlc/fit_compensator.py writes."""

_DEFAULTS = json.loads(FITTED.read_text(encoding="utf-8"))


def _fitted(name: str, constraint: Constraint, **kwargs: Any) -> Any:
    return parameter(constraint, default_factory=lambda: _DEFAULTS[name], **kwargs)


class BandState(NamedTuple):
    """The state of each band.

    Attributes:
        envelope: Its smoothed power.
        gain: The belief about its gain in dB.
    """

    envelope: Float[Array, " bands"]
    gain: Gaussian


class LoudnessRestoration(GainStage, Cascade):
    """From the power spectrum of a frame to the gains that restore its loudness.

    Each band's gain filter hears a weighted sum of all the bands' smoothed powers, so the gains
    move together and keep more of the spectrum's shape. The defaults are fitted to the
    intelligibility and quality of speech in quiet and in noise;
    `**UNCOUPLED` gives the paper's independent bands.

    The free energy is the gain filter's, of those levels. The settings shape the levels or the
    gain that is applied, so it identifies none of them.

    Args:
        bank: The filter bank whose bins are amplified.
        hearing: An `Audiogram`, which stands for a Zurek-Desloge loss, or any `HearingLoss` over
            the ten bands' levels in dB HL.
        strength: The fraction of the restoring gain, in dB, that is applied.
        gain_ceiling: The gain in dB that is approached but never passed.
        attack: The time constant of a band's rising power, in seconds.
        release: That of its falling power.
        drift: The gain filter's process variance, in dB² a second.
        tolerance: Its observation variance, in dB².
        reference_level: The level in dB SPL of an RMS of 1.
        shares: Each band's own factor on its gain in dB, up to 2.
        coupling: Row i holds the weight, from 0 to 1, of each band's power in the level of band i.
        bass: The frequency in Hz down to which the lowest band keeps its whole gain.
        restraint: The share that is not compensated of an audiogram's loss beyond its mean at 0.5,
            1 and 2 kHz. The worst regions of an ear make the least use of what they hear.
        soft_level: The level in dB SPL of all bands together, below which the gains rise no more.
        expansion: The share of the gains in dB that is lost for each dB below that level.
    """

    ADDED_FIELDS: ClassVar = {
        name: UNCOUPLED[name]
        for name in ("shares", "coupling", "bass", "restraint", "soft_level", "expansion")
    }

    bank: FilterBank
    hearing: Audiogram | HearingLoss
    strength: Float[Array, "..."] = parameter(UNIT_INTERVAL, default=1.0)
    gain_ceiling: Float[Array, "..."] = parameter(Bounded(1.0, 100.0), learned=False, default=65.0)
    attack: Float[Array, "..."] = _fitted("attack", ATTACKS)
    release: Float[Array, "..."] = _fitted("release", RELEASES)
    drift: Float[Array, "..."] = parameter(POSITIVE, default=5000.0)
    tolerance: Float[Array, "..."] = parameter(POSITIVE, default=10.0)
    reference_level: Float[Array, ""] = parameter(
        SOUND_LEVELS, learned=False, default=REFERENCE_LEVEL
    )
    shares: Float[Array, "..."] = _fitted("shares", _SHARES, kw_only=True)
    coupling: Float[Array, "..."] = _fitted(
        "coupling", UNIT_INTERVAL, learned=False, kw_only=True, repr=False
    )
    bass: Float[Array, ""] = _fitted("bass", Bounded(60.0, 250.0), learned=False, kw_only=True)
    restraint: Float[Array, ""] = _fitted("restraint", UNIT_INTERVAL, learned=False, kw_only=True)
    soft_level: Float[Array, ""] = parameter(
        Bounded(-20.0, 80.0), learned=False, default=50.0, kw_only=True
    )
    expansion: Float[Array, ""] = parameter(
        Bounded(0.0, 0.1), learned=False, default=0.02, kw_only=True
    )

    def __check_init__(self) -> None:
        if not isinstance(self.hearing, Audiogram | HearingLoss):
            raise TypeError(
                f"Expected an Audiogram or a HearingLoss, not {type(self.hearing).__name__}. "
                "For two ears, make a model from each of `.left` and `.right`."
            )
        require_bands(self, "strength", "gain_ceiling", "attack", "release", "drift", "tolerance")
        require_bands(self, "shares")
        if self.coupling.shape != (len(BAND_CENTRES),) * 2:
            raise ValueError("`coupling` must have a row and a column for each of the ten bands.")
        if not is_traced(self.coupling) and not np.diagonal(self.coupling).all():
            raise ValueError("Each band must hear itself, but `coupling` has a 0 on its diagonal.")

    @property
    def gain_filter(self) -> GainFilter:
        """The filter of all bands. Hearing that is better than normal is left as it is."""
        loss = self.hearing
        if isinstance(loss, Audiogram):
            thresholds = jnp.maximum(loss.at(BAND_CENTRES), 0)
            beyond = jnp.maximum(thresholds - jnp.maximum(pure_tone_average(loss), 0), 0)
            loss = ZurekDeslogeLoss(thresholds - self.restraint * beyond)
        per_frame = self.drift * jnp.full(len(BAND_CENTRES), self.bank.hop)
        return GainFilter(loss, per_frame, self.tolerance)

    def gains(self, levels: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """The gain in dB on which each band settles, for steady band `levels` in dB SPL."""
        heard, shortfall = self._heard(levels)
        return self._applied(self.gain_filter.loss.inverse(heard) - heard, shortfall)

    def init(self) -> BandState:
        return BandState(jnp.zeros(len(BAND_CENTRES)), self.gain_filter.init())

    def cascade(
        self, state: BandState, powers: Float[Array, "time bins"]
    ) -> tuple[BandState, BandGains]:
        powers, observed = split_missing(powers)
        observed = observed.all(axis=1, keepdims=True)
        envelope, levels = detect_levels(self, state.envelope, powers, observed)
        heard, shortfalls = jax.vmap(lambda levels: self._heard(levels))(levels)
        gain, estimates = scan(self.gain_filter, state.gain, jnp.where(observed, heard, jnp.nan))
        band_gains = jax.vmap(lambda *both: self._applied(*both))(estimates.mean, shortfalls)
        gains = db_to_amplitude(spread_over_bins(self.bank, band_gains, self.bass))
        return BandState(envelope, gain), BandGains(
            gains, levels, band_gains, estimates.free_energy
        )

    def _heard(self, levels: Float[Array, " bands"]) -> tuple[Float[Array, " bands"], Array]:
        """The gain filter's levels in dB HL, and the dB that raised the sound to `soft_level`."""
        powers = db_to_power(levels)
        shortfall = jnp.maximum(self.soft_level - power_to_db(powers.sum()), 0)
        coupled = power_to_db(matmul(powers, self.coupling.T))
        return coupled + shortfall - normal_threshold(BAND_CENTRES), shortfall

    def _applied(self, gain: Float[Array, " bands"], shortfall: Array) -> Float[Array, " bands"]:
        """The ceiling has a soft knee, so that a fit can tell one severe loss from another."""
        gain = self.strength * self.shares * gain
        excess = (jnp.maximum(gain, 0) / self.gain_ceiling) ** _CEILING_SHARPNESS
        return gain / (1 + excess) ** (1 / _CEILING_SHARPNESS) * (1 - self.expansion) ** shortfall


class RecruitingRestoration(LoudnessRestoration):
    """`LoudnessRestoration` for an `Audiogram`, with normal loudness from `recruitment` dB HL."""

    recruitment: Float[Array, "..."] = parameter(POSITIVE, default=105.0)

    @property
    def gain_filter(self) -> GainFilter:
        return eqx.tree_at(lambda f: f.loss.recruitment, super().gain_filter, self.recruitment)
