"""A source that switches among a set of spectra, at a level that drifts."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import (
    AudioLike,
    as_audio,
    in_default_precision,
    split_missing,
    without_mono_axis,
)
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.filterbank import FilterBank, power
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.layers import shipped_arrays
from jaxhear.inference.sources import SourceBelief, SourcePrior

__all__ = ["HiddenMarkovSource", "HiddenMarkovState", "frame_powers"]

_SHARPNESS = 0.15
_WIDEST = 7600.0  # Hz
_LEVEL_PRECISION = 80.0  # What a second of the source alone tells about its log-power.
_PULL = 0.4  # Time spent in unusually loud or quiet states says that the level is wrong.
_LEAST_SHARE = 0.03  # A source that seems hidden still learns, for its level may be far too low.

_PRIOR_FRAMES = 1.0
"""Each spectrum is drawn towards the shape of the mean spectrum by this many frames' worth."""


class HiddenMarkovState(NamedTuple):
    """What is predicted of the next frame.

    Attributes:
        probabilities: Of each spectrum.
        level: The belief about the log-power that is added to all of them.
        occupancy: The probabilities in the long run, which do not change.
    """

    probabilities: Float[Array, " states"]
    level: Gaussian
    occupancy: Float[Array, " states"]


class HiddenMarkovSource(SourcePrior):
    """A hidden Markov model over spectra, whose common level is a random walk.

        k[t] ~ transitions[k[t-1]]      z[t] ~ CN(0, exp(level[t] + log_spectra[k[t]]) + others)

    Learn one with `from_audio`, or take `speech`. The free energy sums over k exactly, at the level
    that the earlier frames gave. `fit` on the `frame_powers` of a recording lowers it further.

    Args:
        bank: Whose frames it takes. `for_bank` gives the same source in another.
        log_spectra: The log-variance of each state in each bin.
        dwell_times: The mean seconds between jumps from each state.
        jumps: From each state, the log-probability of each destination, plus any constant.
        bandwidth: Only the bins below this many Hz tell the state and the level.
        sharpness: The weight of a frame's log-likelihood in the belief about its state. Bins that
            are taken to be independent are far too sure.
        level_variance: That of the level at the start, when its mean is zero.
        level_drift: The variance that the level gains in a second.

    >>> import jaxhear, numpy as np
    >>> bank, hiss = jaxhear.FilterBank(8000), np.random.default_rng(0).normal(size=8000)
    >>> source = HiddenMarkovSource.from_audio(hiss, bank, states=2)
    >>> _, beliefs = jaxhear.run(source, frame_powers(3 * hiss, bank))
    >>> round(float(beliefs.power[100:].mean()))
    9
    """

    bank: FilterBank
    log_spectra: Float[Array, "states bins"] = parameter()
    dwell_times: Float[Array, " states"] = parameter(POSITIVE)
    jumps: Float[Array, "states states"] = parameter()
    bandwidth: float = eqx.field(static=True, default=_WIDEST)
    sharpness: Float[Array, ""] = parameter(POSITIVE, default=_SHARPNESS)
    level_variance: Float[Array, ""] = parameter(POSITIVE, learned=False, default=6.0)
    level_drift: Float[Array, ""] = parameter(POSITIVE, learned=False, default=0.04)

    def __check_init__(self) -> None:
        states, bins = self.dwell_times.size, len(self.bank.frequencies)
        shapes = self.log_spectra.shape, self.dwell_times.shape, self.jumps.shape
        if not states or shapes != ((states, bins), (states,), (states, states)):
            raise ValueError(
                f"`log_spectra`, `dwell_times` and `jumps` must have the shapes (states, {bins}), "
                f"(states,) and (states, states), but have {shapes}."
            )
        if not self.bandwidth > 0:
            raise ValueError(f"`bandwidth` must be positive, but got {self.bandwidth}.")

    @classmethod
    def from_audio(
        cls, audio: AudioLike, bank: FilterBank, *, states: int = 32
    ) -> "HiddenMarkovSource":
        """Learn a source from a recording of it alone, by expectation maximisation.

        Args:
            audio: One channel at the rate of `bank`. Ten seconds do for most noises.
            bank: Whose frames the source will take.
            states: The number of spectra.

        Returns:
            The source.
        """
        return cls.from_powers(frame_powers(audio, bank), bank, states=states)

    @classmethod
    def from_powers(
        cls, powers: ArrayLike, bank: FilterBank, *, states: int = 32, iterations: int = 10
    ) -> "HiddenMarkovSource":
        """Learn a source from the powers of its frames.

        Args:
            powers: As `frame_powers` gives them. A frame with a NaN is left out.
            bank, states: As for `from_audio`.
            iterations: Of expectation maximisation.

        Returns:
            The source.
        """
        powers, hertz = np.asarray(powers), bank.frequencies
        if powers.shape[1:] != hertz.shape or np.iscomplexobj(powers) or np.any(powers < 0):
            raise ValueError(f"Expected powers |z|² of shape (frames, {len(hertz)}).")
        if states < 1 or iterations < 1:
            raise ValueError("`states` and `iterations` must be at least 1.")
        powers = powers[np.isfinite(powers).all(axis=1)]
        require_frames(len(powers), states, bank)
        if not powers.mean() > SILENCE:
            raise ValueError("The recording is silent, so there is nothing to learn from it.")
        bandwidth = min(_WIDEST, 0.475 * bank.sample_rate)
        used = int(np.sum(hertz < bandwidth))
        spectra, shares = _fit_spectra(powers, states, used, iterations)
        return cls(bank, np.log(spectra), *chain_of_shares(shares, bank), bandwidth)

    @classmethod
    def speech(cls, bank: FilterBank) -> "HiddenMarkovSource":
        """Speech at 65 dB SPL, learned from LibriSpeech's talkers.

        Args:
            bank: Whose frames it will take.

        Returns:
            A source of 64 states.
        """
        # experiments/logpower/fit_speech.py wrote these.
        fitted = shipped_arrays("jaxhear.inference", "speech.npz")
        return cls(FilterBank(16000, hop=0.016, delay=0.032), **fitted).for_bank(bank)

    def for_bank(self, bank: FilterBank) -> "HiddenMarkovSource":
        """The same source in the bins of `bank`, at any sample rate.

        Above the frequencies that it was learned at, each spectrum falls by 12 dB an octave.

        Args:
            bank: Whose frames it will take.

        Returns:
            The source.
        """
        if bank == self.bank:
            return self
        known, wanted = self.bank.frequencies, bank.frequencies
        top = 0.95 * known[-1] if wanted[-1] > known[-1] else known[-1]
        weights = triangles(known, np.minimum(wanted, top)) * wanted[-1] / known[-1]
        weights /= np.maximum(wanted / top, 1) ** 4
        log_spectra = jnp.log(matmul(jnp.exp(self.log_spectra), weights))
        bandwidth = min(self.bandwidth, 0.475 * bank.sample_rate)
        return dataclasses.replace(self, bank=bank, log_spectra=log_spectra, bandwidth=bandwidth)

    def transitions(self) -> Float[Array, "states states"]:
        """From the state of each row, the probability of each state a frame later."""
        stays = jnp.exp(-self.bank.hop / self.dwell_times)
        return jnp.diag(stays) + (1 - stays)[:, None] * jax.nn.softmax(self.jumps)

    def occupancy(self) -> Float[Array, " states"]:
        """The share of the time that each state has in the long run."""
        transitions = self.transitions()
        for _ in range(10):
            transitions = matmul(transitions, transitions)
        return transitions.sum(axis=0) / transitions.sum()

    def init(self) -> HiddenMarkovState:
        occupancy = self.occupancy()
        return HiddenMarkovState(occupancy, Gaussian(jnp.zeros(()), self.level_variance), occupancy)

    def expected_power(self, state: HiddenMarkovState, /) -> Float[Array, " bins"]:
        return matmul(state.probabilities, jnp.exp(self.log_spectra)) * jnp.exp(state.level.mean)

    def observe(
        self,
        state: HiddenMarkovState,
        power: Float[Array, " bins"],
        others: Float[Array, " bins"],
        /,
    ) -> tuple[HiddenMarkovState, SourceBelief]:
        power, observed = split_missing(power)
        heard, used = observed.all(), int(np.sum(self.bank.frequencies < self.bandwidth))
        own = jnp.exp(self.log_spectra) * jnp.exp(state.level.mean)
        others = split_missing(others)[0]
        total = own + others[None] + SILENCE
        energies = jnp.log(math.pi * total) + power[None] / total
        telling, rest = energies[:, :used].sum(axis=1), energies[:, used:].sum(axis=1)

        log_prior = jnp.log(state.probabilities + 1e-12)
        energy = -jax.nn.logsumexp(log_prior - telling - rest)
        posterior = jax.nn.softmax(log_prior - jnp.where(heard, self.sharpness * telling, 0))
        mean = matmul(posterior, own)

        loudness = self.log_spectra[:, :used].mean(axis=1)
        unusual = matmul(posterior - state.occupancy, loudness)
        innovation, precision = _level_message(mean[:used], power[:used], others[:used])
        innovation += _PULL * jnp.clip(unusual, -1, 1)
        precision *= jnp.where(heard & (power.mean() > SILENCE), self.bank.hop, 0)
        variance = state.level.variance / (1 + state.level.variance * precision)
        level = Gaussian(
            state.level.mean + variance * precision * innovation,
            variance + self.bank.hop * self.level_drift,
        )
        state = HiddenMarkovState(matmul(posterior, self.transitions()), level, state.occupancy)
        return state, SourceBelief(mean, jnp.where(heard, energy, 0))

    def unidentified(self) -> Needs:
        return super().unidentified() | {"sharpness": OUTPUT_LOSS}

    @property
    def fast_loop(self) -> Loop:
        return Loop(small=True, cheap=True)


