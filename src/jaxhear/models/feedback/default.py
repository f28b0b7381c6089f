"""The default canceller: a Kalman filter that learns its device and notices a change of path."""

import math
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Bounded, Real
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import in_default_precision
from jaxhear.core.module import Module, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.feedback.canceller import (
    LOOP_LOSS,
    QUIETEST_SOURCE,
    Observation,
    PartitionedCanceller,
    Update,
)

PRIOR_FREQUENCIES = (0, 375, 550, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)
"""Where the prior is given, in Hz. It is linear in dB between them."""

_PRIOR = (-85.7, -72.1, -54.7, -37.2, -32.5, -28.8, -22.8, -36.1, -43.9, -35.1, -52.0, -70.5)
_NO_OFFSETS = (0.0,) * len(PRIOR_FREQUENCIES[2:])

_IDENTIFIED = ("drift", "device_level")
_NEGLIGIBLE_PRIOR = 1e-8
_ENVELOPE_WIDTH = 0.001
_LARGEST_CHANGE = 0.1
"""Beyond the fixed prior, the largest path that moves, over the one that the error implies."""

_LEAST_PRIOR = 1e-11
"""A path gain of -110 dB, which no forward gain makes audible."""

_SHRINKAGE = 0.9
"""The pull of p(level): where the data say nothing, the level falls by this factor in a block."""

_HIGHEST_LEVEL = 1e6
_UNSHIFTED, _SHIFTED = 250.0, 450.0
"""In Hz. Sound that is not shifted biases the estimate, so it is no evidence of the level."""

_NEGLIGIBLE_STEP = 1e-4
"""Steps whose power is this far below the variance of the estimate say nothing."""


class CancellerTuning(Module):
    """What `FeedbackCanceller` assumes, in units that hold at any sample rate.

    The defaults come from experiments/feedback/fit_feedback.py, which fits them through the closed
    loop on the paths of Linh Tran's PEM-AFC code, and then sets `change` and `fading` by hand.

    Attributes:
        prior: The power gain in dB that a path may have at each of `PRIOR_FREQUENCIES`, at least.
        prior_decay: The dB by which it falls for each second that a partition lags.
        drift, change: The variance that a still and a moving path gain in a second, relative to
            the path's power.
        least_size: That power is taken to be at least this share of the prior.
        memory: The seconds over which the path-change statistic is summed.
        motion_weights, motion_threshold: The log odds of motion weigh that statistic overall, in
            the bin and in the partition, less the threshold.
        source_smoothing, source_weights: The shares in the source's power of the bin's error, of
            that error over `source_smoothing` seconds, and of the error in all bins.
        trust: The share of a block's information that counts as new.
        tap_steps: The relative step of a negligible tap and of a large one.
        tap_thresholds: A tap is large above these times the taps' variance and mean power.
        fading: The rate, per second, at which the estimate returns to zero where the prior is
            negligible. It undoes the bias from sound that is not shifted.
        prior_margin: The prior rises in each band to this many times the estimate's power, which
            leaves room for the path to change. With zero the prior is fixed.
        tap_decay: The dB by which a tap counts as smaller for each second that it lags.
        device_level: The dB, up to ±15, that a device adds to `prior` at each frequency from 550 Hz
            up. A plain `fit` learns this and `drift`. It gets no more freedom, since in a closed
            loop a wide prior at low frequencies would pass for a good one by predicting the source.
    """

    ADDED_FIELDS: ClassVar = {"prior_margin": 0.0, "tap_decay": 0.0, "device_level": _NO_OFFSETS}

    prior: Float[Array, " knots"] = parameter(Real(10.0), default=_PRIOR)
    prior_decay: Float[Array, ""] = parameter(NON_NEGATIVE, default=1660.0)
    drift: Float[Array, ""] = parameter(NON_NEGATIVE, default=0.000269)
    change: Float[Array, ""] = parameter(NON_NEGATIVE, default=5.0)
    least_size: Float[Array, ""] = parameter(POSITIVE, default=0.00486)
    memory: Float[Array, ""] = parameter(POSITIVE, default=1.21)
    motion_weights: Float[Array, " 3"] = parameter(NON_NEGATIVE, default=(6.38, 1.01, 0.71))
    motion_threshold: Float[Array, ""] = parameter(Real(3.0), default=8.71)
    source_smoothing: Float[Array, ""] = parameter(POSITIVE, default=0.0132)
    source_weights: Float[Array, " 3"] = parameter(POSITIVE, default=(0.0618, 0.602, 0.391))
    trust: Float[Array, ""] = parameter(UNIT_INTERVAL, default=0.879)
    tap_steps: Float[Array, " 2"] = parameter(Bounded(0.0, 2.0), default=(0.0576, 1.56))
    tap_thresholds: Float[Array, " 2"] = parameter(POSITIVE, default=(0.105, 0.0113))
    fading: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False, default=3.0)
    prior_margin: Float[Array, ""] = parameter(NON_NEGATIVE, default=3.17)
    tap_decay: Float[Array, ""] = parameter(NON_NEGATIVE, default=740.0)
    device_level: Float[Array, " bands"] = parameter(Bounded(-15.0, 15.0), default=_NO_OFFSETS)

    def __check_init__(self) -> None:
        for field in fields(self):
            found, wanted = getattr(self, field.name).shape, np.shape(cast(Any, field.default))
            if found != wanted:
                raise ValueError(
                    f"CancellerTuning.{field.name} must have the shape {wanted}, but has {found}."
                )


