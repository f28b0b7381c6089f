"""Noise reduction from samples to samples."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxhear.core.filter import Cascade
from jaxhear.core.module import FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank
from jaxhear.dsp.spectral import SpectralProcessor, apply_spectral_gains
from jaxhear.models.logpower.suppressor import MAX_ATTENUATION, NoiseSuppressor, SuppressorState


class DenoiserState(NamedTuple):
    bank: BankState
    suppressor: SuppressorState


class Denoised(NamedTuple):
    """A block of output, with the gains that made it."""

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class Denoiser(SpectralProcessor, Cascade):
    """A causal one-microphone speech denoiser: a filter bank and a `NoiseSuppressor`.

    The delay is 32 ms, or 8 ms with `low_latency`, counting the wait for a block. No frequency is
    turned down by more than `max_attenuation` dB.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=32000)
    >>> bool(jaxhear.process(Denoiser(16000), noise)[16000:].std() < 0.2)
    True
    """

    suppressor: NoiseSuppressor

    def __init__(
        self,
        sample_rate: int,
        low_latency: bool = False,
        *,
        max_attenuation: FloatLike = MAX_ATTENUATION,
    ) -> None:
        timing = {} if low_latency else {"hop": 0.016, "delay": 0.032}
        bank = FilterBank(sample_rate, **timing)
        self.suppressor = NoiseSuppressor(bank, max_attenuation=max_attenuation)

    @property
    def bank(self) -> FilterBank:
        return self.suppressor.bank

    def init(self) -> DenoiserState:
        return DenoiserState(self.bank.init(), self.suppressor.init())

    def cascade(
        self, state: DenoiserState, blocks: Float[Array, "time block"]
    ) -> tuple[DenoiserState, Denoised]:
        (bank, suppressor), audio, (suppression,) = apply_spectral_gains(
            self.bank, [self.suppressor], state, blocks
        )
        output = Denoised(audio, suppression.gain, suppression.free_energy)
        return DenoiserState(bank, suppressor), output
