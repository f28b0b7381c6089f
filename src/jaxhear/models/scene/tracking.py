"""Inference of the spatial covariances and of the talker's share of each bin, frame by frame."""

import functools
from typing import Any, ClassVar, NamedTuple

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
from jaxhear.models.scene.localisation import DELAYS, LocalisationState, Localiser, steering
from jaxhear.models.scene.recognition import (
    Recognition,
    RecognitionState,
    SourceCues,
    View,
    frame_cues,
    source_cues,
)

_INTERVAL = 0.016  # Seconds between the frames that are learned from. Closer ones add little.
_PATIENCE = 4  # So many of those must have other microphones before it starts again with them.
_FORGOTTEN = 0.25, 0.06  # The most of each covariance that such a frame loses as the talker moves.

Powers = tuple[Float[Array, " bins"], Float[Array, " bins"]]


class Learned(NamedTuple):
    """What changes only when a frame is learned from. The talker comes first, and then the rest.

    Attributes:
        covariances: Running means of y yᴴ / |y|, each weighted by whether its source held the bin.
        weights: The running means of those weights.
        working: The microphones that they are of.
        waited: For how many frames in a row those have not been the ones that work.
        recognition, localisation: The states of the networks.
        view, filters, cues: What all that gives.
    """

    covariances: Complex[Array, "*batch 2 channels channels bins"]
    weights: Float[Array, "*batch 2 bins"]
    working: Bool[Array, "*batch channels"]
    waited: Int[Array, "*batch"]
    recognition: RecognitionState
    localisation: LocalisationState | None
    view: View
    filters: spatial.Filters
    cues: SourceCues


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
        localiser: Finds the talker's direction, for two ears. Without one the talker is ahead.
    """

    ADDED_FIELDS: ClassVar[dict[str, Any]] = {"localiser": None}

    bank: FilterBank
    microphones: tuple[int, ...] = eqx.field(static=True)
    memory: Float[Array, " 2"] = parameter(POSITIVE, default=(3.0, 2.0))
    recognition: Recognition = eqx.field(default_factory=Recognition.fitted)
    localiser: Localiser | None = None

    def init(self) -> SpatialState:
        """Nothing is known."""
        size, bins = sum(self.microphones), len(self.bank.frequencies)
        nothing = jnp.zeros((2, size, size, bins), complex), jnp.zeros((2, bins)), jnp.zeros(bins)
        place = None if self.localiser is None else self.localiser.init(bins)
        zero, working = jnp.zeros((), int), jnp.ones(size, bool)
        learned = self._learned(*nothing, working, zero, self.recognition.init(), place)
        return SpatialState(learned, zero)

    def update(
        self,
        state: SpatialState,
        channels: Complex[Array, "channels bins"],
        working: Bool[Array, " channels"],
        predicted: Powers,
        inferred: Powers,
    ) -> tuple[SpatialState, tuple[Complex[Array, "ears bins"], Float[Array, " bins"], Array]]:
        """Take in one frame.

        Args:
            state: After the frame before.
            channels: From `spatial.differences`.
            working: Which microphones work. Until the covariances are of these, no filter mixes
                them, and the frame is not scored.
            predicted: The powers of the talker and of the rest, by their priors, before the frame.
            inferred: The same after it.

        Returns:
            The next state; and the talker's posterior mean, its share, and the free energy.
        """
        learned, heard = state.learned, spatial.at_fronts(channels, self.microphones)
        complete, level = (working == learned.working).all(), power(heard).mean(axis=0)
        size = learned.working.sum().astype(float)
        estimates, distances = spatial.separate(learned.filters, channels)
        fits = size * jnp.log(distances + SILENCE) + learned.filters.log_determinants

        cues = frame_cues(
            channels, self.microphones, learned.view, estimates, fits, inferred, learned.cues
        )
        memory, odds = self.recognition(learned.recognition, cues, self.bank.frequencies)
        share, probabilities = jax.nn.sigmoid(odds[0]), jax.nn.softmax(odds[1:], axis=0)
        estimates = jnp.concatenate([jnp.where(complete, estimates, heard[None]), heard[None]])
        mean = apply_gain(estimates, probabilities[1:, None]).sum(axis=0)
        mean = jnp.where(working.sum() > 1, mean, heard)  # One microphone shows no direction.

        sounding = complete & (level.mean() > SILENCE)
        learn = functools.partial(self._learn, channels, working, level, share, memory, sounding)
        learned = when(state.clock == 0, learn, learned) if self._stride > 1 else learn(learned)
        energy = spatial.frame_energy(state.learned.filters, distances, size, *predicted)
        state = SpatialState(learned, (state.clock + 1) % self._stride)
        return state, (mean, share, jnp.where(sounding, energy, 0))

    @property
    def _stride(self) -> int:
        return max(round(_INTERVAL / self.bank.hop), 1)

    def _learn(
        self,
        channels: Complex[Array, "channels bins"],
        working: Bool[Array, " channels"],
        level: Float[Array, " bins"],
        share: Float[Array, " bins"],
        memory: RecognitionState,
        sounding: Bool[Array, ""],
        old: Learned,
    ) -> Learned:
        """Dividing by |y| keeps one loud moment from ruling a covariance for long."""
        waited = jnp.where((working != old.working).any() & working.any(), old.waited + 1, 0)
        changes = waited >= _PATIENCE
        working, waited = jnp.where(changes, working, old.working), jnp.where(changes, 0, waited)

        place, held = old.localisation, jnp.where(changes, 0, jnp.ones(2))
        if self.localiser is not None and place is not None:
            found = self.localiser(place, channels, self.microphones, self.bank.frequencies)
            is_binaural = old.view.used[0] & old.view.used[self.microphones[0]]
            found = select(is_binaural, found, self.localiser.init(len(level)))
            place = select(sounding, found, place)
            held *= 1 - jnp.where(sounding, place.movement(), 0) * jnp.array(_FORGOTTEN)

        rates = smoothing_rate(self._stride * self.bank.hop, self.memory)[:, None]
        rates, weights = jnp.where(sounding, rates, 0), jnp.stack([share, 1 - share]) ** 3 + 1e-4
        gains, held = (
            rates * weights * jax.lax.rsqrt(level + SILENCE)[None],
            held[:, None] * (1 - rates),
        )
        covariances = apply_gain(old.covariances, held[:, None, None])
        covariances += spatial.outer(channels)[None] * gains[:, None, None].astype(channels.dtype)
        weights = held * old.weights + rates * weights
        memory = select(sounding, memory, old.recognition)
        return self._learned(covariances, weights, level, working, waited, memory, place)

    def _learned(
        self,
        covariances: Array,
        weights: Array,
        level: Array,
        working: Array,
        waited: Array,
        memory: RecognitionState,
        place: LocalisationState | None,
    ) -> Learned:
        frequencies, used = self.bank.frequencies, spatial.in_use(working, self.microphones)
        posterior = jnp.zeros(len(DELAYS)) if place is None else place.posterior
        view = View(used, steering(posterior, frequencies))
        # The first few frames alone give covariances that are nearly singular.
        shrinkage = 0.01 * jnp.exp(-100 * weights.sum(axis=0))
        filters = spatial.wiener_filters(covariances, self.microphones, used, shrinkage)
        cues = source_cues(covariances, weights, level, self.microphones, view, frequencies)
        return Learned(covariances, weights, working, waited, memory, place, view, filters, cues)
