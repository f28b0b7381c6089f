"""What the two filters on the beam have in common."""

import equinox as eqx

from jaxhear.models.loco.beamformer import Beamformer
from jaxhear.models.loco.cardioids import SPEED_OF_SOUND
from jaxhear.models.loco.pair import PairProcessor

PAPER_RATE = 20480
PAPER_HOP = 32 / PAPER_RATE
PAPER_FRAME = 128 / PAPER_RATE


class PostFilter(PairProcessor):
    """Removes noise that a beamformer has left, in the same blocks."""

    beamformer: eqx.AbstractVar[Beamformer]

    @property
    def sample_rate(self) -> int:
        return self.beamformer.sample_rate

    @property
    def block_size(self) -> int:
        return self.beamformer.block_size


def paper_beamformer(sample_rate: int) -> Beamformer:
    """Unmatched microphones that are one sample apart at the paper's rate."""
    return Beamformer(
        sample_rate,
        block_size=round(PAPER_HOP * sample_rate),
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
    if not 1.5 <= seconds / beamformer.hop <= 32:
        raise ValueError(
            f"`{name}` must span 2 to 32 blocks of {beamformer.hop:g} s, but got {seconds} s."
        )
    return round(seconds / beamformer.hop)
