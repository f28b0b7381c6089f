"""Speech enhancement by AR models that compete for each frame."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import NON_NEGATIVE
from jaxhear.core.driver import free_energy
from jaxhear.core.filter import Cascade
from jaxhear.core.inputs import AudioLike, in_default_precision, split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import BankState
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.offset import Offset, remove_offset
from jaxhear.models.tvar import density
from jaxhear.models.tvar.bands import BandAverage
from jaxhear.models.tvar.estimator import SpeechEstimator
from jaxhear.models.tvar.frames import FrameSelection
from jaxhear.models.tvar.noise import Lookahead, listen

__all__ = ["Enhancement", "TVAREnhancer", "enhance"]

_PRESETS = {"default": BandAverage, "paper": FrameSelection}
_WHITE_NOISE = "noise that you know to be white and steady: name it in `trainable` then"
_BLOCK_SECONDS = 0.072
_BLOCKS_PER_TILE = 8
"""The frames of this many blocks are worked on at once, which bounds the memory."""


class Enhancement(NamedTuple):
    """What the enhancer makes of a block, or of all of them.

    Attributes:
        audio: The speech.
        noise_variance: Of the noise in that speech's block.
        probabilities: The posterior over the models, in each of its frames.
        free_energy: -ln p(the block that has just arrived | the past).
    """

    audio: Float[ArrayLike, "..."]
    noise_variance: Float[ArrayLike, "*blocks"]
    probabilities: Float[ArrayLike, "*blocks frames models"]
    free_energy: Float[ArrayLike, "*blocks"]


class _State(NamedTuple):
    """What the enhancer remembers.

    Attributes:
        lookahead, estimator, offset: The state of each stage.
        noise: Its latest spectrum.
        history: The latest samples, which predict the next.
    """

    lookahead: Lookahead
    estimator: BankState
    offset: Offset
    noise: Float[Array, " bins"]
    history: Float[Array, " frame"]


class TVAREnhancer(Processor, Cascade):
    """Removes steady noise from speech. It steps by about 72 ms, and runs its frames in batches.

    The default averages AR models by evidence in narrow bands, and takes any noise spectrum.

    The free energy is -ln p of the input as it arrives. In each hop between frames,

        y[t] = Σ a[k] y[t-k] + N(0, v),    k = 1 ... hop,

    with the spectrum √(P² + N²), where P is the smoothed periodogram of the frame before, and N is
    the noise as it was known by then. That sets a, and the scale of v's inverse gamma law. The
    paper's quantity is `frame_free_energy`. A plain `fit` moves nothing: the free energy tells the
    floor of the noise, which is `noise_variance` only if the noise is white and steady.

    Args:
        sample_rate: In Hz.
        preset: "default", or "paper" for what `paper` gives.
        noise_variance: Of white noise. By default the noise is inferred, whatever its spectrum.
        noise_window: The seconds around each block that it is inferred from. Half is latency.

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

    @classmethod
    def paper(
        cls,
        sample_rate: int = 8000,
        *,
        noise_variance: FloatLike | None = None,
        noise_window: float = 3.0,
    ) -> "TVAREnhancer":
        """The five-model system of Podusenko, Kouw and de Vries (2021), for white noise.

        Args:
            sample_rate, noise_variance, noise_window: As for `TVAREnhancer`.

        Returns:
            The enhancer.
        """
        return cls(
            sample_rate, preset="paper", noise_variance=noise_variance, noise_window=noise_window
        )

    @property
    def sample_rate(self) -> int:
        return self.estimator.bank.sample_rate

    @property
    def block_size(self) -> int:
        return round(_BLOCK_SECONDS / self.estimator.bank.hop) * self.estimator.bank.block_size

    @property
    def latency(self) -> int:
        return self.noise_blocks // 2 * self.block_size + self.estimator.latency

    @property
    def fast_loop(self) -> Loop:
        return Loop(self.cascade, _BLOCKS_PER_TILE)

    def unidentified(self) -> dict[str, str]:
        need = "a model that was built with one" if self.noise_blocks else _WHITE_NOISE
        return {"estimator": OUTPUT_LOSS, "noise_variance": need}

    def init(self) -> _State:
        bank, overlap = self.estimator.bank, jnp.zeros(self.estimator.latency)
        waiting, bins = jnp.zeros(self.noise_blocks // 2 * self.block_size), len(bank.frequencies)
        return _State(
            Lookahead(waiting, jnp.zeros((self.noise_blocks, bins))),
            BankState(overlap, overlap),
            Offset(*jnp.zeros(3)),
            jnp.full(bins, jnp.maximum(self.noise_variance, SILENCE)),
            jnp.zeros(bank.frame_size),
        )

    def cascade(
        self, state: _State, blocks: Float[Array, "blocks size"]
    ) -> tuple[_State, Enhancement]:
        return self._enhance(state, blocks, blocks)[:2]

    def frame_free_energy(self, audio: AudioLike) -> Float[Array, ""]:
        """The variational free energy of the frames of `audio`, by which their models compete.

        Frames overlap, so each counts only for the share of it that is new.

        Args:
            audio: One channel of floats.

        Returns:
            The sum over the frames, in nats.
        """
        samples = jnp.pad(self.as_input(audio), (0, self.latency), constant_values=jnp.nan)
        return free_energy(_Frames(self), self.as_steps(samples))

    def _enhance(
        self, state: _State, blocks: Array, scored: Array
    ) -> tuple[_State, Enhancement, Float[Array, " frames"]]:
        """Infer the noise block by block, and then the speech in all their frames at once."""
        bank, (samples, observed) = self.estimator.bank, split_missing(blocks)
        offset, samples = remove_offset(state.offset, samples, self.sample_rate)
        lookahead, due = state.lookahead, jnp.where(observed, samples, blocks)
        noise = jnp.full((len(blocks), len(state.noise)), self.noise_variance)
        if self.noise_blocks:
            lookahead, (due, noise) = jax.lax.scan(partial(listen, bank), lookahead, due)
        noise, hops = jnp.maximum(noise, SILENCE), self.block_size // bank.block_size
        following, estimate = self.estimator(
            state.estimator, due.reshape(-1, bank.block_size), noise.repeat(hops, 0)
        )
        known = jnp.concatenate([state.noise[None], noise[:-1]]).repeat(hops, 0)
        history, energy = density.score(
            bank, state.history, scored.reshape(-1, bank.block_size), known
        )
        output = Enhancement(
            estimate.audio.reshape(blocks.shape),
            noise.mean(1),
            estimate.probabilities.reshape(len(blocks), hops, -1),
            energy.reshape(-1, hops).sum(1),
        )
        return (
            _State(lookahead, following, offset, noise[-1], history),
            output,
            estimate.free_energy,
        )


class _Frames(Cascade):
    """An enhancer that reports the free energy of its frames in place of its input's."""

    enhancer: TVAREnhancer

    @property
    def fast_loop(self) -> Loop:
        return Loop(self.cascade, self.enhancer.checkpoint_steps)

    def init(self) -> _State:
        start = self.enhancer.init()
        absent = jnp.full_like(start.lookahead.waiting, jnp.nan)
        return start._replace(lookahead=start.lookahead._replace(waiting=absent))

    def cascade(self, state: _State, blocks: Array) -> tuple[_State, Enhancement]:
        state, output, energies = self.enhancer._enhance(state, blocks, blocks)
        return state, output._replace(free_energy=energies.reshape(len(blocks), -1).sum(1))


def enhance(
    audio: AudioLike,
    sample_rate: int,
    *,
    noise_variance: float | None = None,
    preset: str = "default",
) -> Enhancement:
    """Run a `TVAREnhancer` over a whole signal. It compiles once for all lengths.

    Its working memory is bounded. To differentiate the result, call `process` instead.

    Args:
        audio: One channel of floats.
        sample_rate, noise_variance, preset: As for `TVAREnhancer`.

    Returns:
        Its outputs in NumPy arrays, all aligned with the input. The audio has its length too.
    """
    enhancer = TVAREnhancer(sample_rate, preset=preset, noise_variance=noise_variance)
    samples, lag = np.asarray(enhancer.as_input(audio)), enhancer.latency
    tile = _BLOCKS_PER_TILE * enhancer.block_size
    state, tiles = eqx.filter_jit(TVAREnhancer.init)(enhancer), []
    for start in range(0, len(samples) + lag, tile):
        part = samples[start : start + tile]
        heard, scored = (
            np.pad(part, (0, tile - len(part)), constant_values=end).reshape(_BLOCKS_PER_TILE, -1)
            for end in (0, np.nan)
        )
        state, outputs, _ = _enhance_tile(enhancer, state, *in_default_precision((heard, scored)))
        tiles.append(jax.device_get(outputs))
    speech, noise, probabilities, energy = jax.tree.map(lambda *x: np.concatenate(x), *tiles)
    kept = slice(enhancer.noise_blocks // 2, -(-(len(samples) + lag) // enhancer.block_size))
    speech = speech.reshape(-1)[lag:][: len(samples)]
    return Enhancement(speech, noise[kept], probabilities[kept], energy[: kept.stop - kept.start])


_enhance_tile = eqx.filter_jit(TVAREnhancer._enhance)
