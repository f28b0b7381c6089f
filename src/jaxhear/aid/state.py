"""What a `HearingAid` remembers, and what it gives."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxhear.dsp.filterbank import BankState
from jaxhear.dsp.offset import Offset

__all__ = ["AidState", "Aided", "Stages"]


class Stages(NamedTuple):
    """Something for each stage, in the order of the signal.

    Attributes:
        canceller: In a state or an output, with an axis for the microphones.
        beamformer, suppressor, compensation, shift, limiter: None for a stage that is left out.
    """

    canceller: Any
    beamformer: Any
    suppressor: Any
    compensation: Any
    shift: Any
    limiter: Any


class AidState(NamedTuple):
    """What an aid carries from block to block.

    Attributes:
        stages, bank: Their states.
        loudspeaker: The last block of output, which is being played.
        offsets: What is known of each microphone's constant offset.
    """

    stages: Stages
    bank: BankState
    loudspeaker: Float[Array, "*batch block"]
    offsets: Offset


class Aided(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples for the loudspeaker.
        stages: Each stage's own output.
        free_energy: The sum of the stages' own.
    """

    audio: Float[Array, "*time block"]
    stages: Stages
    free_energy: Float[Array, "*time"]
