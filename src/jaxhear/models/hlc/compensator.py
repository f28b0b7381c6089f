"""Hearing-loss compensation from samples to samples."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxhear.core.driver import scan
from jaxhear.core.filter import Cascade
from jaxhear.core.identifiability import Needs
from jaxhear.core.module import FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank, SpectralProcessor, apply_spectral_gains
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.gain_filter import PREFERENCES
from jaxhear.models.hlc.losses import HearingLoss
from jaxhear.models.hlc.prescription import NALR, prescribe
from jaxhear.models.hlc.stage import Adjusted

__all__ = ["Compensator"]


class CompensatorState(NamedTuple):
    """What a compensator carries from block to block.

    Attributes:
        bank: The filter bank's buffers.
        compensation: The state of the stage that sets the gains.
        limiter: The limiter's gain.
    """

    bank: BankState
    compensation: Any
    limiter: Float[Array, ""]


class Compensated(NamedTuple):
    """A block of output, with the gains that made it.

    Attributes:
        audio: The samples.
        compensation: That stage's output.
        limiter_gain: The amplitude gain on which the limiter ends the block.
        free_energy: That stage's, which is -ln p(band levels | the earlier levels).
    """

    audio: Float[Array, "*time block"]
    compensation: Any
    limiter_gain: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class Compensator(SpectralProcessor, Cascade):
    """The multi-band system of Duijkers's Fig. 2: analysis, gains, resynthesis and a limiter.

    Its free energy is the gain filter's, of the band levels, and is zero for a prescription. A
    plain `fit` moves nothing: no sound can identify how a person hears.

    Args:
        hearing: One ear's `Audiogram`. Loudness restoration also takes a `HearingLoss`.
        sample_rate: In Hz.
        rule: "restoration", the paper's, or one of the prescriptions "nal-r", "nal-rp", "camfit",
            "camfit-linear", "fig6" and "optimised".
        limit: The level in dB SPL that no output sample passes.
        reference_level: The level in dB SPL of an RMS of 1, in and out. The output can exceed ±1.
        **settings: Such as `strength`, for the `LoudnessRestoration` or `Prescription`.

    Attributes:
        compensation: The stage that sets the gains. Any `Filter` will do that has a `bank`, takes
            the power in its bins and gives their `gain`.
        limiter: The last stage.

    >>> import jaxhear, numpy as np
    >>> compensator = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000)
    >>> tone = jaxhear.at_level(np.sin(np.arange(8000) * np.pi / 8), 50.0)
    >>> round(float(jaxhear.sound_level(jaxhear.process(compensator, tone))))
    72
    """

    compensation: Any
    limiter: Limiter

    def __init__(
        self,
        hearing: Audiogram | HearingLoss,
        sample_rate: int,
        *,
        rule: str = "restoration",
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
        **settings: Any,
    ) -> None:
        bank, settings["reference_level"] = FilterBank(sample_rate), reference_level
        self.compensation = prescribe(bank, hearing, rule, **settings)
        calibrated: dict[str, Any] = {"level": limit, "reference_level": reference_level}
        self.limiter = Limiter(sample_rate, bank.block_size, **calibrated)

    @classmethod
    def nal_r(cls, audiogram: Audiogram, sample_rate: int, **limiter: Any) -> "Compensator":
        """NAL-R as pyclarity has it, on six frequencies. `rule="nal-r"` is the whole formula."""
        system = cls(audiogram, sample_rate, **limiter)
        return eqx.tree_at(lambda s: s.compensation, system, NALR(system.bank, audiogram))

    def adjusted(
        self, level: FloatLike = 0.0, tilt: FloatLike = 0.0, compression: FloatLike = 0.0
    ) -> "Compensator":
        """This compensator with a listener's taste on top of its rule.

        Args:
            level: Added gain in dB.
            tilt: Added gain in dB for each octave above 1 kHz.
            compression: Gain taken away, in dB for each dB of input above speech at 65 dB SPL.

        Returns:
            A compensator whose `compensation` is `Adjusted`.
        """
        taste: dict[str, Any] = {"level": level, "tilt": tilt, "compression": compression}
        return eqx.tree_at(lambda s: s.compensation, self, Adjusted(self.compensation, **taste))

    def at_rate(self, sample_rate: int) -> "Compensator":
        """The same compensation for audio at another rate."""
        bank = FilterBank(sample_rate)

        def is_bank(node: Any) -> bool:
            return isinstance(node, FilterBank)

        stages = (
            jax.tree.map(lambda x: bank if is_bank(x) else x, self.compensation, is_leaf=is_bank),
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
        stages = self.bank, self.compensation, self.limiter
        return CompensatorState._make(stage.init() for stage in stages)

    def unidentified(self) -> Needs:
        return {"compensation": PREFERENCES}

    def cascade(
        self, state: CompensatorState, blocks: Float[Array, "time block"]
    ) -> tuple[CompensatorState, Compensated]:
        (bank, compensation), blocks, (gains,) = apply_spectral_gains(
            self.bank, [self.compensation], state[:2], blocks
        )
        limiter, limited = scan(self.limiter, state.limiter, blocks)
        output = Compensated(limited.audio, gains, limited.gain, gains.free_energy)
        return CompensatorState(bank, compensation, limiter), output
