"""The posterior over the talker's share of each bin, from a small recurrent network."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.module import Module
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import Bands, triangles, warped
from jaxhear.inference.layers import Dense, GatedUnit, shipped

__all__ = ["BANDS", "Recognition", "RecognitionState"]

BANDS = 20
"""From 60 Hz to 7.5 kHz. They are 90 Hz apart at first, and later a quarter of an octave."""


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
        features = jax.nn.relu(self.encoder(cues.T))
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