class PathChange(NamedTuple):
    """The sums behind the path-change statistic, |displacement|² / travel.

    The updates of a Kalman filter whose process noise is right are uncorrelated, so the estimate
    wanders. When the path has moved they share a direction, and the estimate goes straight.

    Attributes:
        position: The latest estimate.
        displacement, travel: The fading sums of its steps, and of their powers.
    """

    position: Complex[Array, "*batch partitions bins"]
    displacement: Complex[Array, "*batch partitions bins"]
    travel: Float[Array, "*batch partitions bins"]

    def after(self, position: Complex[Array, "partitions bins"], kept: Array) -> "PathChange":
        """Add the step to `position`, and keep the share `kept` of each earlier step."""
        step = position - self.position
        displacement = apply_gain(self.displacement, kept) + step
        return PathChange(position, displacement, kept**2 * self.travel + power(step))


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
        prior = _inferred_prior(shape, found, belief.variance, self._frequencies)
        # The prior's share of the precision is exchanged, and the data's stays.
        variance = belief.variance
        variance /= 1 + (variance / prior - variance / belief.prior)

        # A change too large for the error would let a biased estimate feed its own growth.
        played = jnp.mean(evidence.whitened_loudspeaker**2) + QUIETEST_SOURCE
        size = power(spectra.path) + tuning.least_size * prior
        size /= 1 + size / jnp.minimum(prior, shape + _LARGEST_CHANGE * error_power.mean() / played)
        change = belief.change.after(spectra.path, jnp.exp(-hop / tuning.memory))
        moving = _probability_of_motion(change, variance, size, tuning)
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
        """The least variance of each bin of each partition."""
        tuning = in_default_precision(self.tuning)
        lags = jnp.arange(float(self.partitions)) * self.partition_size / self.sample_rate
        knots = tuning.prior + jnp.pad(tuning.device_level, (2, 0))
        gain = matmul(knots, triangles(np.array(PRIOR_FREQUENCIES), self._frequencies))[None]
        return db_to_power(gain - tuning.prior_decay * lags[:, None]) + _LEAST_PRIOR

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


def _inferred_prior(
    shape: Float[Array, "parts bins"],
    found: Float[Array, "parts bins"],
    variance: Float[Array, "parts bins"],
    frequencies: Float[np.ndarray, " bins"],
) -> Float[Array, "parts bins"]:
    """`shape`, raised in each band to the path's expected power: that `found`, and the `variance`.

        F ~ N(0, level × shape) in each bin,    p(level) ∝ a negative power of the level, from 1 up

    The level is inferred by expectation maximisation, with one iteration in each block. The bins
    that are not shifted take a falling share of the lowest band's level.
    """
    bands = triangles(np.array([x for x in PRIOR_FREQUENCIES if x > _SHIFTED]), frequencies)
    pooling = bands * (frequencies > _SHIFTED)
    used = pooling.any(1)
    spreading = bands * np.interp(frequencies, [_UNSHIFTED, _SHIFTED], [0, 1])
    expected, least = (
        matmul(x.sum(0), pooling[used].T) for x in (found + _SHRINKAGE * variance, shape)
    )
    levels = jnp.log(jnp.clip(expected / least, 1, _HIGHEST_LEVEL))
    return shape * jnp.exp(matmul(levels, spreading[used]))[None]


def _probability_of_motion(
    change: PathChange,
    variance: Float[Array, "partitions bins"],
    size: Float[Array, "partitions bins"],
    tuning: CancellerTuning,
) -> Float[Array, "partitions bins"]:
    """A logistic function of the path-change statistic, which averages one for a random walk.

    It is pooled over everything, over each bin and over each partition, with weights `size`.
    """
    statistic = power(change.displacement) / (change.travel + _NEGLIGIBLE_STEP * variance)
    both = jnp.stack([size * statistic, size])
    by_partition = both.sum(2, keepdims=True)
    pools = by_partition.sum(1, keepdims=True), both.sum(1, keepdims=True), by_partition
    log_odds = -tuning.motion_threshold
    for weight, (weighted, weights) in zip(tuning.motion_weights, pools, strict=True):
        log_odds += weight * jnp.log((1 + weighted / weights) / 2)
    return jax.nn.sigmoid(log_odds)
