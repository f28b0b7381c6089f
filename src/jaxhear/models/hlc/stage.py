"""What the stages that set a compensator's gains have in common."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.identifiability import Needs, everything
from jaxhear.dsp.envelope import follow, smoothing_rate
from jaxhear.dsp.levels import db_to_power, power_to_db
from jaxhear.models.hlc.bands import BAND_CENTRES, band_powers
from jaxhear.models.hlc.gain_filter import PREFERENCES

__all__ = ["BandGains", "GainStage"]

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
