"""What the stages that set a compensator's gains have in common, and a taste on top of any."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxhear.core.constraints import POSITIVE, Bounded, FittedWithin
from jaxhear.core.driver import advance
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.identifiability import Needs, everything
from jaxhear.core.module import parameter
from jaxhear.dsp.envelope import follow, smoothing_rate
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import db_to_amplitude, db_to_power, power_to_db
from jaxhear.models.hlc.bands import (
    BAND_CENTRES,
    BAND_OCTAVES,
    band_powers,
    speech_levels,
    spread_over_bins,
)
from jaxhear.models.hlc.gain_filter import PREFERENCES

__all__ = ["Adjusted", "BandGains", "GainStage", "adjustment"]

LEVELS, TILTS, COMPRESSIONS = Bounded(-40.0, 40.0), Bounded(-15.0, 15.0), Bounded(-1.0, 1.0)
ATTACKS, RELEASES = FittedWithin(0.002, 0.2, POSITIVE), FittedWithin(0.03, 3.0, POSITIVE)

_SPEECH = speech_levels()
_COMPRESSED_RANGE_DB = 30.0
_FLOOR_DB_SPL = -20.0


class BandGains(NamedTuple):
    """The gains of one frame.

    Attributes:
        gain: The amplitude gain of each bin.
        band_level: The smoothed input level of each band, in dB SPL.
        band_gain: The gain of each band, in dB.
        free_energy: The gain filter's, or zero for a rule that infers nothing.
    """

    gain: Float[Array, "*time bins"]
    band_level: Float[Array, "*time bands"]
    band_gain: Float[Array, "*time bands"]
    free_energy: Float[Array, "*time"]


class GainStage(Filter):
    """A filter from the power in the bins of its `bank` to their `gain`."""

    def unidentified(self) -> Needs:
        return everything(self, PREFERENCES)

    def check(self: Any, xs: PyTree) -> None:
        require_step_shape(self, xs, self.bank.frequencies.shape)


def detect_levels(
    stage: Any,
    envelope: Float[Array, " bands"],
    powers: Float[Array, "time bins"],
    observed: Bool[Array, "time 1"],
) -> tuple[Float[Array, " bands"], Float[Array, "time bands"]]:
    """The last envelope, and each frame's band levels in dB SPL under a stage's time constants."""
    attack, release = (smoothing_rate(stage.bank.hop, x) for x in (stage.attack, stage.release))

    def step(envelope: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        power, observed = frame
        return (jnp.where(observed, follow(envelope, power, attack, release), envelope),) * 2

    envelope, envelopes = jax.lax.scan(step, envelope, (band_powers(stage.bank, powers), observed))
    calibrated = envelopes * db_to_power(stage.reference_level)
    return envelope, power_to_db(calibrated + db_to_power(_FLOOR_DB_SPL))


def require_bands(stage: GainStage, *names: str) -> None:
    """Raise unless each of these settings is one number, or one for each band."""
    for name in names:
        if getattr(stage, name).shape not in ((), (len(BAND_CENTRES),)):
            raise ValueError(f"`{name}` must be one number, or one for each of the ten bands.")


def adjustment(
    levels: Float[ArrayLike, "*time bands"],
    level: ArrayLike = 0.0,
    tilt: ArrayLike = 0.0,
    compression: ArrayLike = 0.0,
) -> Float[Array, "*time bands"]:
    """The gain that a taste adds to each band:

        level + tilt * log2(frequency / 1000 Hz) - compression * (levels - speech_levels())

    The last difference is kept within ±30 dB, so that silence is not amplified without end.

    Args:
        levels: The input level of each band in dB SPL.
        level: The gain in dB that is added at 1 kHz, for speech at 65 dB SPL.
        tilt: The gain added for each octave above that, in dB.
        compression: The gain taken away for each dB of input above that speech, in dB.

    Returns:
        Gains in dB, shaped like `levels`.
    """
    level, tilt, compression, octaves, speech = (
        jnp.broadcast_to(jnp.asarray(x, float), jnp.shape(levels))
        for x in (level, tilt, compression, BAND_OCTAVES, _SPEECH)
    )
    above_speech = jnp.clip(levels - speech, -_COMPRESSED_RANGE_DB, _COMPRESSED_RANGE_DB)
    return level + tilt * octaves - compression * above_speech


class Adjusted(GainStage):
    """The gains of a rule plus an `adjustment`, kept under the rule's gain ceiling.

    Args:
        compensation: A `LoudnessRestoration`, a `Prescription` or another `Adjusted`.
        level: Added gain in dB, within ±40.
        tilt: Added gain in dB for each octave above 1 kHz, within ±15.
        compression: Gain taken away, in dB for each dB of input above normal speech, within ±1.

    Each of the three is one number, or one for each band.
    """

    compensation: Any
    level: Float[Array, "..."] = parameter(LEVELS, default=0.0)
    tilt: Float[Array, "..."] = parameter(TILTS, default=0.0)
    compression: Float[Array, "..."] = parameter(COMPRESSIONS, default=0.0)

    def __check_init__(self) -> None:
        if not hasattr(self.compensation, "gain_ceiling"):
            raise TypeError(
                f"A {type(self.compensation).__name__} has no band gains to adjust. "
                "Build the compensator with `rule=`."
            )
        require_bands(self, "level", "tilt", "compression")

    @property
    def bank(self) -> FilterBank:
        return self.compensation.bank

    @property
    def hearing(self) -> Any:
        """The audiogram or loss that the rule compensates."""
        return self.compensation.hearing

    @property
    def gain_ceiling(self) -> Float[Array, "..."]:
        """The gain in dB that is never passed."""
        return self.compensation.gain_ceiling

    @property
    def bass(self) -> ArrayLike:
        """The frequency in Hz down to which the lowest band keeps its whole gain."""
        return getattr(self.compensation, "bass", BAND_CENTRES[0])

    def init(self) -> Any:
        return self.compensation.init()

    def step(self, state: Any, power: Float[Array, " bins"]) -> tuple[Any, BandGains]:
        state, ruled = advance(self.compensation, state, power)
        added = adjustment(ruled.band_level, self.level, self.tilt, self.compression)
        gains = jnp.minimum(ruled.band_gain + added, self.gain_ceiling)
        per_bin = db_to_amplitude(spread_over_bins(self.bank, gains, self.bass))
        return state, ruled._replace(gain=per_bin, band_gain=gains)
