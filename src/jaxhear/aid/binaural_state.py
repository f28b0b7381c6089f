"""What a binaural aid remembers, and what it gives."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxhear.dsp.filterbank import BankState
from jaxhear.dsp.offset import Offset

__all__ = ["BinauralOutput", "BinauralStages", "BinauralState"]


class BinauralStages(NamedTuple):
    """Something for each stage, in the order of the signal. It is None for one that is left out.

    Attributes:
        canceller: In a state or an output, with an axis for the microphones.
        scene, suppressor, shift: One for both ears.
        compensation: `Ears`, except in a state.
        limiter: In a state or an output, with an axis for the ears.
    """

    canceller: Any
    scene: Any
    suppressor: Any
    compensation: Any
    shift: Any
    limiter: Any


class BinauralState(NamedTuple):
    """What a binaural aid carries from block to block.

    Attributes:
        stages: Their states.
        analysis, synthesis: The filter bank's, for each microphone and for each ear.
        loudspeakers: The last block of output, which is being played.
        offsets: What is known of each microphone's constant offset.
    """

    stages: BinauralStages
    analysis: BankState
    synthesis: BankState
    loudspeakers: Float[Array, "*batch 2 block"]
    offsets: Offset


class BinauralOutput(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples for the left and the right loudspeaker.
        stages: Each stage's own output.
        free_energy: The sum of the stages' own.
    """

    audio: Float[Array, "*time block 2"]
    stages: BinauralStages
    free_energy: Float[Array, "*time"]
