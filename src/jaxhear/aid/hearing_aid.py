"""The five models as one device."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.aid.evidence import summed_energy, unidentified_stages
from jaxhear.aid.state import Aided, AidState, Stages
from jaxhear.core.driver import advance, scan
from jaxhear.core.filter import Filter
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import FloatLike, as_float
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.dsp.offset import Offset, remove_offset
from jaxhear.dsp.spectral import SpectralProcessor, apply_spectral_gains
from jaxhear.models.feedback import (
    CancellerInput,
    CancellerTuning,
    FeedbackCanceller,
    SpectralShift,
)
from jaxhear.models.hlc import Audiogram, HearingLoss, prescribe
from jaxhear.models.loco import Beamformer
from jaxhear.models.loco.balance import remove_offsets
from jaxhear.models.loco.beamformer import BeamState
from jaxhear.models.logpower import NoiseSuppressor

__all__ = ["AidState", "Aided", "HearingAid", "Stages"]

Choice = Filter | bool | None
"""True for the default stage, False or None for none, or a stage of your own."""

_IN_THE_BANK = ("suppressor", "compensation", "shift")


class HearingAid(SpectralProcessor):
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
        if rule != "restoration" and compensation is not True:
            raise ValueError("`rule` chooses the default compensation: leave out `compensation`.")
        self.compensation = _choose(
            compensation, lambda: prescribe(bank, hearing, rule, **calibration)
        )
        self.shift = _choose(shift, lambda: SpectralShift(bank) if self.canceller else None)
        self.limiter = Limiter(**blocks, **calibration, level=as_float(limit))

    def __check_init__(self) -> None:
        if self.microphones not in (1, 2):
            raise ValueError(f"An aid has 1 or 2 microphones, not {self.microphones}.")
        if self.beamformer is not None and self.beamformer.channels != self.microphones:
            raise ValueError(f"The beamformer needs `microphones={self.beamformer.channels}`.")
        for name, stage in self.stages._asdict().items():
            if name in _IN_THE_BANK and isinstance(stage, Processor):
                raise ValueError(
                    f"The {name} works in the aid's filter bank, so it must take powers and give a "
                    f"`gain`, but {type(stage).__name__} takes audio."
                )
            for setting in ("sample_rate", "block_size", "bank"):
                ours = getattr(self, setting)
                if getattr(stage, setting, ours) != ours:
                    raise ValueError(f"The {name} must have the aid's {setting}, {ours}.")

    @property
    def stages(self) -> Stages:
        return Stages(*(getattr(self, name) for name in Stages._fields))

    @property
    def hearing(self) -> Audiogram | HearingLoss | None:
        """The audiogram or loss that is compensated, if the compensation has one."""
        return getattr(self.compensation, "hearing", None)

    @property
    def reference_level(self) -> Float[Array, ""]:
        return self.limiter.reference_level

    @property
    def channels(self) -> int:
        return self.microphones

    @property
    def latency(self) -> int:
        return self.bank.latency + sum(getattr(stage, "latency", 0) for stage in self.stages)

    @property
    def cheap_step(self) -> bool:
        return self.canceller is not None

    def init(self) -> AidState:
        states = Stages(*(None if stage is None else stage.init() for stage in self.stages))
        each = jax.tree.map(lambda x: jnp.stack([x] * self.microphones), states.canceller)
        # The aid removes the offsets itself, before any of its stages.
        bank, offsets = self.bank.init()._replace(offset=None), jnp.zeros((3, self.microphones))
        if isinstance(states.beamformer, BeamState):
            states = states._replace(beamformer=states.beamformer._replace(offsets=None))
        silence = jnp.zeros(self.block_size)
        return AidState(states._replace(canceller=each), bank, silence, Offset(*offsets))

    def step(self, state: AidState, block: Float[Array, "block ..."]) -> tuple[AidState, Aided]:
        microphones = block.reshape(1, self.block_size, self.microphones)
        state, (signals,) = self._without_offsets(state, microphones)
        cancelled = None
        if (canceller := self.canceller) is not None:
            states, cancelled = jax.vmap(
                lambda own, microphone: advance(
                    canceller, own, CancellerInput(microphone, state.loudspeaker)
                )
            )(state.stages.canceller, signals.T)
            state = state._replace(stages=state.stages._replace(canceller=states))
            signals = jnp.where(jnp.isfinite(signals), cancelled.audio.T, jnp.nan)
        state, outputs = self._forward(state, signals[None])
        outputs = outputs._replace(canceller=jax.tree.map(lambda x: x[None], cancelled))
        return state, jax.tree.map(lambda x: x[0], _aided(outputs))

    def fast_scan(self, state: AidState, blocks: Float[Array, "time block ..."]) -> Any:
        """Without a canceller nothing feeds back, so each stage can take all the blocks at once."""
        if self.canceller is not None:
            return NotImplemented
        microphones = blocks.reshape(len(blocks), self.block_size, self.microphones)
        state, outputs = self._forward(*self._without_offsets(state, microphones))
        return state, _aided(outputs)

    def unidentified(self) -> Needs:
        return unidentified_stages(self)

    def _without_offsets(
        self, state: AidState, microphones: Float[Array, "time block microphones"]
    ) -> tuple[AidState, Float[Array, "time block microphones"]]:
        """Each microphone's offset goes first, before a canceller or a beam can make it a click."""
        signals, observed = split_missing(microphones)
        each = jax.vmap(remove_offset, in_axes=(0, 2, None), out_axes=(0, 2))
        remove = remove_offsets if self.microphones == 2 else each
        offsets, signals = remove(state.offsets, signals, self.sample_rate)
        return state._replace(offsets=offsets), jnp.where(observed, signals, jnp.nan)

    def _forward(
        self, state: AidState, signals: Float[Array, "time block microphones"]
    ) -> tuple[AidState, Stages]:
        """The path from the microphones, less their feedback, to the loudspeaker."""
        states, audio, beam = state.stages, signals[..., 0], None
        if self.beamformer is not None:
            steering, beam = scan(self.beamformer, states.beamformer, signals)
            states = states._replace(beamformer=steering)
            audio = jnp.where(jnp.isfinite(signals).all(axis=2), beam.audio, jnp.nan)
        (bank, *spectral), audio, gains = apply_spectral_gains(
            self.bank,
            [getattr(self, name) for name in _IN_THE_BANK],
            [state.bank, *(getattr(states, name) for name in _IN_THE_BANK)],
            audio,
        )
        limiter, limited = scan(self.limiter, states.limiter, audio)
        states = states._replace(**dict(zip(_IN_THE_BANK, spectral, strict=True)), limiter=limiter)
        state = state._replace(stages=states, bank=bank, loudspeaker=limited.audio[-1])
        return state, Stages._make([None, beam, *gains, limited])


def _aided(outputs: Stages) -> Aided:
    return Aided(outputs.limiter.audio, outputs, summed_energy(outputs))


def _choose(choice: Choice, default: Callable[[], Any]) -> Any:
    return default() if choice is True else None if choice is False else choice
