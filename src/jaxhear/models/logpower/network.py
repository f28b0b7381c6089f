"""A small recurrent network, from each band's cues to a correction of its ln(speech / noise)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.module import Module, parameter
from jaxhear.inference.layers import Dense, GatedUnit, shipped

GROUP = 4
"""The bands in a group. All groups share their weights, but for a bias."""

SHARED, PASSED = 8, 4
"""A group shows this many of its features to the whole spectrum, and to each neighbour."""


class BandLayer(Dense):
    """One that `fit` moves only when it is named."""

    weights: Float[Array, "inputs outputs"] = parameter(learned=False)
    bias: Float[Array, "*groups outputs"] = parameter(learned=False)


class BandRecurrence(GatedUnit):
    """Likewise."""

    input: BandLayer
    feedback: Float[Array, "units 2*units"] = parameter(learned=False)


class Hidden(NamedTuple):
    """The state of the network.

    Attributes:
        spectrum: That of the unit that sees the whole spectrum.
        groups: That of each group of bands.
    """

    spectrum: Float[Array, "*batch wide"]
    groups: Float[Array, "*batch groups narrow"]


class BandNetwork(Module):
    """One recurrence over the whole spectrum, which informs another in each group of bands.

    `fit` leaves its weights alone unless `trainable` lists them: one clip cannot identify so many.
    """

    encoder: BandLayer
    summary: BandLayer
    spectrum: BandRecurrence
    context: BandLayer
    groups: BandRecurrence
    mixer: BandLayer
    decoder: BandLayer

    @classmethod
    def fitted(cls) -> "BandNetwork":
        """The one that experiments/logpower/fit_denoiser.py wrote."""
        return shipped(cls, "fitted/network.npz")

    def init(self, *batch: int) -> Hidden:
        """At rest."""
        wide, narrow = len(self.spectrum.feedback), len(self.groups.feedback)
        return Hidden(
            jnp.zeros((*batch, wide)), jnp.zeros((*batch, len(self.encoder.bias), narrow))
        )

    def __call__(
        self, hidden: Hidden, cues: Float[Array, "*batch bands cues"]
    ) -> tuple[Hidden, Float[Array, "*batch bands"]]:
        """The next state and the corrections, for one frame."""
        batch, groups = cues.shape[:-2], cues.shape[-2] // GROUP
        features = jax.nn.relu(self.encoder(cues.reshape(*batch, groups, -1)))
        summary = jax.nn.relu(self.summary(features[..., :SHARED].reshape(*batch, -1)))
        spectrum = self.spectrum(hidden.spectrum, summary)
        context = self.context(spectrum).reshape(*batch, groups, -1)

        padding = [(0, 0)] * len(batch) + [(1, 1), (0, 0)]
        passed = jnp.pad(features[..., SHARED : SHARED + PASSED], padding)
        inputs = [features, context, passed[..., :-2, :], passed[..., 2:, :]]
        local = self.groups(hidden.groups, jnp.concatenate(inputs, axis=-1))
        correction = self.decoder(jax.nn.relu(self.mixer(local) + features))
        return Hidden(spectrum, local), correction.reshape(*batch, -1)
