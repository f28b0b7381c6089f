"""Speech enhancement by AR models that compete for each frame."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import NON_NEGATIVE
from jaxhear.core.driver import run
from jaxhear.core.filter import Cascade
from jaxhear.core.inputs import as_series, split_missing
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import BankState, power
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.levels import SILENCE
from jaxhear.models.tvar.bands import BandAverage
from jaxhear.models.tvar.estimator import SpeechEstimator
from jaxhear.models.tvar.frames import FrameSelection
from jaxhear.models.tvar.noise import noise_spectrum

_PRESETS = {"default": BandAverage, "paper": FrameSelection}
_BLOCK_SECONDS = 0.072
_NOISE_REACH_HZ = 125.0
_BLOCKS_PER_TILE = 8
"""The frames of this many blocks are worked on at once, which bounds the memory."""


class Enhancement(NamedTuple):
    """The speech, and for each block the noise, the models' posteriors and the free energy."""

    audio: Float[ArrayLike, "..."]
    noise_variance: Float[ArrayLike, "*blocks"]
    probabilities: Float[ArrayLike, "*blocks frames models"]
    free_energy: Float[ArrayLike, "*blocks"]


class _Lookahead(NamedTuple):
    """The samples that wait for the noise after them, and the spectra of the recent blocks."""

    waiting: Float[Array, " samples"]
    powers: Float[Array, "blocks bins"]


class _State(NamedTuple):
    lookahead: _Lookahead
    estimator: BankState


class TVAREnhancer(Processor, Cascade):
    """Removes steady noise from speech. It steps by about 72 ms, and runs its frames in batches.

    The `preset` "paper" is the five-model system of Podusenko, Kouw and de Vries (2021), for white
    noise. The default averages AR models by evidence in narrow bands, and takes any noise spectrum.

    Unless the `noise_variance` of white noise is given, the noise is inferred from the
    `noise_window` seconds around each block, which adds half of that time to the latency.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=8000)
    >>> bool(jaxhear.process(TVAREnhancer(8000), noise).std() < 0.2)
    True
    """

    estimator: SpeechEstimator
    noise_variance: Float[Array, "..."] = parameter(NON_NEGATIVE)
    noise_blocks: int = eqx.field(static=True)

    def __init__(
        self,
        sample_rate: int,
        *,
        preset: str = "default",
        noise_variance: FloatLike | None = None,
        noise_window: float = 3.0,
    ) -> None:
        if preset not in _PRESETS:
            raise ValueError(f"`preset` must be 'default' or 'paper', but got {preset!r}.")
        if not 1000 <= sample_rate <= 384_000:
            raise ValueError(f"`sample_rate` must be 1000 to 384000 Hz, but got {sample_rate}.")
        if not 0.2 <= noise_window <= 60:
            raise ValueError(f"`noise_window` must be 0.2 to 60 seconds, but got {noise_window}.")
        self.estimator = _PRESETS[preset](sample_rate)
        self.noise_variance = as_float(0.0 if noise_variance is None else noise_variance)
        if self.noise_variance.ndim:
            raise ValueError("`noise_variance` must be one number, or None to infer it.")
        blocks = round(noise_window * sample_rate / self.block_size)
        self.noise_blocks = blocks if noise_variance is None else 0

    @property
    def sample_rate(self) -> int:
        return self.estimator.bank.sample_rate

    @property
    def block_size(self) -> int:
        return round(_BLOCK_SECONDS / self.estimator.bank.hop) * self.estimator.bank.block_size

    @property
    def latency(self) -> int:
        return self.noise_blocks // 2 * self.block_size + self.estimator.latency

    def init(self) -> _State:
        waiting = jnp.zeros(self.noise_blocks // 2 * self.block_size)
        powers = jnp.zeros((self.noise_blocks, len(self.estimator.bank.frequencies)))
        overlap = jnp.zeros(self.estimator.latency)
        return _State(_Lookahead(waiting, powers), BankState(overlap, overlap))

    @property
    def checkpoint_steps(self) -> int:
        return _BLOCKS_PER_TILE

    def cascade(
        self, state: _State, blocks: Float[Array, "blocks size"]
    ) -> tuple[_State, Enhancement]:
        """Infer the noise block by block, and then the speech in all their frames at once."""
        lookahead, (due, noise) = jax.lax.scan(
            lambda lookahead, block: self._listen(lookahead, block), state.lookahead, blocks
        )
        noise = jnp.maximum(noise, SILENCE)
        hops = due.reshape(-1, self.estimator.bank.block_size)
        each_hop = jnp.repeat(noise, len(hops) // len(blocks), axis=0)
        following, (audio, probabilities, energies) = self.estimator(
            state.estimator, hops, each_hop
        )
        return _State(lookahead, following), Enhancement(
            audio.reshape(blocks.shape),
            noise.mean(1),
            probabilities.reshape(len(blocks), -1, probabilities.shape[1]),
            energies.reshape(len(blocks), -1).sum(1),
        )

    def _listen(self, state: _Lookahead, block: Float[Array, " size"]) -> tuple[_Lookahead, tuple]:
        """The block that is now due, and the spectrum of the noise around it."""
        if not self.noise_blocks:
            return state, (block, jnp.full(state.powers.shape[1], self.noise_variance))
        signal = jnp.concatenate([state.waiting, block])
        powers = shift_in(state.powers, self._block_power(signal)[None])
        noise = noise_spectrum(powers, round(_NOISE_REACH_HZ / self.estimator.bank.frequencies[1]))
        return _Lookahead(signal[len(block) :], powers), (signal[: len(block)], noise)

    def _block_power(self, signal: Float[Array, " samples"]) -> Float[Array, " bins"]:
        """The mean spectrum of the newest block, or zeros if a gap or digital silence is in it."""
        bank = self.estimator.bank
        recent, _ = split_missing(signal[-(self.block_size + bank.latency) :])
        hops = recent.reshape(-1, bank.block_size)
        state = bank.init()._replace(history=recent[: bank.latency])
        _, spectra = bank.analyse(state, hops[bank.latency // bank.block_size :])
        return jnp.where((hops != 0).any(1).all(), power(spectra).mean(0), 0)


def enhance(
    audio: ArrayLike | list,
    sample_rate: int,
    *,
    noise_variance: float | None = None,
    preset: str = "default",
) -> Enhancement:
    """A `TVAREnhancer`'s outputs for one channel, with the length and alignment of the input.

    It compiles once for all lengths, and its working memory is bounded. To differentiate the
    result, call `process` on a `TVAREnhancer` instead.
    """
    enhancer = TVAREnhancer(sample_rate, preset=preset, noise_variance=noise_variance)
    samples = np.asarray(audio)
    if samples.dtype.kind != "f":
        samples = np.asarray(as_series(samples))
    enhancer.check_audio(samples)
    tile, lag = _BLOCKS_PER_TILE * enhancer.block_size, enhancer.latency
    state, tiles = eqx.filter_jit(TVAREnhancer.init)(enhancer), []
    for start in range(0, len(samples) + lag, tile):
        part = samples[start : start + tile]
        blocks = np.pad(part, (0, tile - len(part))).reshape(_BLOCKS_PER_TILE, -1)
        state, outputs = run(enhancer, blocks, state=state)
        tiles.append(jax.device_get(outputs))
    speech, *others = jax.tree.map(lambda *parts: np.concatenate(parts), *tiles)
    kept = slice(enhancer.noise_blocks // 2, -(-(len(samples) + lag) // enhancer.block_size))
    return Enhancement(speech.reshape(-1)[lag:][: len(samples)], *(x[kept] for x in others))
