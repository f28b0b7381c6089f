"""The default canceller: a Kalman filter that knows hearing aids and notices a change of path."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.feedback.canceller import Evidence, Update
from jaxhear.models.feedback.motion import Course, follow, probability_of_motion
from jaxhear.models.feedback.partitions import (
    PartitionedCanceller,
    constrain,
    correction,
    transform,
)
from jaxhear.models.feedback.source import QUIETEST_SOURCE
from jaxhear.models.feedback.tuning import PRIOR_FREQUENCIES, CancellerTuning

_LEAST_PRIOR = 1e-11
"""A path gain of -110 dB, which no forward gain makes audible."""

_NEGLIGIBLE_PRIOR = 1e-8
_ENVELOPE_WIDTH = 0.001


class PathBelief(NamedTuple):
    """The variance of the path's spectrum, the estimate's course, and the recent error power."""

    variance: Float[Array, "*batch partitions bins"]
    course: Course
    error_power: Float[Array, "*batch 1 bins"]


class FeedbackCanceller(PartitionedCanceller):
    """PEM-PBFDKF with a prior learned from hearing aids and a process noise inferred online.

        F(0) ~ N(0, prior),    F(κ+1) ~ N(F(κ), (drift + p(moving) change) |F|²),    in each bin

    The path is `length` seconds long, in partitions of `partition` seconds. The block is the
    hearing aid's unless given. It is tuned to have a `FrequencyShift` in the forward path.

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
        partition: float = 0.004,
        order: int = 7,
        window: float = 0.01,
        tuning: CancellerTuning | None = None,
    ) -> None:
        if not (0 < length < math.inf and 1 <= partition * sample_rate < math.inf):
            raise ValueError(
                "`length` must be positive and `partition` at least one sample, but got "
                f"{length} and {partition} seconds at {sample_rate} Hz."
            )
        self.tuning = CancellerTuning() if tuning is None else tuning
        self.sample_rate, self.order = sample_rate, order
        self.block_size = FilterBank(sample_rate).block_size if block_size is None else block_size
        self.partitions = math.ceil(length / partition - 1e-6)
        self.taps = self.partitions * int(partition * sample_rate + 1e-6)
        self.window_size = round(window * sample_rate)

    def init_adaptation(self) -> PathBelief:
        prior = self._prior()
        zero = jnp.zeros_like(prior)
        origin = jax.lax.complex(zero, zero)
        return PathBelief(prior, Course(origin, origin, zero), zero[:1])

    def adapt(self, path: Float[Array, " taps"], belief: PathBelief, evidence: Evidence) -> Update:
        tuning, hop = self.tuning, self.block_size / self.sample_rate
        spectra, prior = transform(path, evidence, self.partitions), self._prior()

        size = power(spectra.path) + tuning.least_size * prior
        size /= 1 + size / prior
        course = follow(belief.course, spectra.path, jnp.exp(-hop / tuning.memory))
        moving = probability_of_motion(course, belief.variance, size, tuning)
        process_noise = hop * (tuning.drift + moving * tuning.change) * size
        variance = jnp.minimum(belief.variance + process_noise, prior)

        latest, kept = power(spectra.error) / self.span, jnp.exp(-hop / tuning.source_smoothing)
        error_power = kept * belief.error_power + (1 - kept) * latest
        now, lately, overall = tuning.source_weights
        source = now * latest + lately * error_power + overall * jnp.mean(evidence.error**2)

        tap_variance = variance / self.partition_size
        explained = tap_variance * power(spectra.loudspeaker)
        total = explained.sum(0, keepdims=True) + source + QUIETEST_SOURCE
        steps = self._tap_steps(path, tap_variance.mean(1).sum())
        path += steps * correction(spectra, tap_variance / total, self.taps, self.span)
        seen = self.span / (self.span + self.partition_size)
        variance *= 1 - tuning.trust * seen * explained / total

        faded = (1 - jnp.exp(-hop * tuning.fading)) / (1 + prior[:1] / _NEGLIGIBLE_PRIOR)
        path -= constrain(apply_gain(spectra.path, faded), self.taps, self.span)
        return Update(path, PathBelief(variance, course, error_power))

    def _prior(self) -> Float[Array, "partitions bins"]:
        frequencies = np.fft.rfftfreq(self.partition_size + self.span, 1 / self.sample_rate)
        knots = np.eye(len(PRIOR_FREQUENCIES))
        shares = np.stack([np.interp(frequencies, PRIOR_FREQUENCIES, knot) for knot in knots])
        level = jnp.sum(self.tuning.prior[:, None] * jnp.asarray(shares), 0, keepdims=True)
        lags = jnp.arange(float(self.partitions)) * self.partition_size / self.sample_rate
        return db_to_power(level - self.tuning.prior_decay * lags[:, None]) + _LEAST_PRIOR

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
        return least + (most - least) * envelope / (envelope + threshold)
