"""The default canceller: a Kalman filter that knows hearing aids and notices a change of path."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.feedback.canceller import Canceller, Evidence, Update
from jaxhear.models.feedback.partitions import check_partitions, correction, transform
from jaxhear.models.feedback.source import SILENCE
from jaxhear.models.feedback.tuning import PRIOR_FREQUENCIES, Tuning


class PathBelief(NamedTuple):
    variance: Float[Array, "*batch partitions bins"]
    source: Float[Array, "*batch 1 bins"]
    previous: Complex[Array, "*batch partitions bins"]
    course: Complex[Array, "*batch partitions bins"]
    scatter: Float[Array, "*batch partitions bins"]


class FeedbackCanceller(Canceller):
    """A partitioned Kalman filter with a learned prior and a process noise inferred online."""

    tuning: Tuning
    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    partitions: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    window_size: int = eqx.field(static=True)

    def __init__(
        self,
        sample_rate: int,
        *,
        block_size: int | None = None,
        length: float = 0.008,
        partition: float = 0.004,
        order: int = 7,
        window: float = 0.01,
        tuning: Tuning | None = None,
    ) -> None:
        self.tuning = Tuning() if tuning is None else tuning
        self.sample_rate, self.order = sample_rate, order
        self.block_size = FilterBank(sample_rate).block_size if block_size is None else block_size
        self.partitions = math.ceil(length / partition - 1e-6)
        self.taps = self.partitions * int(partition * sample_rate + 1e-6)
        self.window_size = round(window * sample_rate)

    def __check_init__(self) -> None:
        check_partitions(self.taps, self.partitions)

    def prior(self) -> Float[Array, "partitions bins"]:
        length, t = self.taps // self.partitions, self.tuning
        frequencies = np.fft.rfftfreq(length + self.span, 1 / self.sample_rate)
        delays = jnp.arange(float(self.partitions)) * length / self.sample_rate
        level = jnp.interp(jnp.asarray(frequencies), jnp.asarray(PRIOR_FREQUENCIES), t.prior)
        return db_to_power(level[None] - t.decay * delays[:, None])

    def init_adaptation(self) -> PathBelief:
        prior = self.prior()
        zero = jnp.zeros_like(prior)
        still = jax.lax.complex(zero, zero)
        return PathBelief(prior, zero[:1], still, still, zero)

    def adapt(self, path: Float[Array, " taps"], belief: PathBelief, evidence: Evidence) -> Update:
        t, hop = self.tuning, self.block_size / self.sample_rate
        length = self.taps // self.partitions
        spectra, prior = transform(path, evidence, self.partitions), self.prior()
        kept = jnp.exp(-hop / t.memory)
        move = spectra.path - belief.previous
        course = apply_gain(belief.course, kept) + move
        scatter = kept**2 * belief.scatter + power(move)
        straight = power(course)
        tiny = 1e-16
        ratios = [
            straight.sum(axis, keepdims=True) / (scatter.sum(axis, keepdims=True) + tiny)
            for axis in ((0, 1), 0, 1)
        ]
        odds = sum(w * jnp.log((1 + r) / 2) for w, r in zip(t.weights, ratios, strict=True))
        moving = jax.nn.sigmoid(odds - t.threshold)
        size = power(spectra.path) + t.floor * prior
        noise = hop * (t.drift + moving * t.change) * size * prior / (size + prior)
        variance = jnp.minimum(belief.variance + noise, prior)

        error = power(spectra.error) / self.span
        source = belief.source + (1 - jnp.exp(-hop / t.smoothing)) * (error - belief.source)
        explained = variance / length * power(spectra.loudspeaker)
        total = (
            explained.sum(0, keepdims=True)
            + t.mix[0] * error
            + t.mix[1] * source
            + t.mix[2] * jnp.mean(evidence.error**2)
            + SILENCE
        )
        path += correction(spectra, variance / length / total, self.taps, self.span)
        variance *= 1 - t.trust * self.span / (self.span + length) * explained / total
        return Update(path, PathBelief(variance, source, spectra.path, course, scatter))
