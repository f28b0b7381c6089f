"""Inference of the spatial covariances and of the talker's share of each bin, frame by frame."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.loops import when
from jaxhear.core.module import Module, parameter
from jaxhear.core.numerics import select
from jaxhear.dsp.envelope import smoothing_rate
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import SILENCE
from jaxhear.models.scene import spatial
from jaxhear.models.scene.recognition import (
    Recognition,
    RecognitionState,
    SourceCues,
    frame_cues,
    source_cues,
)

_INTERVAL = 0.016  # Seconds between the frames that are learned from. Closer ones add little.

Powers = tuple[Float[Array, " bins"], Float[Array, " bins"]]


class Learned(NamedTuple):
    """What changes only when a frame is learned from. The talker comes first, and then the rest.

    Attributes:
        covariances: Running means of y yᴴ / |y|, each weighted by whether its source held the bin.
        weights: The running means of those weights.
        filters, cues: What the covariances give.
        recognition: The state of the network.
    """

    covariances: Complex[Array, "*batch 2 channels channels bins"]
    weights: Float[Array, "*batch 2 bins"]
    filters: spatial.Filters
    cues: SourceCues
    recognition: RecognitionState


class SpatialState(NamedTuple):
    """What is known of where the sources are.

    Attributes:
        learned: From the frames so far.
        clock: The next frame is learned from if this is zero.
    """

    learned: Learned
    clock: Int[Array, "*batch"]


class SpatialTracker(Module):
    """Online expectation maximisation, with a recognition network for the expectation.

    For each bin the network gives the probability that the talker holds none of it, one of
    `spatial.SHARES`, or all. The posterior mean is the mean of those four Wiener filters. A bin
    that one source clearly holds is then added to that source's covariance.

    Args:
        bank, microphones: As in a `SceneModel`.
        memory: The time constants of the talker's covariance and of the rest's, in seconds.
        recognition: By default the network that is shipped.
    """

    bank: FilterBank
    microphones: tuple[int, ...] = eqx.field(static=True)
    memory: Float[Array, " 2"] = parameter(POSITIVE, default=(3.0, 2.0))
    recognition: Recognition = eqx.field(default_factory=Recognition.fitted)

    def init(self) -> SpatialState:
        """Nothing is known."""
        size, bins = sum(self.microphones), len(self.bank.frequencies)
        nothing = jnp.zeros((2, size, size, bins), complex), jnp.zeros((2, bins)), jnp.zeros(bins)
        return SpatialState(self._learned(*nothing, self.recognition.init()), jnp.zeros((), int))

    def update(
        self,
        state: SpatialState,
        spectra: Complex[Array, "microphones bins"],
        complete: Bool[Array, ""],
        predicted: Powers,
        inferred: Powers,
    ) -> tuple[SpatialState, tuple[Complex[Array, "ears bins"], Float[Array, " bins"], Array]]:
        """Take in one frame.

        Args:
            state: After the frame before.
            spectra: With zeros for whatever is missing.
            complete: Whether nothing is. Otherwise no filter mixes the microphones.
            predicted: The powers of the talker and of the rest, by their priors, before the frame.
            inferred: The same after it.

        Returns:
            The next state; and the talker's posterior mean, its share, and the free energy.
        """
        learned, heard = state.learned, spatial.at_fronts(spectra, self.microphones)
        channels, level = spatial.differences(spectra, self.microphones), power(heard).mean(axis=0)
        estimates, distances = spatial.separate(learned.filters, channels)
        fits = len(channels) * jnp.log(distances + SILENCE) + learned.filters.log_determinants

        cues = frame_cues(channels, self.microphones, estimates, fits, inferred, learned.cues)
        memory, odds = self.recognition(learned.recognition, cues, self.bank.frequencies)
        share, probabilities = jax.nn.sigmoid(odds[0]), jax.nn.softmax(odds[1:], axis=0)
        estimates = jnp.concatenate([jnp.where(complete, estimates, heard[None]), heard[None]])
        mean = apply_gain(estimates, probabilities[1:, None]).sum(axis=0)

        sounding = complete & (level.mean() > SILENCE)
        learn = functools.partial(self._learn, channels, level, share, memory, sounding)
        learned = when(state.clock == 0, learn, learned) if self._stride > 1 else learn(learned)
        energy = spatial.frame_energy(state.learned.filters, distances, *predicted)
        state = SpatialState(learned, (state.clock + 1) % self._stride)
        return state, (mean, share, jnp.where(sounding, energy, 0))

    @property
    def _stride(self) -> int:
        return max(round(_INTERVAL / self.bank.hop), 1)

    def _learn(
        self,
        channels: Complex[Array, "channels bins"],
        level: Float[Array, " bins"],
        share: Float[Array, " bins"],
        memory: RecognitionState,
        sounding: Bool[Array, ""],
        old: Learned,
    ) -> Learned:
        """Dividing by |y| keeps one loud moment from ruling a covariance for long."""
        rates = smoothing_rate(self._stride * self.bank.hop, self.memory)[:, None]
        rates, weights = jnp.where(sounding, rates, 0), jnp.stack([share, 1 - share]) ** 3 + 1e-4
        gains = rates * weights * jax.lax.rsqrt(level + SILENCE)[None]
        covariances = apply_gain(old.covariances, (1 - rates)[:, None, None])
        covariances += spatial.outer(channels)[None] * gains[:, None, None].astype(channels.dtype)
        weights = old.weights + rates * (weights - old.weights)
        return self._learned(covariances, weights, level, select(sounding, memory, old.recognition))

    def _learned(
        self, covariances: Array, weights: Array, level: Array, memory: RecognitionState
    ) -> Learned:
        # The first few frames alone give covariances that are nearly singular.
        shrinkage = 0.01 * jnp.exp(-100 * weights.sum(axis=0))
        filters = spatial.wiener_filters(covariances, self.microphones, shrinkage)
        cues = source_cues(covariances, weights, level, self.microphones, self.bank.frequencies)
        return Learned(covariances, weights, filters, cues, memory)
