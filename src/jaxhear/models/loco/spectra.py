"""The LOCO idea: the spectra of speech and noise from where the sound comes from."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.module import Module, parameter
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.loco.averaging import SILENCE, average
from jaxhear.models.loco.beamformer import Beam, Beamformer
from jaxhear.models.loco.cardioids import SPEED_OF_SOUND

PAPER_RATE = 20480
PAPER_FRAME = 128 / PAPER_RATE

_DEPTH = 0.01
"""No bin is counted as better nulled than this, -20 dB."""


class SpectraState(NamedTuple):
    """The smoothed periodograms, and the two sums whose ratio is the noise that the beam leaves."""

    powers: Float[Array, "2 bins"]
    sums: Float[Array, "2 bins"]


class SpatialSpectra(Module):
    """Estimates the power spectra of the speech and of the noise in the beam.

    In the paper they are those of the front and the back cardioid, smoothed over `smoothing`
    seconds. But the beam has already removed most of the noise, and more at some frequencies than
    at others. With `inferred`, the share κ(f) that it leaves is found from the last `memory`
    seconds, as the ratio of beam to back cardioid wherever that is lowest, and

        noise = κ back,    speech = beam² / (beam + noise).

    Either way the noise is raised by `noise_scale` dB.
    """

    inferred: bool = eqx.field(static=True)
    noise_scale: Float[Array, ""] = parameter(Bounded(-40.0, 40.0))
    smoothing: Float[Array, ""] = parameter(POSITIVE)
    memory: Float[Array, ""] = parameter(POSITIVE)

    def init(self, bins: int) -> SpectraState:
        """Nothing has been heard."""
        return SpectraState(jnp.zeros((2, bins)), jnp.zeros((2, bins)))

    def speech_signal(self, beam: Beam) -> Float[Array, "blocks size"]:
        """What the speech is estimated from. For the noise it is the back cardioid."""
        return beam.audio if self.inferred else beam.front

    def __call__(
        self, state: SpectraState, periodograms: Float[Array, "blocks 2 bins"], hop: float
    ) -> tuple[SpectraState, Float[Array, "blocks 2 bins"]]:
        """The spectra of speech and noise, from periodograms of the two signals."""
        powers = average(state.powers, periodograms, self.smoothing / hop)
        speech, back = jnp.unstack(powers + SILENCE, axis=1)
        noise = db_to_power(self.noise_scale) * back
        if not self.inferred:
            return state._replace(powers=powers[-1]), jnp.stack([speech, noise], axis=1)
        weight = (back / (speech + _DEPTH * back)) ** 2
        sums = average(state.sums, weight[:, None] * powers, self.memory / hop)
        noise *= jnp.minimum(sums[:, 0] / (sums[:, 1] + SILENCE), 1)
        speech *= speech / (speech + noise)
        return SpectraState(powers[-1], sums[-1]), jnp.stack([speech, noise], axis=1)


def paper_beamformer(sample_rate: int) -> Beamformer:
    """Unmatched microphones one sample apart at 20480 Hz, in blocks of 32 such samples."""
    return Beamformer(
        sample_rate,
        block_size=round(PAPER_FRAME / 4 * sample_rate),
        spacing=SPEED_OF_SOUND / PAPER_RATE,
        matched=False,
        beta_range=(0.0, 1.0),
    )


def beamformer_at(sample_rate: int, beamformer: Beamformer | None) -> Beamformer:
    """The default beamformer, or the one given once its rate has been checked."""
    if beamformer is not None and beamformer.sample_rate != sample_rate:
        raise ValueError(
            f"The beamformer works at {beamformer.sample_rate} Hz: build it for {sample_rate} Hz."
        )
    return beamformer or Beamformer(sample_rate)


def whole_blocks(beamformer: Beamformer, seconds: float, name: str) -> int:
    """The number of the beamformer's blocks that is nearest to `seconds`."""
    hop = beamformer.block_size / beamformer.sample_rate
    if not 1.5 <= seconds / hop <= 32:
        raise ValueError(
            f"`{name}` must span 2 to 32 of the beamformer's blocks of {hop:g} s, not {seconds} s."
        )
    return round(seconds / hop)
