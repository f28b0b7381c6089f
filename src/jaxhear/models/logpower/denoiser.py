"""Noise reduction from samples to samples."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxhear.core.filter import Cascade
from jaxhear.core.module import FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank
from jaxhear.dsp.spectral import SpectralProcessor, apply_spectral_gains
from jaxhear.models.logpower.density import initial_forecast, input_surprise, unidentified_by_input
from jaxhear.models.logpower.suppressor import MAX_ATTENUATION, NoiseSuppressor, SuppressorState

__all__ = ["Denoised", "Denoiser", "DenoiserState"]


class DenoiserState(NamedTuple):
    """What a denoiser carries from block to block.

    Attributes:
        bank, suppressor: Their states.
        forecast: What the free energy expects of the next block.
    """

    bank: BankState
    suppressor: SuppressorState
    forecast: Any


class Denoised(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples.
        gain: Of the amplitude in each bin.
        free_energy: -ln p(input block | the past).
    """

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class Denoiser(SpectralProcessor, Cascade):
    """A causal one-microphone speech denoiser: a filter bank and a `NoiseSuppressor`.

    Its free energy is -ln p(input). Each coefficient of a block's cosine transform is either the
    noise that the suppressor has tracked so far, or more of what the block before held:

        x ~ 0.37 N(0, 0.9 noise) + 0.63 t₂(0, 0.5 recent + 0.12 noise)

    This tells `suppressor.noise.offset`, which sets how high the estimate of the noise settles.

    Args:
        sample_rate: In Hz.
        low_latency: For a delay of 8 ms in place of 32, counting the wait for a block.
        max_attenuation: The most dB by which any frequency is turned down.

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
        forecast = initial_forecast(self.suppressor, self.bank)
        return DenoiserState(self.bank.init(), self.suppressor.init(), forecast)

    def unidentified(self) -> dict[str, str]:
        return unidentified_by_input(self.suppressor)

    def cascade(
        self, state: DenoiserState, blocks: Float[Array, "time block"]
    ) -> tuple[DenoiserState, Denoised]:
        (bank, suppressor), audio, (suppression,) = apply_spectral_gains(
            self.bank, [self.suppressor], state[:2], blocks
        )
        forecast, energy = input_surprise(state.forecast, blocks, suppression, self.bank)
        return DenoiserState(bank, suppressor, forecast), Denoised(audio, suppression.gain, energy)
