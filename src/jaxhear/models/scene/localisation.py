"""The posterior over the talker's direction, as the delay of its sound between the ears.

Each bin votes for the delays that fit its interaural phase. This is the generalised
cross-correlation with the phase transform, except that a network weighs the votes: an onset has no
reverberation yet, and a sound from behind reaches the rear microphones first. A recurrence at each
delay then gives the probability that a voice is there. The talker is the voice nearest to ahead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxhear.core.module import Module
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.layers import Dense, GatedUnit, shipped
from jaxhear.models.scene.spatial import at_fronts, fronts, ratio

_REACH = 2  # Each delay is judged with the votes for this many on either side.
_VOTED = 50e-6 * np.arange(-7 - _REACH, 8 + _REACH)

DELAYS = _VOTED[_REACH:-_REACH]
"""The seconds by which the left ear may lag. A talker 30° to the right gives about 270 µs."""


class Steering(NamedTuple):
    """What the posterior expects of the talker's sound. With no talker it is taken to be ahead.

    Attributes:
        phase: The factor that undoes its interaural phase. It shrinks with any doubt of that.
        balance: The left ear's power less the right's, over their sum.
        absent: The probability that there is no talker.
    """

    phase: Complex[Array, "*batch bins"]
    balance: Float[Array, "*batch bins"]
    absent: Float[Array, "*batch"]


class LocalisationState(NamedTuple):
    """What the localiser remembers.

    Attributes:
        levels: The power in the last frame, and its running mean.
        phase: The running mean of the interaural phase, as a unit vector.
        voices: The state of the recurrence.
        posterior: For each of `DELAYS`, the probability that the talker is there.
        lately: Its running mean over 0.4 s of a talker.
    """

    levels: Float[Array, "*batch 2 bins"]
    phase: Complex[Array, "*batch bins"]
    voices: Float[Array, "*batch delays units"]
    posterior: Float[Array, "*batch delays"]
    lately: Float[Array, "*batch delays"]

    def movement(self) -> Float[Array, ""]:
        """From 0, if the talker is where it has been lately or is absent, to 1 if it is far off."""
        change = self.posterior - self.lately * self.posterior.sum()
        likeness = np.exp(-((np.subtract.outer(DELAYS, DELAYS) / 120e-6) ** 2))
        return (change * matmul(change, jnp.asarray(likeness / 2, float))).sum()


def interaural_phases(
    delays: Float[np.ndarray, " delays"], frequencies: Float[np.ndarray, " bins"]
) -> Float[np.ndarray, "delays bins"]:
    """A sphere's delay is half as long again at low frequencies as at high ones (Kuhn, 1977)."""
    return 2 * np.pi * np.outer(delays, frequencies * (1 + 0.5 / (1 + (frequencies / 1400) ** 3)))


def steering(
    posterior: Float[Array, " delays"], frequencies: Float[np.ndarray, " bins"]
) -> Steering:
    """The means under a posterior over `DELAYS`, for a head of the usual size."""
    phases = interaural_phases(DELAYS, frequencies)
    balances = -np.tanh(np.outer(DELAYS / 230e-6, frequencies / (frequencies + 1500)))
    table = np.hstack([np.cos(phases) - 1, np.sin(phases), balances])
    real, imaginary, balance = jnp.split(matmul(posterior, jnp.asarray(table, float)), 3)
    return Steering(jax.lax.complex(1 + real, imaginary), balance, 1 - posterior.sum())


def nearest(odds: Float[Array, " delays"]) -> Float[Array, " delays"]:
    """From the log-odds of a voice at each delay, the probability that it has none nearer ahead."""
    rank = np.abs(DELAYS + 1e-6)
    nearer = jnp.asarray(rank[:, None] <= rank[None], float)
    return jnp.exp(odds - matmul(jax.nn.softplus(odds), nearer))


