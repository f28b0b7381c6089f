"""What the two filters on the beam have in common."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.driver import run
from jaxhear.core.identifiability import Needs, OnlyWithin
from jaxhear.core.inputs import AudioLike
from jaxhear.core.module import OUTPUT_LOSS
from jaxhear.models.loco.beamformer import PAPER_RATE, Beamformer
from jaxhear.models.loco.pair import PairProcessor
from jaxhear.models.loco.spectra import SpatialSpectra

PAPER_FRAME = 128 / PAPER_RATE

_SMOOTHINGS = Bounded(0.002, 10.0)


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
