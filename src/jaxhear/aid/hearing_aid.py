"""The five models as one device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from jaxhear.aid.chain import Aid
from jaxhear.core.filter import Filter
from jaxhear.core.module import FloatLike, as_float
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.models.feedback import (
    CancellerTuning,
    FeedbackCanceller,
    SpectralShift,
)
from jaxhear.models.hlc import Audiogram, HearingLoss, prescribe
from jaxhear.models.loco import Beamformer
from jaxhear.models.logpower import NoiseSuppressor

__all__ = ["HearingAid", "Stages"]

Choice = Filter | bool | None
"""True for the default stage, False or None for none, or a stage of your own."""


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
        self.suppressor = _choose(suppressor, lambda: NoiseSuppressor(bank))
        if compensation is not True and (named := ["rule"] * (rule != "restoration") + [*settings]):
            raise ValueError(
                f"`{named[0]}` chooses the default compensation: leave out `compensation`."
            )
        self.compensation = _choose(
            compensation, lambda: prescribe(bank, hearing, rule, **calibration, **settings)
        )
        self.shift = _choose(shift, lambda: SpectralShift(bank) if self.canceller else None)
        self.limiter = Limiter(**blocks, **calibration, level=as_float(limit))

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
