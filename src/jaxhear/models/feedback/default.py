"""The default canceller: a Kalman filter that learns its device and notices a change of path."""

import math
from dataclasses import fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import in_default_precision
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.feedback.canceller import LOOP_LOSS, Observation, Update
from jaxhear.models.feedback.partitions import PartitionedCanceller
from jaxhear.models.feedback.prior import (
    PathChange,
    add_step,
    inferred_prior,
    prior_shape,
    probability_of_motion,
)
from jaxhear.models.feedback.source import QUIETEST_SOURCE
from jaxhear.models.feedback.tuning import CancellerTuning

__all__ = ["FeedbackCanceller"]

_IDENTIFIED = ("drift", "device_level")
_NEGLIGIBLE_PRIOR = 1e-8
_ENVELOPE_WIDTH = 0.001
_LARGEST_CHANGE = 0.1
"""Beyond the fixed prior, the largest path that moves, over the one that the error implies."""


class PathBelief(NamedTuple):
    """What the canceller knows of each bin of the path, beside its mean.

    Attributes:
        variance: The posterior's.
        change: The estimate's recent steps.
        error_power: The recent power of the whitened error.
        prior: The prior's variance, at the level that has been inferred.
        coupling: The share of the whitened loudspeaker's power that `variance` leaves as feedback.
    """

    variance: Float[Array, "*batch partitions bins"]
    change: PathChange
    error_power: Float[Array, "*batch 1 bins"]
    prior: Float[Array, "*batch partitions bins"]
    coupling: Float[Array, "*batch"]