def require_frames(frames: int, states: int, bank: FilterBank) -> None:
    """Raise unless there is a frame for each state that is to be learned."""
    if frames < states:
        raise ValueError(
            f"The recording is too short to learn from: {states} states need "
            f"{(states - 1) * bank.hop + bank.frame_size / bank.sample_rate:.2f} s of it."
        )


def chain_of_shares(
    shares: Float[np.ndarray, "frames states"], bank: FilterBank
) -> tuple[Any, Any]:
    """The `dwell_times` and `jumps` that each frame's probabilities of the states suggest."""
    counts = shares[:-1].T @ shares[1:] + 2 * shares.mean(axis=0) + 0.1 / shares.shape[1]
    stays = np.clip(counts.diagonal() / counts.sum(axis=1), 1e-3, 1 - 1e-6)
    np.fill_diagonal(counts, 1e-3)
    return -bank.hop / np.log(stays), np.log(counts)


def _level_message(own: Array, power: Array, others: Array) -> tuple[Array, Array]:
    """An innovation that is zero where the level is likeliest, and its precision in a second."""
    total = own + others + SILENCE
    shares = own / total + 1e-9
    innovation = jnp.log(jnp.sum(shares * power / total) / shares.sum() + 1e-9)
    return innovation, _LEVEL_PRECISION * (shares.mean() + _LEAST_SHARE)


