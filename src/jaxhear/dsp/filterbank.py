"""A weighted overlap-add filter bank whose delay can be shorter than its frame.

A `SpectralProcessor` works by setting a gain in each of its bins.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Inexact

from jaxhear.core.driver import scan
from jaxhear.core.filter import Filter
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import Module
from jaxhear.core.processor import Processor
from jaxhear.dsp.framing import add_frames, frame_spectra, hann, with_history
from jaxhear.dsp.offset import Offset, remove_offset


class BankState(NamedTuple):
    """The input that later frames still need, and the output that they will still add to.

    Attributes:
        history: The latest samples of input.
        overlap: The unfinished samples of output.
        offset: What is known of the input's offset, or None to leave an offset in.
    """

    history: Float[Array, " past"]
    overlap: Float[Array, " latency"]
    offset: Offset | None = None


class FilterBank(Module):
    """Short-time Fourier analysis and resynthesis that returns its input, delayed.

    Spectra are scaled so that white noise of variance v has a mean power of v in every bin.
    A constant (DC) offset is removed first: it would leak through the window into every bin,
    where unequal gains would turn it into a buzz at the frame rate. The defaults are the aid's.

    Args:
        sample_rate: In Hz.
        frame: The seconds that are analysed.
        hop: The seconds between frames.
        delay: The last seconds of each frame, which are resynthesised. It counts the wait for a
            block to fill. Where it is shorter than `frame` the windows are asymmetric, which keeps
            the frequency resolution of the long frame.
    """

    sample_rate: int = eqx.field(static=True)
    frame_size: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    synthesis_size: int = eqx.field(static=True)

    def __init__(
        self, sample_rate: int, *, frame: float = 0.032, hop: float = 0.004, delay: float = 0.008
    ) -> None:
        if not 0 < 2 * hop <= delay <= frame or hop * sample_rate < 1:
            raise ValueError(
                "A filter bank needs one sample <= hop <= delay / 2 <= frame / 2, but got "
                f"hop={hop}, delay={delay} and frame={frame} seconds at {sample_rate} Hz."
            )
        self.sample_rate = sample_rate
        self.block_size = int(hop * sample_rate + 1e-6)
        self.synthesis_size = int(delay / hop + 1e-6) * self.block_size
        self.frame_size = max(round(frame / hop * self.block_size), self.synthesis_size)

    @property
    def latency(self) -> int:
        """The samples by which the output lags the input."""
        return self.synthesis_size - self.block_size

    @property
    def hop(self) -> float:
        """The seconds between frames."""
        return self.block_size / self.sample_rate

    @property
    def fft_size(self) -> int:
        """The frame size, rounded up to an even one that transforms quickly."""
        return 2 * scipy.fft.next_fast_len(-(-self.frame_size // 2), real=True)

    @property
    def frequencies(self) -> Float[np.ndarray, " bins"]:
        """The centre of each bin in Hz."""
        return np.fft.rfftfreq(self.fft_size, 1 / self.sample_rate)

    def init(self) -> BankState:
        """Silence."""
        history, overlap = jnp.zeros(self.frame_size - self.block_size), jnp.zeros(self.latency)
        return BankState(history, overlap, Offset(jnp.zeros(()), jnp.zeros(()), jnp.zeros(())))

    def analyse(
        self, state: BankState, blocks: Float[Array, "blocks size"]
    ) -> tuple[BankState, Complex[Array, "blocks bins"]]:
        """The spectrum of the frame that ends with each block. For one, pass `block[None]`."""
        offset = state.offset
        if offset is not None:
            offset, blocks = remove_offset(offset, blocks, self.sample_rate)
        history, frames = with_history(state.history, blocks)
        spectra = frame_spectra(frames, self._windows()[0], self.fft_size)
        return state._replace(history=history, offset=offset), spectra

    def synthesise(
        self, state: BankState, spectra: Complex[Array, "blocks bins"]
    ) -> tuple[BankState, Float[Array, "blocks size"]]:
        """The block of output that each spectrum completes."""
        frames = jnp.fft.irfft(spectra, self.fft_size)
        frames = frames[:, self.frame_size - self.synthesis_size : self.frame_size]
        overlap, blocks = add_frames(state.overlap, frames, self._windows()[1])
        return state._replace(overlap=overlap), blocks

    def _windows(self) -> tuple[Float[np.ndarray, " frame"], Float[np.ndarray, " synthesis"]]:
        """Analysis and synthesis windows whose product is a Hann window that overlaps to one."""
        falling = self.synthesis_size // 2
        rising = self.frame_size - falling
        phase = np.append(
            (np.arange(rising) + 0.5) / rising, 1 + (np.arange(falling) + 0.5) / falling
        )
        analysis = np.sin(np.pi / 2 * phase)
        analysis /= np.linalg.norm(analysis)
        product = hann(self.synthesis_size) * 2 * self.block_size / self.synthesis_size
        return analysis, product / analysis[-self.synthesis_size :]


def apply_gain(
    spectrum: Complex[Array, "*shape"], gain: Inexact[Array, "*#shape"]
) -> Complex[Array, "*shape"]:
    """A complex spectrum times a real or complex gain."""
    return spectrum * gain.astype(spectrum.dtype)


def power(spectrum: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The squared magnitude, whose gradient is finite at zero."""
    return spectrum.real**2 + spectrum.imag**2


class SpectralProcessor(Processor):
    """A `Processor` that keeps the time of its `bank`."""

    if TYPE_CHECKING:

        @property
        def bank(self) -> FilterBank: ...
    else:
        bank: eqx.AbstractVar[FilterBank]

    @property
    def sample_rate(self) -> int:
        return self.bank.sample_rate

    @property
    def block_size(self) -> int:
        return self.bank.block_size

    @property
    def latency(self) -> int:
        return self.bank.latency


def apply_spectral_gains(
    bank: FilterBank,
    stages: Sequence[Filter | None],
    state: Sequence[Any],
    blocks: Float[Array, "time block"],
) -> tuple[list[Any], Float[Array, "time block"], list[Any]]:
    """Let each stage in turn see the power in each frame, and apply the `gain` that it gives.

    Args:
        bank: Analyses the blocks, and resynthesises them.
        stages: None is a stage left out.
        state: The bank's, and then each stage's.
        blocks: One with a missing sample is a missing observation for the stages.

    Returns:
        The next state, the audio, and each stage's whole output.
    """
    blocks, observed = split_missing(blocks)
    bank_state, spectra = bank.analyse(state[0], blocks)
    states, outputs = [], []
    for stage, own in zip(stages, state[1:], strict=True):
        output = None
        if stage is not None:
            powers = jnp.where(observed.all(axis=1, keepdims=True), power(spectra), jnp.nan)
            own, output = scan(stage, own, powers)
            spectra = apply_gain(spectra, output.gain)
        states.append(own)
        outputs.append(output)
    bank_state, audio = bank.synthesise(bank_state, spectra)
    return [bank_state, *states], audio, outputs
