"""Noise reduction from samples to samples."""

from typing import ClassVar, NamedTuple

from jaxtyping import Array, Float

from jaxhear.core.filter import Cascade
from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.inputs import AudioLike
from jaxhear.core.module import OUTPUT_LOSS, FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank, SpectralProcessor, apply_spectral_gains
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.models.logpower.network import BandNetwork
from jaxhear.models.logpower.refinement import Refined, RefinementState
from jaxhear.models.logpower.suppressor import MAX_ATTENUATION, NoiseSuppressor, SuppressorState

__all__ = ["Denoised", "Denoiser", "DenoiserState"]


class DenoiserState(NamedTuple):
    """What a denoiser carries from block to block.

    Attributes:
        bank, suppressor: Their states.
        refinement: That of the network and the learned noise, if there is a network.
    """

    bank: BankState
    suppressor: SuppressorState
    refinement: RefinementState | None = None


class Denoised(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples.
        gain: Of the amplitude in each bin.
        free_energy: -ln p(the frame's spectrum | earlier frames), scaled by the overlap.
    """

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class Denoiser(SpectralProcessor, Cascade):
    """A causal one-microphone speech denoiser.

    A `NoiseSuppressor` infers ln(speech / noise) in each bin of a filter bank, and a small
    recurrent network corrects it. Given a learned `noise`, the network also sees its posterior.

    The free energy scores each frame's spectrum under the power that the frame before predicted:
    the noise, a learned one included, plus the speech that was estimated. Frames overlap, so it is
    a composite likelihood. The network and the suppressor's weights are supervised: they were
    trained against clean speech, and `fit` needs a loss on the output to move them.

    Args:
        sample_rate: In Hz.
        low_latency: For a delay of 8 ms in place of 32, counting the wait for a block. This is the
            suppressor alone.
        max_attenuation: The most dB by which any frequency is turned down.
        noise: Some seconds of the noise alone at this sample rate, or a source learned from them.
        network: With False, the suppressor alone, which is quicker and removes less.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=32000)
    >>> bool(jaxhear.process(Denoiser(16000), noise)[16000:].std() < 0.2)
    True
    """

    ADDED_FIELDS: ClassVar = {"network": None, "noise": None}

    suppressor: NoiseSuppressor
    network: BandNetwork | None
    noise: HiddenMarkovSource | None

    def __init__(
        self,
        sample_rate: int,
        low_latency: bool = False,
        *,
        max_attenuation: FloatLike = MAX_ATTENUATION,
        noise: HiddenMarkovSource | AudioLike | None = None,
        network: bool = True,
    ) -> None:
        timing = {} if low_latency else {"hop": 0.016, "delay": 0.032}
        bank = FilterBank(sample_rate, **timing)
        self.suppressor = NoiseSuppressor(bank, max_attenuation=max_attenuation)
        self.network = BandNetwork.fitted() if network and not low_latency else None
        if isinstance(noise, HiddenMarkovSource):
            self.noise = noise.for_bank(bank)
        else:
            self.noise = None if noise is None else HiddenMarkovSource.from_audio(noise, bank)

    def __check_init__(self) -> None:
        if not isinstance(self.network, BandNetwork | None):
            raise ValueError(f"`network` cannot be a {type(self.network).__name__}.")
        if self.noise is None:
            return
        if self.network is None:
            raise ValueError("`noise` needs the network: not `low_latency` or `network=False`.")
        if not isinstance(self.noise, HiddenMarkovSource) or self.noise.bank != self.bank:
            raise ValueError("`noise` must be a HiddenMarkovSource in the denoiser's bank.")

    @property
    def bank(self) -> FilterBank:
        return self.suppressor.bank

    def init(self) -> DenoiserState:
        suppressor, refinement = Refined(self.suppressor, self.network, self.noise).init()
        return DenoiserState(self.bank.init(), suppressor, refinement)

    def unidentified(self) -> Needs:
        alone = "the `frame_powers` of that noise alone, and a `fit` of the source itself"
        return of_stage(self, "suppressor") | {"network": OUTPUT_LOSS, "noise": alone}

    def cascade(
        self, state: DenoiserState, blocks: Float[Array, "time block"]
    ) -> tuple[DenoiserState, Denoised]:
        stage = Refined(self.suppressor, self.network, self.noise)
        (bank, (suppressor, refinement)), audio, (suppression,) = apply_spectral_gains(
            self.bank, [stage], (state.bank, (state.suppressor, state.refinement)), blocks
        )
        state = DenoiserState(bank, suppressor, refinement)
        return state, Denoised(audio, suppression.gain, suppression.free_energy)
