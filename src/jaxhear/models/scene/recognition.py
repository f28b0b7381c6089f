"""The posterior over the talker's share of each bin, from a small recurrent network.

Its cues are what a bin shows of the direction and the source of its sound, and none depends on the
level. The differences between the ears that the talker's direction should give are taken away, so
the talker seems to be ahead. Its sound reaches each front microphone before the one behind it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxhear.core.module import Module
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import Bands, triangles, warped
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.layers import Dense, GatedUnit, shipped
from jaxhear.models.scene.localisation import Steering
from jaxhear.models.scene.spatial import at_fronts, front_power, fronts, outer, ratio

CUES = 45
"""A network that takes fewer has the first of them."""

BANDS = 20
"""From 60 Hz to 7.5 kHz. They are 90 Hz apart at first, and later a quarter of an octave."""


class View(NamedTuple):
    """What the cues to a direction depend on, beside the sound.

    Attributes:
        used: Which channels are in use.
        steering: Toward the talker.
    """

    used: Bool[Array, "*batch channels"]
    steering: Steering


class SourceCues(NamedTuple):
    """What the covariances show.

    Attributes:
        directions: Where each source seems to be, and how much has been heard of it.
        levels: The usual power of each source, that of the last frame, and that below 1.5 kHz.
        talker: What is known of the talker's direction, and the frequency.
    """

    directions: Float[Array, "*batch cues bins"]
    levels: Float[Array, "*batch 4 bins"]
    talker: Float[Array, "*batch 4 bins"]


def source_cues(
    covariances: Complex[Array, "2 channels channels bins"],
    weights: Float[Array, "2 bins"],
    level: Float[Array, " bins"],
    microphones: tuple[int, ...],
    view: View,
    frequencies: Float[np.ndarray, " bins"],
) -> SourceCues:
    """From the running means of y yᴴ / |y| and of their weights, and the last frame's power."""
    low = np.flatnonzero((frequencies > 100) & (frequencies < 1500))
    usual = (front_power(covariances, microphones) / (weights + 1e-9)) ** 2
    broad = (jnp.sqrt(usual.mean(axis=0) + SILENCE)[low[0] : low[-1] + 1].mean() / 3) ** 2
    directions = [_direction(covariance, microphones, view) for covariance in covariances]
    phase, balance, absent = view.steering
    pitch = jnp.asarray(np.log(frequencies / 1500 + 0.2), float)
    return SourceCues(
        jnp.concatenate([*directions, jnp.log(weights + 1e-3) / 3 + 1]),
        jnp.stack([*usual, level, jnp.broadcast_to(broad, level.shape)]),
        jnp.stack(
            [jnp.broadcast_to(absent, level.shape), 1 - power(phase), jnp.abs(balance), pitch]
        ),
    )


def frame_cues(
    channels: Complex[Array, "channels bins"],
    microphones: tuple[int, ...],
    view: View,
    estimates: Complex[Array, "shares ears bins"],
    fits: Float[Array, "shares bins"],
    powers: tuple[Float[Array, " bins"], Float[Array, " bins"]],
    sources: SourceCues,
) -> Float[Array, "cues bins"]:
    """All that the recognition network is told of a frame.

    Args:
        channels: The frame.
        microphones: How many are at each ear.
        view: The channels in use, and the steering.
        estimates: What each Wiener filter keeps of it.
        fits: -ln p(its direction) under each filter's model.
        powers: Of the talker and of the rest, by their priors.
        sources: What the covariances show.

    Returns:
        `CUES` numbers for each bin.
    """
    heard = at_fronts(channels, microphones)
    level = power(heard).mean(axis=0, keepdims=True)
    kept, removed = power(estimates).mean(axis=1), power(heard[None] - estimates).mean(axis=1)
    direction = _direction(outer(channels), microphones, view)
    cues = [
        direction,
        ratio(jnp.concatenate([kept, removed]), level),
        2 * jnp.tanh((fits[:1] - fits[1:]) / 6),
        ratio(jnp.concatenate([level, powers[0][None]]), powers[1][None]),
        ratio(level, sources.levels),
        sources.directions,
        sources.talker,
        direction[1:2] * jnp.tanh(4 * view.steering.balance)[None],  # Nearer ahead, or further out?
    ]
    return jnp.concatenate(cues)


