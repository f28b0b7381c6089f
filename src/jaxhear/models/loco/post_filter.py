"""The LOCO idea, which both filters on the beam share.

The spectra of speech and noise follow from where the sound comes from.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.driver import run
from jaxhear.core.identifiability import Needs, OnlyWithin
from jaxhear.core.inputs import AudioLike
from jaxhear.core.module import OUTPUT_LOSS, Module, parameter
from jaxhear.dsp.envelope import average
from jaxhear.dsp.levels import SILENCE, db_to_power
from jaxhear.models.loco.beamformer import PAPER_RATE, Beam, Beamformer, PairProcessor

_DEPTH = 0.01
"""No bin is counted as better nulled than this, -20 dB."""

_PRIOR = 0.3
"""The weight of the belief that no noise is left, which holds until some has been heard."""

PAPER_FRAME = 128 / PAPER_RATE

_SMOOTHINGS = Bounded(0.002, 10.0)


class SpectraState(NamedTuple):
    """What the estimate of the spectra remembers.

    Attributes:
        powers: The smoothed periodograms.
        sums: The two whose ratio is the share of the noise that the beam leaves.
    """

    powers: Float[Array, "2 bins"]
    sums: Float[Array, "2 bins"]


class Spectra(NamedTuple):
    """Smoothed power spectra, after each block.

    Attributes:
        sources: Of the speech and of the noise.
        signals: Of the signals that those came from.
    """

    sources: Float[Array, "blocks 2 bins"]
    signals: Float[Array, "blocks 2 bins"]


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

    def signals(self, beam: Beam) -> Float[Array, "blocks size 2"]:
        """What the speech and the noise are estimated from."""
        return jnp.stack([beam.audio if self.inferred else beam.front, beam.back], axis=-1)

    def __call__(
        self, state: SpectraState, periodograms: Float[Array, "blocks 2 bins"], hop: float
    ) -> tuple[SpectraState, Spectra]:
        """The spectra after each periodogram of `signals`, `hop` seconds apart."""
        powers = average(state.powers, periodograms, hop, self.smoothing)
        state, signals = state._replace(powers=powers[-1]), powers + SILENCE
        speech, back = jnp.unstack(signals, axis=1)
        noise = db_to_power(self.noise_scale) * back
        if self.inferred:
            weight = (back / (speech + _DEPTH * back)) ** 2
            terms = jnp.stack([weight, weight + _PRIOR], axis=1) * powers
            sums = average(state.sums, terms, hop, self.memory)
            noise *= jnp.minimum(sums[:, 0] / (sums[:, 1] + SILENCE), 1)
            speech *= speech / (speech + noise)
            state = state._replace(sums=sums[-1])
        return state, Spectra(jnp.stack([speech, noise], axis=1), signals)


class PostFilter(PairProcessor):
    """Removes noise that a beamformer has left, in the same blocks.

    Its free energy is -ln p(beam) under the spectra of speech and noise that make its output.
    Those come from the very samples that they score. It therefore rules out too much noise and too
    long a smoothing, but never too little: the likeliest speech is the beam's own periodogram, and
    then nothing is removed. So a plain `fit` keeps both above a bound.
    """

    beamformer: eqx.AbstractVar[Beamformer]
    spectra: eqx.AbstractVar[SpatialSpectra]

    _NOISE_SCALES: ClassVar = Bounded(0.0, 40.0)

    @property
    def sample_rate(self) -> int:
        return self.beamformer.sample_rate

    @property
    def block_size(self) -> int:
        return self.beamformer.block_size

    def unidentified(self) -> Needs:
        needs: Needs = dict.fromkeys(("beamformer", "spectra.memory"), OUTPUT_LOSS)
        for name, bounds in {"noise_scale": self._NOISE_SCALES, "smoothing": _SMOOTHINGS}.items():
            within = OnlyWithin(bounds, OUTPUT_LOSS)
            needs[f"spectra.{name}"] = within if self.spectra.inferred else OUTPUT_LOSS
        return super().unidentified() | needs

    def beam_free_energy(self, audio: AudioLike) -> Float[Array, " blocks"]:
        """The free energy of each block: -ln p(beam | the models of speech and noise).

        Args:
            audio: Of shape (samples, 2), or in blocks.

        Returns:
            The nats of each block.
        """
        blocks = self.as_steps(audio)
        self.check(blocks)
        return run(self, blocks)[1].free_energy


def beamformer_at(sample_rate: int, beamformer: Beamformer | None) -> Beamformer:
    """The default beamformer, or the one given once its rate has been checked."""
    if beamformer is not None and beamformer.sample_rate != sample_rate:
        raise ValueError(
            f"The beamformer works at {beamformer.sample_rate} Hz: build it for {sample_rate} Hz."
        )
    return beamformer or Beamformer(sample_rate)


def whole_blocks(beamformer: Beamformer, seconds: float, name: str) -> int:
    """The number of the beamformer's blocks that is nearest to `seconds`."""
    if not 1.5 <= seconds / beamformer.hop <= 32:
        raise ValueError(
            f"`{name}` must span 2 to 32 blocks of {beamformer.hop:g} s, but got {seconds} s."
        )
    return round(seconds / beamformer.hop)
