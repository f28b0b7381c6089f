"""A small recurrent network, from each band's cues to a correction of its ln(speech / noise).

The cues are what it is shown of each frame. Only ratios of power appear in them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhear.core.loops import plain_loop
from jaxhear.core.module import Module, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.inference.layers import Dense, GatedUnit, shipped

FINE_BANDS, CUES, LEARNED_CUES = 128, 8, 3
_SPACING, _SINGLE, _TOP = 31.25, 64, 7600.0

GROUP = 4
"""The bands in a group. All groups share their weights, but for a bias."""

SHARED, PASSED = 8, 4
"""A group shows this many of its features to the whole spectrum, and to each neighbour."""

PERIOD = 0.016
"""The seconds between steps of the recurrences, whatever the hop of the bank."""


def stride(bank: FilterBank) -> int:
    """The frames of this bank to each step of the recurrences."""
    return max(round(PERIOD / bank.hop), 1)


class FineBands(NamedTuple):
    """Bands that are the same at every sample rate: bins up to 2 kHz, and wider ones to 7.6 kHz.

    Attributes:
        centres: In Hz.
        membership: The band of each bin below the top.
        average: From those bins to their mean in each band. An empty band takes the nearest bin.
    """

    centres: Float[np.ndarray, " bands"]
    membership: Int[np.ndarray, " used"]
    average: Float[np.ndarray, "used bands"]

    def of_bins(self, values: Float[Array, "*time bins"]) -> Float[Array, "*time bands"]:
        """The mean of `values` in each band."""
        return matmul(values[..., : len(self.membership)], self.average)


@functools.lru_cache(maxsize=16)
def fine_bands(bank: FilterBank) -> FineBands:
    """The bands of this bank."""
    wide = np.geomspace(_SINGLE, _TOP / _SPACING, FINE_BANDS - _SINGLE + 1)
    edges = (np.append(np.arange(_SINGLE), np.rint(wide)) - 0.5) * _SPACING
    centres, hertz = (edges[:-1] + edges[1:]) / 2, bank.frequencies[bank.frequencies < edges[-1]]
    index = np.digitize(hertz, edges).astype(np.int32) - 1
    members = (index[:, None] == np.arange(FINE_BANDS)).astype(float)
    members[np.abs(hertz[:, None] - centres).argmin(axis=0), np.arange(FINE_BANDS)] = 1
    return FineBands(centres, index, members / members.sum(axis=0))


class Averages(NamedTuple):
    """Running means of the log-power.

    Attributes:
        recent, usual: In each band, over 50 ms and 1.5 s.
        overall: The logarithm of the mean power of all bands, over 3 s.
        frames: The number heard.
        last: In each band, that of the last frame alone.
    """

    recent: Float[Array, "*time bands"]
    usual: Float[Array, "*time bands"]
    overall: Float[Array, "*time"]
    frames: Float[Array, "*time"]
    last: Float[Array, "*time bands"]


def no_averages() -> Averages:
    """Before the first frame."""
    bands, scalar = jnp.zeros(FINE_BANDS), jnp.zeros(())
    return Averages(bands, bands, scalar, scalar, bands)


def frame_cues(
    bank: FilterBank,
    averages: Averages,
    level: Float[Array, "time bands"],
    noise: Float[Array, "time bands"],
    snr: Float[Array, "time bands"],
    heard: Bool[Array, " time"],
) -> tuple[Averages, Float[Array, "time bands cues"]]:
    """The next averages, and cues from each band's log-power and the suppressor's view of it.

    There are five, and in a bank with a `stride` above one three more that show onsets: a long
    frame hides them, and they cannot wait for the recurrences.
    """
    present = fine_bands(bank).centres < bank.sample_rate / 2

    def update(past: Averages, frame: tuple[Array, Array, Array]) -> tuple[Averages, tuple]:
        level, overall, heard = frame
        recent, usual, slow = (
            jnp.where(heard, jnp.maximum(bank.hop / time, 1 / (past.frames + 1)), 0)
            for time in (0.05, 1.5, 3.0)
        )
        change = jnp.where(past.frames > 0, jnp.clip(overall - past.overall, -20, 20), 0)
        start = jnp.where(past.frames > 0, past.overall, overall)
        now = Averages(
            past.recent + recent * (level - past.recent),
            past.usual + usual * (level - past.usual),
            start + jnp.log(1 - slow + slow * jnp.exp(change)),
            past.frames + jnp.where(heard, 1, 0.0),
            jnp.where(heard, level, past.last),
        )
        return now, (now, jnp.where(past.frames > 0, level - past.last, 0))

    overall = jax.nn.logsumexp(level[:, 2 : _SINGLE + 32], axis=1) - np.log(FINE_BANDS).item()
    averages, (means, rise) = plain_loop(update, averages, (level, overall, heard))
    cues = [
        (level - means.overall[:, None]) / 3 + 1.3,
        (level - noise) / 2.5 - 0.4,
        snr / 3 + 0.3,
        (level - means.usual) / 2,
        level - means.recent,
    ]
    if stride(bank) > 1:
        cues += [
            1.5 * rise,
            *(_around(jnp.where(present[None], x, 0)) for x in (3 * rise, cues[4])),
        ]
    return averages, _limited(cues, present)


def _around(values: Float[Array, "time bands"]) -> Float[Array, "time bands"]:
    """The mean over each band's group and, at half the weight, the two beside it."""
    means = values.reshape(len(values), -1, GROUP).mean(axis=2)
    means = jnp.hstack([means[:, :1], means, means[:, -1:]])
    return jnp.repeat(means[:, 1:-1] / 2 + (means[:, :-2] + means[:, 2:]) / 4, GROUP, axis=1)