def _direction(
    covariance: Complex[Array, "channels channels bins"], microphones: tuple[int, ...], view: View
) -> Float[Array, "cues bins"]:
    """Coherences between the ears and along them. Those that the microphones lack are zero."""

    def own(i: int) -> Array:
        return covariance[i, i].real + SILENCE

    def coherence(i: int, j: int, phase: Array | int = 1) -> list[Array]:
        cross, scale = covariance[i, j] * phase, jax.lax.rsqrt(own(i)) * jax.lax.rsqrt(own(j))
        return [cross.real * scale, cross.imag * scale]

    used, (phase, balance, _) = view.used.astype(float), view.steering
    zero, ears = jnp.zeros(covariance.shape[-1]), fronts(microphones)
    pairs = [front for front, count in zip(ears, microphones, strict=True) if count > 1]
    across, along, gradients = [zero] * 4, [zero] * 3, [zero] * 2
    if len(ears) == 2:
        left, right = ears
        both, cross = own(left) + own(right), 2 * (covariance[left, right] * phase).real
        across = [*coherence(left, right, phase), (own(left) - own(right)) / both - balance]
        across.append(ratio(jnp.abs(both - cross), both))
        across = [cue * (used[left] * used[right]) for cue in across]
    if pairs:
        weights = [used[k + 1] / jnp.maximum(sum(used[j + 1] for j in pairs), 1) for k in pairs]
        each = [[*coherence(k, k + 1), ratio(own(k + 1), own(k))] for k in pairs]
        along = [sum(map(jnp.multiply, cue, weights), zero) for cue in zip(*each, strict=True)]
    if len(pairs) == 2:
        gradients = coherence(pairs[0] + 1, pairs[1] + 1, phase)
    return jnp.stack([*across, *along, *gradients])


class RecognitionState(NamedTuple):
    """What the network remembers.

    Attributes:
        bands: Of each band.
        spectrum: Of the whole spectrum.
    """

    bands: Float[Array, "*batch bands narrow"]
    spectrum: Float[Array, "*batch wide"]


class Recognition(Module):
    """A recognition model: it stands in for inference that has no closed form.

    One bin says little about whose it is. So the cues of the bins are pooled in bands, a recurrence
    in each band and one over all of them weigh the evidence across time and frequency, and each bin
    is then judged by its own cues in that context. experiments/scene/fit_scene.py fitted it.
    """

    encoder: Dense
    pooling: Dense
    spectrum: GatedUnit
    broadcast: Dense
    bands: GatedUnit
    context: Dense
    mixer: Dense
    decoder: Dense

    @classmethod
    def fitted(cls) -> "Recognition":
        """The network that is shipped."""
        return shipped(cls, "recognition.npz")

    def init(self) -> RecognitionState:
        """At rest."""
        narrow, wide = len(self.bands.feedback), len(self.spectrum.feedback)
        return RecognitionState(jnp.zeros((BANDS, narrow)), jnp.zeros(wide))

    def __call__(
        self,
        state: RecognitionState,
        cues: Float[Array, "cues bins"],
        frequencies: Float[np.ndarray, " bins"],
    ) -> tuple[RecognitionState, Float[Array, "outputs bins"]]:
        """The next state, and the log-odds of each bin."""
        average, spread = _bands(frequencies)
        features = jax.nn.relu(self.encoder(cues[: len(self.encoder.weights)].T))
        edges = jnp.pad(state.bands, [(1, 1), (0, 0)])
        pooled = jnp.hstack([matmul(average.T, features), edges[:-2] + edges[2:], state.bands])
        pooled = jax.nn.relu(self.pooling(pooled))
        spectrum = self.spectrum(state.spectrum, pooled.mean(axis=0))
        bands = self.bands(state.bands, pooled + self.broadcast(spectrum)[None])
        hidden = jax.nn.relu(self.mixer(features) + matmul(spread.T, self.context(bands)))
        return RecognitionState(bands, spectrum), self.decoder(hidden).T


def _bands(frequencies: Float[np.ndarray, " bins"]) -> Bands:
    """A band above the highest bin copies the last that has some."""
    spread = triangles(np.arange(BANDS), warped(frequencies, 60, 7500, BANDS, corner=500))
    weights = spread * (frequencies <= 8000)
    last = np.flatnonzero(weights.sum(axis=1) > 1)[-1]
    return Bands.weighted(weights[np.minimum(np.arange(BANDS), last)], spread)
