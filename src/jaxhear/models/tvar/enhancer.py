"""Speech enhancement by AR models that compete for each frame, in steady noise."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import NON_NEGATIVE
from jaxhear.core.driver import free_energy
from jaxhear.core.filter import Cascade
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import AudioLike, in_default_precision, split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.core.numerics import matmul
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import BankState, FilterBank, power
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.offset import Offset, remove_offset
from jaxhear.models.tvar.estimators import BandAverage, FrameSelection, SpeechEstimator

_PRESETS = {"default": BandAverage, "paper": FrameSelection}
_BLOCK_SECONDS = 0.072
_BLOCKS_PER_TILE = 8
"""The frames of this many blocks are worked on at once, which bounds the memory."""

_COLOUR_TERMS = 12
_KNEE_HZ = 700.0

_REACH_HZ = 125.0
_SPEECH_RATIO = 1.5
_STEEPNESS = 7.0
_NOISE_ITERATIONS = 4
_MEAN_OVER_5TH_PERCENTILE = 2.5


class Enhancement(NamedTuple):
    """What the enhancer makes of a block, or of all of them.

    Attributes:
        audio: The speech.
        noise_variance: Of the noise in that speech's block.
        probabilities: The posterior over the models, in each of its frames.
        free_energy: That of its frames, each scaled by the share of it that is new.
    """

    audio: Float[ArrayLike, "..."]
    noise_variance: Float[ArrayLike, "*blocks"]
    probabilities: Float[ArrayLike, "*blocks frames models"]
    free_energy: Float[ArrayLike, "*blocks"]


class _Lookahead(NamedTuple):
    """What the inference of the noise remembers.

    Attributes:
        waiting: The samples that wait for the noise after them.
        powers: The spectra of the recent blocks.
    """

    waiting: Float[Array, " samples"]
    powers: Float[Array, "blocks bins"]


class _State(NamedTuple):
    """What the enhancer remembers.

    Attributes:
        lookahead, estimator, offset: The state of each stage.
    """

    lookahead: _Lookahead
    estimator: BankState
    offset: Offset


class TVAREnhancer(Processor, Cascade):
    """Removes steady noise from speech. It steps by about 72 ms, and runs its frames in batches.

    The default averages AR models by evidence in narrow bands, and takes any noise spectrum.

    The free energy is the variational one by which the models compete, summed over the frames.
    These overlap, so each is scaled by the share of it that is new, and the sum is a composite
    likelihood. Digital silence is not scored.

    Given a `noise_variance` to start from, a plain `fit` learns the noise from a noisy recording
    alone: its variance, and as `noise_colour` the mel cepstrum of its spectrum, which starts white.
    The priors of the speech are held, for the free energy would have them explain the noise too.
    A plain `fit` leaves the paper's preset alone, whose free energy puts the noise too low.

    Args:
        sample_rate: In Hz.
        preset: "default", or "paper" for what `paper` gives.
        noise_variance: Of a noise that is white until it is fitted. By default the noise is
            inferred as the sound goes by, whatever its spectrum.
        noise_window: The seconds around each block that it is inferred from. Half is latency.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=8000)
    >>> bool(jaxhear.process(TVAREnhancer(8000), noise).std() < 0.2)
    True
    """

    ADDED_FIELDS: ClassVar = {"noise_colour": [0.0] * _COLOUR_TERMS}

    estimator: SpeechEstimator
    noise_variance: Float[Array, "..."] = parameter(NON_NEGATIVE)
    noise_colour: Float[Array, "... terms"] = parameter()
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
        self.noise_colour = as_float(np.zeros(_COLOUR_TERMS))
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

    @property
    def noise_spectrum(self) -> Float[Array, " bins"]:
        """The power of a given or fitted noise at each of `estimator.bank.frequencies`.

        It is the smooth spectrum whose mean is `noise_variance` and mel cepstrum `noise_colour`.
        """
        mels = np.log1p(self.estimator.bank.frequencies / _KNEE_HZ)
        terms = np.arange(1, len(self.noise_colour) + 1)
        logs = matmul(self.noise_colour, np.cos(np.pi * np.outer(terms, mels / mels[-1])))
        shape = jnp.exp(logs - logs.max())
        return self.noise_variance * (shape / shape.mean())

    def unidentified(self) -> Needs:
        needs = {"estimator": OUTPUT_LOSS}
        if self.noise_blocks or isinstance(self.estimator, FrameSelection):
            given = "the default preset, built with a `noise_variance` to start from"
            needs |= {"noise_variance": given, "noise_colour": given}
        return needs

    def init(self) -> _State:
        bank, overlap = self.estimator.bank, jnp.zeros(self.estimator.latency)
        waiting, bins = jnp.zeros(self.noise_blocks // 2 * self.block_size), len(bank.frequencies)
        return _State(
            _Lookahead(waiting, jnp.zeros((self.noise_blocks, bins))),
            BankState(overlap, overlap),
            Offset(*jnp.zeros(3)),
        )

    def cascade(
        self, state: _State, blocks: Float[Array, "blocks size"]
    ) -> tuple[_State, Enhancement]:
        """Infer the noise block by block, and then the speech in all their frames at once."""
        bank, (samples, observed) = self.estimator.bank, split_missing(blocks)
        offset, samples = remove_offset(state.offset, samples, self.sample_rate)
        lookahead, due = state.lookahead, jnp.where(observed, samples, blocks)
        noise = self.noise_spectrum[None].repeat(len(blocks), 0)
        if self.noise_blocks:
            lookahead, (due, noise) = jax.lax.scan(partial(_listen, bank), lookahead, due)
        noise, hops = jnp.maximum(noise, SILENCE), due.reshape(-1, bank.block_size)
        following, estimate = self.estimator(
            state.estimator, hops, noise.repeat(len(hops) // len(blocks), 0)
        )
        # Digital silence has no bound on its density, and would pull any noise down to nothing.
        energies = jnp.where(split_missing(hops)[0].any(1), estimate.free_energy, 0)
        output = Enhancement(
            estimate.audio.reshape(blocks.shape),
            noise.mean(1),
            estimate.probabilities.reshape(len(blocks), len(hops) // len(blocks), -1),
            energies.reshape(len(blocks), -1).sum(1),
        )
        return _State(lookahead, following, offset), output

    def as_steps(self, data: Any, /) -> Any:
        """Audio gets missing blocks at its end, so that those that wait are scored too."""
        blocks = super().as_steps(data)
        if blocks is data or not self.noise_blocks:
            return blocks
        return jnp.pad(blocks, [(0, self.noise_blocks // 2), (0, 0)], constant_values=jnp.nan)

    def frame_free_energy(self, audio: AudioLike) -> Float[Array, ""]:
        """The variational free energy of the frames of `audio`, as `free_energy` gives it.

        Args:
            audio: One channel of floats.

        Returns:
            The sum over the frames, in nats.
        """
        return free_energy(self, self.as_input(audio))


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
        blocks = np.pad(part, (0, tile - len(part))).reshape(_BLOCKS_PER_TILE, -1)
        state, outputs = _enhance_tile(enhancer, state, in_default_precision(blocks))
        tiles.append(jax.device_get(outputs))
    speech, noise, probabilities, energy = jax.tree.map(lambda *x: np.concatenate(x), *tiles)
    kept = slice(enhancer.noise_blocks // 2, -(-(len(samples) + lag) // enhancer.block_size))
    speech = speech.reshape(-1)[lag:][: len(samples)]
    return Enhancement(speech, noise[kept], probabilities[kept], energy[kept])


_enhance_tile = eqx.filter_jit(TVAREnhancer.cascade)


def _listen(
    bank: FilterBank, state: _Lookahead, block: Float[Array, " size"]
) -> tuple[_Lookahead, tuple[Float[Array, " size"], Float[Array, " bins"]]]:
    """The next state, the block that is now due, and the spectrum of the noise around it."""
    signal = jnp.concatenate([state.waiting, block])
    recent, _ = split_missing(signal[-(len(block) + bank.latency) :])
    hops, before = recent.reshape(-1, bank.block_size), recent[: bank.latency]
    start = bank.init()._replace(history=before, offset=None)
    _, spectra = bank.analyse(start, hops[bank.latency // bank.block_size :])
    whole = (hops != 0).any(1).all()  # It has no gap and no digital silence.
    powers = shift_in(state.powers, jnp.where(whole, power(spectra).mean(0), 0)[None])
    due, waiting = jnp.split(signal, [len(block)])
    return _Lookahead(waiting, powers), (due, _steady_spectrum(powers, bank))


def _nearby(values: Float[Array, "rows bins"], bank: FilterBank) -> Float[Array, "rows bins"]:
    """The mean over the bins within 125 Hz of each."""
    reach = round(_REACH_HZ / bank.frequencies[1])
    padded, width = jnp.pad(values, [(0, 0), (reach, reach)], mode="edge"), 2 * reach + 1
    return jax.lax.reduce_window(padded, 0.0, jax.lax.add, (1, width), (1, 1), "VALID") / width


def _steady_spectrum(
    powers: Float[Array, "blocks bins"], bank: FilterBank
) -> Float[Array, " bins"]:
    """The mean of `powers` where they hold noise alone. A block of zeros counts for nothing.

    As in EM for a mixture, it alternates between the chance that there is no speech in the bins
    nearby, given the spectrum, and the spectrum given those chances. It starts from each bin's
    quietest blocks: from higher up it would take the harmonics of a steady voice for noise.
    """
    heard = (powers > 0).any(1, keepdims=True)
    lowest = -jax.lax.top_k(jnp.where(heard, -powers, -jnp.inf).T, 1 + len(powers) // 20)[0]
    percentile = jnp.where(heard.any(), lowest[:, jnp.maximum(heard.sum() - 1, 0) // 20], 0)
    start = jnp.maximum(_MEAN_OVER_5TH_PERCENTILE * percentile, SILENCE)

    def refine(_: Array | int, spectrum: Float[Array, " bins"]) -> Float[Array, " bins"]:
        ratio = powers / spectrum[None]
        log_odds = _STEEPNESS * (_SPEECH_RATIO - _nearby(ratio, bank))
        alone = jnp.where(heard, jax.nn.sigmoid(log_odds), 0)
        change = ((alone * ratio).sum(0) + 0.1) / (alone.sum(0) + 0.1)
        return jnp.maximum(spectrum * change, SILENCE)

    return jax.lax.fori_loop(0, _NOISE_ITERATIONS, refine, start)