class FeedbackCanceller(PartitionedCanceller):
    """PEM-FDKF that infers the level of its prior and its process noise while it runs.

        F(0) ~ N(0, level × prior),    F(κ+1) ~ N(F(κ), (drift + p(moving) change) |F|²)

    This holds in each bin, with a level for each band. It is tuned to have a `FrequencyShift` in
    the forward path. In a closed loop without one, fix the level with `prior_margin=0`.

    Args:
        sample_rate: In Hz.
        block_size: In samples, by default the hearing aid's.
        length: Of the path, in seconds.
        partition: The seconds in each part of it, by default 8 ms, or 4 ms where that fits better.
            Where the path rings across a boundary, it is cancelled less well.
        order, window: Of the source's predictor, and the seconds to which it is fitted.
        tuning: The parameters.

    >>> import jaxhear, numpy as np
    >>> from jaxhear.metrics.feedback import misadjustment
    >>> from jaxhear.scenes.paths import synthetic_path
    >>> played, path = np.random.default_rng(0).normal(size=16000), synthetic_path(16000)
    >>> canceller, heard = FeedbackCanceller(16000), np.convolve(played, path)[:16000]
    >>> _, outputs = jaxhear.run(canceller, canceller.blocks(heard, played))
    >>> bool(misadjustment(path, outputs.path[-1]) < -20)
    True
    """

    tuning: CancellerTuning

    def __init__(
        self,
        sample_rate: int,
        *,
        block_size: int | None = None,
        length: float = 0.008,
        partition: float | None = None,
        order: int = 7,
        window: float = 0.01,
        tuning: CancellerTuning | None = None,
    ) -> None:
        unit = 0.004 if partition is None else partition
        if not (0 < length < math.inf and 1 <= unit * sample_rate < math.inf):
            raise ValueError(
                "`length` must be positive and `partition` at least one sample, but got "
                f"{length} and {unit} seconds at {sample_rate} Hz."
            )
        self.tuning = CancellerTuning() if tuning is None else tuning
        self.sample_rate, self.order = sample_rate, order
        self.block_size = FilterBank(sample_rate).block_size if block_size is None else block_size
        units = math.ceil(length / unit - 1e-6)
        self.partitions = units // 2 if partition is None and units % 2 == 0 else units
        self.taps = units * int(unit * sample_rate + 1e-6)
        self.window_size = round(window * sample_rate)

    def unidentified(self) -> Needs:
        tuned = [x.name for x in fields(self.tuning) if x.name not in _IDENTIFIED]
        return super().unidentified() | {f"tuning.{name}": LOOP_LOSS for name in tuned}

    def init_adaptation(self) -> PathBelief:
        prior = self._prior_shape()
        zero = jnp.zeros_like(prior)
        origin = jax.lax.complex(zero, zero)
        return PathBelief(
            prior, PathChange(origin, origin, zero), zero[:1], prior, prior.mean(1).sum()
        )

    def adapt(
        self, path: Float[Array, " taps"], belief: PathBelief, evidence: Observation
    ) -> Update:
        tuning, hop = self.tuning, self.block_size / self.sample_rate
        spectra = self.transform(path, evidence.whitened_loudspeaker, evidence.error)

        latest, kept = power(spectra.error) / self.span, jnp.exp(-hop / tuning.source_smoothing)
        error_power = kept * belief.error_power + (1 - kept) * latest
        now, lately, overall = tuning.source_weights
        source = now * latest + lately * error_power + overall * jnp.mean(evidence.error**2)

        shape, found = self._prior_shape(), tuning.prior_margin * power(spectra.path)
        prior = inferred_prior(shape, found, belief.variance, self._frequencies)
        # The prior's share of the precision is exchanged, and the data's stays.
        variance = belief.variance
        variance /= 1 + (variance / prior - variance / belief.prior)

        # A change too large for the error would let a biased estimate feed its own growth.
        played = jnp.mean(evidence.whitened_loudspeaker**2) + QUIETEST_SOURCE
        size = power(spectra.path) + tuning.least_size * prior
        size /= 1 + size / jnp.minimum(prior, shape + _LARGEST_CHANGE * error_power.mean() / played)
        change = add_step(belief.change, spectra.path, jnp.exp(-hop / tuning.memory))
        moving = probability_of_motion(change, variance, size, tuning)
        process_noise = hop * (tuning.drift + moving * tuning.change) * size
        variance = jnp.minimum(variance + process_noise, prior)

        tap_variance, sent = variance / self.partition_size, power(spectra.loudspeaker)
        explained = tap_variance * sent
        total = explained.sum(0, keepdims=True) + source + QUIETEST_SOURCE
        faded = (1 - jnp.exp(-hop * tuning.fading)) / (1 + prior[:1] / _NEGLIGIBLE_PRIOR)
        both = [spectra.correction(tap_variance / total), apply_gain(spectra.path, faded)]
        correction, loss = self.constrain(jnp.concatenate(both)).reshape(2, -1)
        path += self._tap_steps(path, tap_variance.mean(1).sum()) * correction - loss

        points = self.span + self.partition_size
        variance *= 1 - tuning.trust * (self.span / points) * explained / total
        coupling = (variance * (sent / points + QUIETEST_SOURCE)).mean(1).sum() / played
        return Update(path, PathBelief(variance, change, error_power, prior, coupling))

    def feedback_variance(
        self, belief: PathBelief, whitened: Float[Array, " played"]
    ) -> Float[Array, ""]:
        """The loudspeaker is taken to keep the shape of its spectrum from the block before."""
        return belief.coupling * jnp.mean(whitened**2)

    @property
    def _frequencies(self) -> Float[np.ndarray, " bins"]:
        return np.fft.rfftfreq(self.partition_size + self.span, 1 / self.sample_rate)

    def _prior_shape(self) -> Float[Array, "partitions bins"]:
        lags = jnp.arange(float(self.partitions)) * self.partition_size / self.sample_rate
        return prior_shape(in_default_precision(self.tuning), self._frequencies, lags)

    def _tap_steps(
        self, path: Float[Array, " taps"], variance: Float[Array, ""]
    ) -> Float[Array, " taps"]:
        """Larger where the estimate has energy, for a path rings only briefly, at some delay."""
        half = round(_ENVELOPE_WIDTH / 2 * self.sample_rate)
        window = np.hanning(2 * half + 3)[1:-1]
        envelope = convolve(jnp.pad(path**2, half), jnp.asarray(window / window.sum()))
        least, most = self.tuning.tap_steps
        of_variance, of_mean = self.tuning.tap_thresholds
        threshold = of_variance * variance + of_mean * envelope.mean()
        lags = jnp.arange(float(self.taps)) / self.sample_rate
        early = db_to_power(-self.tuning.tap_decay * lags)
        large = early * envelope / (early * envelope + threshold)
        return large * most + (1 - large) * early * least
