"""A gain filter in each band: the middle of the paper's multi-band system."""

import json
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Bounded, Constraint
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
from jaxhear.models.hlc.audiogram import Audiogram, normal_threshold
from jaxhear.models.hlc.bands import BAND_CENTRES, spread_over_bins
from jaxhear.models.hlc.gain_filter import GainFilter
from jaxhear.models.hlc.losses import HearingLoss, ZurekDeslogeLoss
from jaxhear.models.hlc.stage import BandGains, GainStage, detect_levels, require_bands

__all__ = ["UNCOUPLED", "BandGains", "LoudnessRestoration", "RecruitingRestoration"]

_CEILING_SHARPNESS = 8

UNCOUPLED: dict[str, Any] = {
    "attack": 0.03,
    "release": 0.18,
    "drift": 250.0,
    "shares": (0.8,) + (1.0,) * 9,  # Full gain in the lowest band would mask the ones above it.
    "coupling": np.eye(len(BAND_CENTRES)),
    "bass": BAND_CENTRES[0],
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
    intelligibility and quality of speech; `**UNCOUPLED` gives the paper's independent bands.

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
    """

    ADDED_FIELDS: ClassVar = {name: UNCOUPLED[name] for name in ("shares", "coupling", "bass")}

    bank: FilterBank
    hearing: Audiogram | HearingLoss
    strength: Float[Array, "..."] = parameter(UNIT_INTERVAL, default=1.0)
    gain_ceiling: Float[Array, "..."] = parameter(Bounded(1.0, 100.0), learned=False, default=65.0)
    attack: Float[Array, "..."] = _fitted("attack", POSITIVE)
    release: Float[Array, "..."] = _fitted("release", POSITIVE)
    drift: Float[Array, "..."] = _fitted("drift", POSITIVE)
    tolerance: Float[Array, "..."] = parameter(POSITIVE, default=10.0)
    reference_level: Float[Array, ""] = parameter(
        SOUND_LEVELS, learned=False, default=REFERENCE_LEVEL
    )
    shares: Float[Array, "..."] = _fitted("shares", Bounded(0.0, 2.0), kw_only=True)
    coupling: Float[Array, "..."] = _fitted("coupling", UNIT_INTERVAL, learned=False, kw_only=True)
    bass: Float[Array, ""] = _fitted("bass", Bounded(60.0, 250.0), learned=False, kw_only=True)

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
            loss = ZurekDeslogeLoss(jnp.maximum(loss.at(BAND_CENTRES), 0))
        per_frame = self.drift * jnp.full(len(BAND_CENTRES), self.bank.hop)
        return GainFilter(loss, per_frame, self.tolerance)

    def gains(self, levels: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """The gain in dB on which each band settles, for steady band `levels` in dB SPL."""
        hearing_levels = self._coupled(levels)
        return self._restrain(self.gain_filter.loss.inverse(hearing_levels) - hearing_levels)

    def init(self) -> BandState:
        return BandState(jnp.zeros(len(BAND_CENTRES)), self.gain_filter.init())

    def cascade(
        self, state: BandState, powers: Float[Array, "time bins"]
    ) -> tuple[BandState, BandGains]:
        powers, observed = split_missing(powers)
        observed = observed.all(axis=1, keepdims=True)
        envelope, levels = detect_levels(self, state.envelope, powers, observed)
        hearing_levels = jnp.where(observed, self._coupled(levels), jnp.nan)
        gain, estimates = scan(self.gain_filter, state.gain, hearing_levels)
        band_gains = jax.vmap(lambda gain: self._restrain(gain))(estimates.mean)
        gains = db_to_amplitude(spread_over_bins(self.bank, band_gains, self.bass))
        return BandState(envelope, gain), BandGains(
            gains, levels, band_gains, estimates.free_energy
        )

    def _coupled(self, levels: Float[Array, "*time bands"]) -> Float[Array, "*time bands"]:
        """The levels in dB HL that the gain filter hears."""
        powers = matmul(db_to_power(levels), self.coupling.T)
        return power_to_db(powers) - jnp.broadcast_to(normal_threshold(BAND_CENTRES), levels.shape)

    def _restrain(self, gain: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """A ceiling with a soft knee, so that a fit can still tell one severe loss from another."""
        gain = self.strength * self.shares * gain
        excess = (jnp.maximum(gain, 0) / self.gain_ceiling) ** _CEILING_SHARPNESS
        return gain / (1 + excess) ** (1 / _CEILING_SHARPNESS)


class RecruitingRestoration(LoudnessRestoration):
    """`LoudnessRestoration` for an `Audiogram`, with normal loudness from `recruitment` dB HL."""

    recruitment: Float[Array, "..."] = parameter(POSITIVE, default=105.0)

    @property
    def gain_filter(self) -> GainFilter:
        return eqx.tree_at(lambda f: f.loss.recruitment, super().gain_filter, self.recruitment)
