"""Hearing-loss compensation from samples to samples."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxhear.core.filter import step_by_scan
from jaxhear.core.module import FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.dsp.spectral import SpectralProcessor, through_gains
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.losses import HearingLoss
from jaxhear.models.hlc.nal_r import NALR
from jaxhear.models.hlc.restoration import LoudnessRestoration


class CompensatorState(NamedTuple):
    bank: BankState
    compensation: Any
    limiter: Float[Array, ""]


class Compensated(NamedTuple):
    """A block of output, with the gains that made it."""

    audio: Float[Array, "*time block"]
    compensation: Any
    limiter_gain: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class Compensator(SpectralProcessor):
    """The multi-band system of Duijkers's Fig. 2: analysis, gains, resynthesis and a limiter.

    No output sample passes `limit` dB SPL. In and out, an RMS of 1 is `reference_level` dB SPL, so
    the output can exceed ±1. `settings`, such as `strength`, go to `LoudnessRestoration`.

    >>> import jaxhear, numpy as np
    >>> compensator = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000)
    >>> tone = jaxhear.at_level(np.sin(np.arange(8000) * np.pi / 8), 50.0)
    >>> round(float(jaxhear.sound_level(jaxhear.process(compensator, tone))))
    73
    """

    compensation: LoudnessRestoration | NALR
    limiter: Limiter

    def __init__(
        self,
        hearing: Audiogram | HearingLoss,
        sample_rate: int,
        *,
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
        **settings: Any,
    ) -> None:
        bank, settings["reference_level"] = FilterBank(sample_rate), reference_level
        self.compensation = LoudnessRestoration(bank, hearing, **settings)
        calibrated: dict[str, Any] = {"level": limit, "reference_level": reference_level}
        self.limiter = Limiter(sample_rate, bank.block_size, **calibrated)

    @classmethod
    def nal_r(cls, audiogram: Audiogram, sample_rate: int, **limiter: Any) -> "Compensator":
        """The linear baseline in the same system, with the same `limit` and `reference_level`."""
        system = cls(audiogram, sample_rate, **limiter)
        return eqx.tree_at(lambda s: s.compensation, system, NALR(system.bank, audiogram))

    def at_rate(self, sample_rate: int) -> "Compensator":
        """The same compensation for audio at another rate."""
        bank = FilterBank(sample_rate)
        stages = (
            dataclasses.replace(self.compensation, bank=bank),
            dataclasses.replace(self.limiter, sample_rate=sample_rate, block_size=bank.block_size),
        )
        return eqx.tree_at(lambda s: (s.compensation, s.limiter), self, stages)

    @property
    def hearing(self) -> Audiogram | HearingLoss:
        """The audiogram or loss that is compensated."""
        return self.compensation.hearing

    @property
    def reference_level(self) -> Float[Array, ""]:
        return self.limiter.reference_level

    @property
    def bank(self) -> FilterBank:
        return self.compensation.bank

    def init(self) -> CompensatorState:
        return CompensatorState(self.bank.init(), self.compensation.init(), self.limiter.init())

    def step(
        self, state: CompensatorState, block: Float[Array, " block"]
    ) -> tuple[CompensatorState, Compensated]:
        return step_by_scan(self, state, block)

    def scan(
        self, state: CompensatorState, blocks: Float[Array, "time block"]
    ) -> tuple[CompensatorState, Compensated]:
        (bank, compensation), blocks, (gains,) = through_gains(
            self.bank, [self.compensation], state[:2], blocks
        )
        limiter, limited = self.limiter.scan(state.limiter, blocks)
        output = Compensated(limited.audio, gains, limited.gain, gains.free_energy)
        return CompensatorState(bank, compensation, limiter), output
