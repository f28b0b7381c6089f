"""The stages that apply a prescription, and the choice among all the gain rules."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import UNIT_INTERVAL, Bounded
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import as_float, parameter
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL, SOUND_LEVELS, db_to_amplitude
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES, speech_levels, spread_over_bins
from jaxhear.models.hlc.losses import look_up
from jaxhear.models.hlc.optimised import SPEECH_LEVELS, optimise_gains
from jaxhear.models.hlc.restoration import LoudnessRestoration
from jaxhear.models.hlc.rules import PRESCRIPTIONS, Bands, nal_formula
from jaxhear.models.hlc.stage import (
    ATTACKS,
    RELEASES,
    BandGains,
    GainStage,
    detect_levels,
    require_bands,
)

__all__ = ["NALR", "RULES", "Prescription", "prescribe"]

RULES = ("restoration", *PRESCRIPTIONS, "optimised")
"""Every name that `rule=` takes."""

_FREQUENCIES = (250.0, 500.0, 1000.0, 2000.0, 4000.0, 6000.0)
_FOLLOWED_DB = 4.0  # How far the followed level of speech lies above its mean, where it counts.


class Prescription(GainStage):
    """From the power spectrum of a frame to the gains that a rule prescribes.

    The state is each band's smoothed power. Nothing is inferred, so the free energy is zero.

    Args:
        bank: The filter bank whose bins are amplified.
        hearing: The listener's audiogram.
        rule: "nal-r", "nal-rp", "camfit", "camfit-linear", "fig6" or "optimised".
        strength: The fraction of the prescribed gain, in dB, that is applied.
        gain_ceiling: The gain in dB that is never passed.
        attack: The time constant of a band's rising power, in seconds.
        release: That of its falling power.
        knee: The band level in dB SPL below which the gain grows no further.
        band_limit: The band output in dB SPL above which the gain is taken back.
        reference_level: The level in dB SPL of an RMS of 1.
        table: For "optimised" alone, each band's gain in dB for speech at 50, 65, 80 and 95 dB SPL.
            By default it is `optimise_gains(hearing)`. A fit moves this, and not the audiogram.

    The settings from `strength` to `band_limit` are one number, or one for each band.
    """

    ADDED_FIELDS: ClassVar = {"table": None}

    bank: FilterBank
    hearing: Audiogram
    rule: str = eqx.field(static=True)
    strength: Float[Array, "..."] = parameter(UNIT_INTERVAL, default=1.0)
    gain_ceiling: Float[Array, "..."] = parameter(Bounded(1.0, 100.0), learned=False, default=65.0)
    attack: Float[Array, "..."] = parameter(ATTACKS, default=0.03)
    release: Float[Array, "..."] = parameter(RELEASES, default=0.18)
    knee: Float[Array, "..."] = parameter(SOUND_LEVELS, learned=False, default=0.0)
    band_limit: Float[Array, "..."] = parameter(SOUND_LEVELS, learned=False, default=140.0)
    reference_level: Float[Array, ""] = parameter(
        SOUND_LEVELS, learned=False, default=REFERENCE_LEVEL
    )
    table: Any = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.rule == "optimised":
            self.table = (
                optimise_gains(self.hearing) if self.table is None else as_float(self.table)
            )

    def __check_init__(self) -> None:
        if self.rule not in RULES[1:]:
            raise ValueError(f"{self.rule!r} is no prescription: use {', '.join(RULES[1:])}.")
        shape = (len(SPEECH_LEVELS), len(BAND_CENTRES)) if self.rule == "optimised" else ()
        if np.shape(self.table) != shape:
            raise ValueError(
                'A `table` is for the rule "optimised", with four levels by ten bands.'
            )
        require_bands(self, "strength", "gain_ceiling", "attack", "release", "knee", "band_limit")

    def gains(self, levels: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """The gain in dB of each band, for steady band `levels` in dB SPL."""
        heard = jnp.maximum(levels, self.knee)
        if self.rule == "optimised":
            known = np.stack([speech_levels(level + _FOLLOWED_DB) for level in SPEECH_LEVELS])
            prescribed = look_up(heard, jnp.asarray(known.T, float), self.table.T)
        else:
            prescribed = PRESCRIPTIONS[self.rule](self.hearing, heard)
        most = jnp.minimum(self.gain_ceiling, self.band_limit - levels)
        return jnp.minimum(self.strength * prescribed, most)

    def init(self) -> Float[Array, " bands"]:
        return jnp.zeros(len(BAND_CENTRES))

    def step(
        self, envelope: Float[Array, " bands"], power: Float[Array, " bins"]
    ) -> tuple[Float[Array, " bands"], BandGains]:
        power, observed = split_missing(power)
        envelope, (levels,) = detect_levels(self, envelope, power[None], observed.all()[None, None])
        gains = self.gains(levels)
        per_bin = db_to_amplitude(spread_over_bins(self.bank, gains))
        return envelope, BandGains(per_bin, levels, gains, jnp.zeros(()))


def prescribe(
    bank: FilterBank, hearing: Any, rule: str = "restoration", **settings: Any
) -> LoudnessRestoration | Prescription:
    """The stage that compensates for `hearing` by `rule`.

    Args:
        bank: The filter bank whose bins are amplified.
        hearing: An `Audiogram`. Loudness restoration also takes a `HearingLoss`.
        rule: One of `RULES`.
        **settings: For the stage.

    Returns:
        A `LoudnessRestoration` or a `Prescription`.
    """
    if rule not in RULES:
        raise ValueError(f"There is no rule {rule!r}: use {', '.join(RULES)}.")
    if rule == "restoration":
        return LoudnessRestoration(bank, hearing, **settings)
    if not isinstance(hearing, Audiogram):
        raise TypeError(f"The rule {rule} needs one ear's Audiogram, not {type(hearing).__name__}.")
    return Prescription(bank, hearing, rule, **settings)


class FixedGains(NamedTuple):
    """The gains of one frame.

    Attributes:
        gain: The amplitude gain of each bin.
        free_energy: Zero, for nothing is inferred.
    """

    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class NALR(GainStage):
    """The gains of Byrne and Dillon (1986), with the steeper rule for a severe loss.

    Args:
        bank: The filter bank whose bins are amplified.
        hearing: The listener's audiogram.
    """

    bank: FilterBank
    hearing: Audiogram

    def prescription(self) -> Float[Array, " 6"]:
        """The gains in dB at 250, 500, 1000, 2000, 4000 and 6000 Hz."""
        gains = nal_formula(self.hearing, Bands(_FREQUENCIES, ()), severe=0.198)
        return jnp.where(self.hearing.at(_FREQUENCIES).max() > 0, jnp.maximum(gains, 0), 0)

    def init(self) -> tuple[()]:
        return ()

    def step(self, state: tuple[()], power: Float[Array, " bins"]) -> tuple[tuple[()], FixedGains]:
        bins = jnp.asarray(self.bank.frequencies, float)
        gain = db_to_amplitude(jnp.interp(bins, jnp.array(_FREQUENCIES), self.prescription()))
        return state, FixedGains(gain, jnp.zeros(()))