def frame_powers(audio: AudioLike, bank: FilterBank) -> Float[Array, "frames bins"]:
    """What a `SourcePrior` steps over.

    Args:
        audio: One channel at the rate of `bank`. A NaN is missing.
        bank: Analyses it.

    Returns:
        |z|² for each frame that lies wholly within the audio. One with a missing sample is NaN.
    """
    samples = in_default_precision(without_mono_axis(as_audio(audio)))
    if samples.ndim != 1:
        raise ValueError(f"Expected audio of shape (samples,), but got {samples.shape}.")
    if len(samples) < bank.frame_size:
        return jnp.zeros((0, len(bank.frequencies)))
    return _frame_powers(samples, bank)


@eqx.filter_jit
def _frame_powers(audio: Float[Array, " samples"], bank: FilterBank) -> Float[Array, "frames bins"]:
    size, span = bank.block_size, -(-bank.frame_size // bank.block_size)
    blocks, observed = split_missing(audio[: len(audio) // size * size].reshape(-1, size))
    powers = power(bank.analyse(bank.init(), blocks)[1])[span - 1 :]
    complete = jnp.stack([observed[k : k + len(powers)].all(axis=1) for k in range(span)]).all(0)
    return jnp.where(complete[:, None], powers, jnp.nan)


def _fit_spectra(
    powers: Float[np.ndarray, "frames bins"], count: int, used: int, iterations: int
) -> tuple[Float[np.ndarray, "count bins"], Float[np.ndarray, "frames count"]]:
    """The variances of a mixture of complex Gaussians, each with independent bins.

    It is expectation maximisation, in NumPy so that nothing is compiled. It starts from the frames
    in order of level, with more components for the loud ones, which are few and matter most. No
    variance is more than 40 dB below the mean of its bin.

    Args:
        powers: |z|², not all zero.
        count: The number of components.
        used: Only this many of the first bins tell the components apart.
        iterations: At least one.

    Returns:
        The variances, and the probability that each frame came from each component.
    """
    scale = powers.mean(dtype=float)
    powers = (powers / scale).astype(np.float32)
    mean = powers.mean(axis=0) + np.float32(1e-9)
    powers += 1e-4 * mean

    levels = np.mean(powers[:, :used] / mean[:used], axis=1)
    order = np.argsort(levels)
    mass = np.cumsum(levels[order] ** 0.25)
    shares = np.zeros((len(powers), count), np.float32)
    shares[order, np.minimum(count * mass / mass[-1], count - 1).astype(int)] = 1

    for _ in range(iterations):
        frames = shares.sum(axis=0)[:, None] + np.float32(1e-3)
        spectra = (shares.T @ powers + 1e-3 * mean) / frames
        usual = mean * np.exp(np.log(spectra / mean).mean(axis=1, keepdims=True))
        spectra += (usual - spectra) * _PRIOR_FRAMES / (frames + _PRIOR_FRAMES)
        telling = spectra[:, :used]
        misfit = powers[:, :used] @ (1 / telling).T + np.log(telling).sum(axis=1)
        shares = scipy.special.softmax(-_SHARPNESS * misfit, axis=1)
        shares[shares < 1e-9] = 0  # Subnormal numbers are slow.
    return scale * spectra, shares
