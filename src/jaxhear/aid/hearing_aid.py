"""The five models as one device, for one ear or as a pair."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from jaxhear.aid.chain import Aid
from jaxhear.aid.programme import Programme
from jaxhear.core.filter import Filter
from jaxhear.core.inputs import checked_count
from jaxhear.core.module import FloatLike, as_float
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.models.feedback import CancellerTuning, FeedbackCanceller, SpectralShift
from jaxhear.models.hlc import Audiogram, Ears, HearingLoss, prescribe
from jaxhear.models.loco import Beamformer
from jaxhear.models.logpower import NoiseSuppressor, RefinedSuppressor
from jaxhear.models.scene import SceneModel
from jaxhear.models.scene.model import MAX_MICROPHONES

Choice = Filter | bool | None
"""True for the default stage, False or None for none, or a stage of your own."""

ProgrammeChoice = Programme | str | bool | None
"""As a `Choice`, or "auto" to infer the kind of scene, or the name of a kind to fix it."""

ATTENUATION_AFTER_SCENE = 15.0
"""The `max_attenuation` in dB of the default suppressor, where a scene model comes before it."""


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


class HearingAid(Aid):
    """Feedback cancellation, beamforming, noise reduction, compensation and a limiter, in 10 ms.

    Each stage is True for the default, False for none, or your own `Filter`. The free energy is
    the sum of the stages' own, each of what that stage hears, and each is in the output's
    `stages`. A plain `fit` moves only the default canceller's `drift`, and never the audiogram.

    Args:
        hearing, rule: For the default compensation, as in a `Compensator`.
        sample_rate: In Hz.
        microphones: 1 or 2.
        canceller: Takes a `CancellerInput` and gives `audio`. Each microphone runs a copy. It
            expects each block of output to be played during the next, as in a `FeedbackLoop`.
        beamformer: A `Processor` of two channels. Without one, the front microphone is used.
        suppressor, compensation, shift: Each takes the power in the bins of
            `FilterBank(sample_rate)` and gives their `gain`, which may be complex. By default the
            shift is there only with a canceller, which it helps.
        programme: Sets how deeply the beamformer and the suppressor act. "auto" infers the kind of
            scene, one of `Programme.KINDS` fixes it, and with False they always act in full. The
            default is "auto", or False if either stage is your own.
        limit: The level in dB SPL that no output sample passes.
        reference_level: The level in dB SPL of an RMS of 1, in and out.
        **settings: For the default compensation, such as `release`, as in a `Compensator`.

    >>> import jaxhear, numpy as np
    >>> aid = jaxhear.HearingAid(jaxhear.Audiogram.standard("N3"), 16000, canceller=False)
    >>> jaxhear.process(aid, np.zeros(1000)).shape
    (1000,)
    """

    canceller: Filter | None
    beamformer: Processor | None
    suppressor: Filter | None
    compensation: Filter | None
    shift: Filter | None
    limiter: Limiter
    programme: Programme | None
    bank: FilterBank
    microphones: int = eqx.field(static=True)

    def __init__(
        self,
        hearing: Audiogram | HearingLoss | None,
        sample_rate: int,
        *,
        rule: str = "restoration",
        microphones: int = 1,
        canceller: Choice = True,
        beamformer: Choice = True,
        suppressor: Choice = True,
        compensation: Choice = True,
        shift: Choice = True,
        programme: ProgrammeChoice = True,
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
        **settings: Any,
    ) -> None:
        self.bank = bank = FilterBank(sample_rate)
        self.microphones = microphones
        blocks: dict[str, Any] = {"sample_rate": sample_rate, "block_size": bank.block_size}
        calibration: dict[str, Any] = {"reference_level": reference_level}
        # Without the shift, a canceller that infers its prior's level takes music for feedback.
        tuning: dict[str, Any] = {} if shift else {"prior_margin": 0.0}
        self.canceller = _choose(
            canceller, lambda: FeedbackCanceller(**blocks, tuning=CancellerTuning(**tuning))
        )
        self.beamformer = _choose(
            beamformer, lambda: Beamformer(**blocks) if microphones == 2 else None
        )
        self.suppressor = _choose(suppressor, lambda: RefinedSuppressor(bank))
        if compensation is not True and (named := ["rule"] * (rule != "restoration") + [*settings]):
            raise ValueError(
                f"`{named[0]}` chooses the default compensation: leave out `compensation`."
            )
        self.compensation = _choose(
            compensation, lambda: prescribe(bank, hearing, rule, **calibration, **settings)
        )
        self.shift = _choose(shift, lambda: SpectralShift(bank) if self.canceller else None)
        self.limiter = Limiter(**blocks, **calibration, level=as_float(limit))
        steered = (beamformer, self.beamformer), (suppressor, self.suppressor)
        self.programme = _programme(programme, bank, steered)

    def __check_init__(self) -> None:
        if self.microphones not in (1, 2):
            raise ValueError(f"An aid has 1 or 2 microphones, not {self.microphones}.")
        if self.beamformer is not None and self.beamformer.channels != self.microphones:
            raise ValueError(f"The beamformer needs `microphones={self.beamformer.channels}`.")

    @property
    def stages(self) -> Stages:
        return Stages(*(getattr(self, name) for name in Stages._fields))

    @property
    def hearing(self) -> Audiogram | HearingLoss | None:
        """The audiogram or loss that is compensated, if the compensation has one."""
        return getattr(self.compensation, "hearing", None)

    @property
    def channels(self) -> int:
        return self.microphones

    @property
    def latency(self) -> int:
        return self.bank.latency + sum(getattr(stage, "latency", 0) for stage in self.stages)


def _choose(choice: Choice, default: Callable[[], Any]) -> Any:
    return default() if choice is True else None if choice is False else choice


def _programme(
    choice: ProgrammeChoice, bank: FilterBank, steered: tuple[tuple[Choice, Any], ...]
) -> Programme | None:
    """`steered` has the choice of each stage that it would act on, and that stage."""
    if choice is True:
        are_defaults = [chosen is True for chosen, stage in steered if stage is not None]
        choice = "auto" if are_defaults and all(are_defaults) else None
    if isinstance(choice, str):
        return Programme(bank, choice)
    if choice and not isinstance(choice, Programme):
        raise ValueError(f"`programme` takes a name, a `Programme` or False, not {choice!r}.")
    return choice or None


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
        programme: As in a `HearingAid`, for the scene stage and the suppressor.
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
    programme: Programme | None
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
        programme: ProgrammeChoice = True,
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
        **settings: Any,
    ) -> None:
        self.microphones, self.bank = _counts(microphones), FilterBank(sample_rate)
        self.scene = SceneModel(self.bank, self.microphones) if scene is True else scene or None
        steered = (scene, self.scene), (suppressor, suppressor or None)
        self.programme = _programme(programme, self.bank, steered)
        if suppressor is True and self.scene is not None:
            suppressor = NoiseSuppressor(self.bank, max_attenuation=ATTENUATION_AFTER_SCENE)
        shared: dict[str, Any] = {"canceller": canceller, "suppressor": suppressor, "shift": shift}
        shared |= {"rule": rule, "limit": limit, "reference_level": reference_level}
        shared |= {"programme": False}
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
