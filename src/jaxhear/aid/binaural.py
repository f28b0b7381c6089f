"""A pair of hearing aids that work as one device."""

from typing import Any, NamedTuple

import equinox as eqx

from jaxhear.aid.chain import Aid
from jaxhear.aid.hearing_aid import Choice, HearingAid
from jaxhear.core.filter import Filter
from jaxhear.core.inputs import checked_count
from jaxhear.core.module import FloatLike
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.models.hlc import Audiogram, Ears, HearingLoss
from jaxhear.models.logpower import NoiseSuppressor
from jaxhear.models.scene import SceneModel
from jaxhear.models.scene.model import MAX_MICROPHONES

__all__ = ["BinauralAid"]

ATTENUATION_AFTER_SCENE = 15.0
"""The `max_attenuation` in dB of the default suppressor, where a scene model comes before it."""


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


class BinauralAid(Aid):
    """Hearing aids for both ears that share their microphones, with 8 ms of delay.

    The input has the left ear's microphones, front first, and then the right ear's. The output has
    the left ear and the right. Noise reduction, compression and limiting are linked, which keeps
    the level difference between the ears.

    Each stage is True for the default, False for none, or your own `Filter`. The free energy is
    the sum of the stages' own, at every microphone and ear, and each is in the output's `stages`.
    A plain `fit` moves only the default canceller's `drift`.

    Args:
        hearing: `Ears`, or one audiogram or loss for both. An ear that is None is not aided: it
            gets its front microphone, through the limiter alone.
        sample_rate: In Hz.
        rule: For the default compensation, as in a `Compensator`.
        microphones: From 1 to 3 at the left ear and at the right, or one number for both.
        canceller: As in a `HearingAid`. Each microphone runs a copy, for its own ear's loudspeaker.
        scene: Takes the spectra of `FilterBank(sample_rate)` in the shape (microphones, bins), and
            gives the `spectra` of the talker ahead, (2, bins). Without one, each ear uses its
            front microphone.
        suppressor, shift: As in a `HearingAid`. Each gives one gain for both ears.
        compensation: As in a `HearingAid`, or `Ears` with a stage for each. Both see the power at
            the louder ear.
        limit: The level in dB SPL that no output sample passes.
        reference_level: The level in dB SPL of an RMS of 1, in and out.
        **settings: For the default compensation, such as `release`, as in a `Compensator`.

    >>> import jaxhear, numpy as np
    >>> ears = jaxhear.Ears(*map(jaxhear.Audiogram.standard, ("N3", "S2")))
    >>> aid = jaxhear.BinauralAid(ears, 16000, microphones=(3, 2))
    >>> aid.sample_shape, aid.output_shape
    ((5,), (2,))
    """

    canceller: Filter | None
    scene: Filter | None
    suppressor: Filter | None
    compensation: Ears | None
    shift: Filter | None
    limiter: Limiter
    bank: FilterBank
    microphones: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self,
        hearing: Ears | Audiogram | HearingLoss | None,
        sample_rate: int,
        *,
        rule: str = "restoration",
        microphones: Any = (3, 3),
        canceller: Choice = True,
        scene: Choice = True,
        suppressor: Choice = True,
        compensation: Choice | Ears = True,
        shift: Choice = True,
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
        **settings: Any,
    ) -> None:
        self.microphones, self.bank = _counts(microphones), FilterBank(sample_rate)
        self.scene = SceneModel(self.bank, self.microphones) if scene is True else scene or None
        if suppressor is True and self.scene is not None:
            suppressor = NoiseSuppressor(self.bank, max_attenuation=ATTENUATION_AFTER_SCENE)
        shared: dict[str, Any] = {"canceller": canceller, "suppressor": suppressor, "shift": shift}
        shared |= {"rule": rule, "limit": limit, "reference_level": reference_level}
        left, right = (
            None
            if ear is None and hearing is not None and own is not False
            else HearingAid(ear, sample_rate, compensation=own, **shared, **settings)
            for ear, own in zip(_both(hearing), _both(compensation), strict=True)
        )
        if (aid := left or right) is None:
            raise ValueError("Neither ear has an audiogram.")
        self.canceller, self.suppressor = aid.canceller, aid.suppressor
        self.shift, self.limiter = aid.shift, aid.limiter
        stages = Ears(left and left.compensation, right and right.compensation)
        self.compensation = stages if stages.measured() else None

    def __check_init__(self) -> None:
        if self.microphones != _counts(self.microphones):
            raise ValueError(f"`microphones` must be a pair, not {self.microphones}.")

    @property
    def stages(self) -> BinauralStages:
        return BinauralStages(*(getattr(self, name) for name in BinauralStages._fields))

    @property
    def hearing(self) -> Ears:
        """Each ear's audiogram or loss, where its compensation has one."""
        return Ears(*(getattr(stage, "hearing", None) for stage in _both(self.compensation)))

    @property
    def channels(self) -> int:
        return sum(self.microphones)

    @property
    def output_channels(self) -> int:
        return 2

    @property
    def nearest_outputs(self) -> tuple[int, ...]:
        return (0,) * self.microphones[0] + (1,) * self.microphones[1]


def _counts(microphones: Any) -> tuple[int, int]:
    pair = microphones if isinstance(microphones, tuple | list) else (microphones,) * 2
    if len(pair) != 2:
        raise ValueError(f"`microphones` is one number, or one for each ear, not {microphones}.")
    left, right = (checked_count("microphones", count, MAX_MICROPHONES) for count in pair)
    return left, right


def _both(either: Any) -> tuple[Any, Any]:
    return (either.left, either.right) if isinstance(either, Ears) else (either, either)