def learned_cues(
    source: HiddenMarkovSource,
    level: Float[Array, "time bands"],
    posterior: Float[Array, "time bins"],
    offset: Float[Array, " time"],
) -> Float[Array, "time bands 3"]:
    """Each band's log-power over a learned noise's now and on average, and how that noise varies.

    `posterior` is the source's power in each frame, and `offset` the mean of its level.
    """
    bands, occupancy = fine_bands(source.bank), source.occupancy()
    spectra = bands.of_bins(jnp.exp(source.log_spectra))
    mean = jnp.log(matmul(occupancy, spectra))
    variation = mean - matmul(occupancy, jnp.log(spectra))
    cues = [
        (level - jnp.log(bands.of_bins(posterior) + 1e-30)) / 2 - 0.3,
        (level - mean[None] - offset[:, None]) / 2.5,
        jnp.broadcast_to(0.5 + jnp.log1p(variation), level.shape),
    ]
    return _limited(cues, bands.centres < source.bandwidth)


def _limited(cues: list[Array], present: np.ndarray) -> Float[Array, "time bands cues"]:
    """Between -4 and 4, and zero in a band that is not `present`."""
    return jnp.where(present[None, :, None], 4 * jnp.tanh(jnp.stack(cues, axis=-1) / 4), 0)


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


Features = Float[Array, "*batch groups narrow"]


class BandNetwork(Module):
    """One recurrence over the whole spectrum, which informs another in each group of bands.

    The recurrences step once in each `PERIOD`. The encoder and the decoder work on every frame, so
    in a bank with a shorter hop the slow state steers a quick path from the cues to the correction.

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
    def fitted(cls, low_latency: bool = False) -> "BandNetwork":
        """The one that experiments/logpower/fit_denoiser.py wrote for this delay."""
        return shipped(cls, f"fitted/{'low_latency' if low_latency else 'network'}.npz")

    def init(self, *batch: int) -> Hidden:
        """At rest."""
        wide, narrow = len(self.spectrum.feedback), len(self.groups.feedback)
        return Hidden(
            jnp.zeros((*batch, wide)), jnp.zeros((*batch, len(self.encoder.bias), narrow))
        )

    def encode(self, cues: Float[Array, "*batch bands cues"]) -> Features:
        """What each group makes of its own cues."""
        groups = cues.shape[-2] // GROUP
        return jax.nn.relu(self.encoder(cues.reshape(*cues.shape[:-2], groups, -1)))

    def recur(self, hidden: Hidden, features: Features) -> Hidden:
        """One step of both recurrences."""
        *batch, groups, _ = features.shape
        summary = jax.nn.relu(self.summary(features[..., :SHARED].reshape(*batch, -1)))
        spectrum = self.spectrum(hidden.spectrum, summary)
        context = self.context(spectrum).reshape(*batch, groups, -1)

        padding = [(0, 0)] * len(batch) + [(1, 1), (0, 0)]
        passed = jnp.pad(features[..., SHARED : SHARED + PASSED], padding)
        inputs = [features, context, passed[..., :-2, :], passed[..., 2:, :]]
        return Hidden(spectrum, self.groups(hidden.groups, jnp.concatenate(inputs, axis=-1)))

    def decode(self, steering: Features, features: Features) -> Float[Array, "*batch bands"]:
        """The corrections, from a frame's `features` and the `mixer` of the groups' last state."""
        return self.decoder(jax.nn.relu(steering + features)).reshape(*features.shape[:-2], -1)