class Localiser(Module):
    """It takes a frame every 16 ms. experiments/scene/fit_localiser.py fitted it."""

    encoder: Dense
    votes: Dense
    mixer: Dense
    voices: GatedUnit
    decoder: Dense

    @classmethod
    def fitted(cls) -> "Localiser":
        """The network that is shipped."""
        return shipped(cls, "localisation.npz")

    def init(self, bins: int) -> LocalisationState:
        """No talker has been heard."""
        voices = jnp.zeros((len(DELAYS), len(self.voices.feedback)))
        phase, nowhere = jnp.zeros(bins, complex), jnp.zeros(len(DELAYS))
        return LocalisationState(jnp.zeros((2, bins)), phase, voices, nowhere, nowhere)

    def __call__(
        self,
        state: LocalisationState,
        channels: Complex[Array, "channels bins"],
        microphones: tuple[int, ...],
        frequencies: Float[np.ndarray, " bins"],
    ) -> LocalisationState:
        """Take in a frame of `spatial.differences`, from both ears."""
        state, phase, cues = bin_cues(state, channels, microphones, frequencies)
        return self.judge(state, self.vote(phase, cues, frequencies))

    def vote(
        self,
        phase: Complex[Array, " bins"],
        cues: Float[Array, "cues bins"],
        frequencies: Float[np.ndarray, " bins"],
    ) -> Float[Array, "voted kinds"]:
        """Several cross-correlations, each with its own weights for the bins."""
        widths = np.gradient(frequencies) / (frequencies + 1000) * (frequencies < 7700)
        phases = interaural_phases(_VOTED, frequencies)
        table = np.hstack([np.cos(phases) * widths, -np.sin(phases) * widths])
        weights = jax.nn.relu(self.votes(jax.nn.relu(self.encoder(cues.T))))
        votes = jnp.vstack([weights * phase.real[:, None], weights * phase.imag[:, None]])
        return matmul(jnp.asarray(table, float), votes)

    def judge(
        self, state: LocalisationState, votes: Float[Array, "voted kinds"]
    ) -> LocalisationState:
        """The posterior, after one frame's votes."""
        near = [votes[k : k + len(DELAYS)] for k in range(2 * _REACH + 1)]
        edges = jnp.pad(state.voices, [(1, 1), (0, 0)])
        others = jnp.broadcast_to(state.voices.mean(axis=0), state.voices.shape)
        mixed = self.mixer(jnp.hstack([*near, edges[:-2], edges[2:], others]))
        voices = self.voices(state.voices, jax.nn.relu(mixed))
        posterior = nearest(4 * self.decoder(voices)[:, 0])
        lately = state.lately + 0.04 * (posterior - state.lately * posterior.sum())
        return state._replace(voices=voices, posterior=posterior, lately=lately)


def bin_cues(
    state: LocalisationState,
    channels: Complex[Array, "channels bins"],
    microphones: tuple[int, ...],
    frequencies: Float[np.ndarray, " bins"],
) -> tuple[LocalisationState, Complex[Array, " bins"], Float[Array, "cues bins"]]:
    """The next running means, each bin's interaural phase, and the cues to its vote's weight."""
    heard = at_fronts(channels, microphones)
    left, right = power(heard) + SILENCE
    level = left + right
    phase = apply_gain(heard[0] * heard[1].conj(), jax.lax.rsqrt(left) * jax.lax.rsqrt(right))

    lead = jnp.zeros_like(level)  # Of the front microphones over those behind them.
    for front, count in zip(fronts(microphones), microphones, strict=True):
        for k, weight in zip(range(1, count), (1.0, 0.5), strict=False):
            lead += weight * (channels[front] * channels[front + k].conj()).imag
    lead *= jnp.asarray(4000 / (frequencies + 100), float) / level

    onsets = ratio(level[None], state.levels)
    cues = [
        *onsets,
        jnp.broadcast_to(onsets[1].mean(), level.shape),
        jnp.tanh(lead),
        jnp.abs(left - right) / level,
        (phase * state.phase.conj()).real,
        power(state.phase),
        jnp.asarray(np.log(frequencies / 1500 + 0.2), float),
    ]
    levels = jnp.stack([level, 0.9 * state.levels[1] + 0.1 * level])
    state = state._replace(levels=levels, phase=0.6 * state.phase + 0.4 * phase)
    return state, phase, jnp.stack(cues)
