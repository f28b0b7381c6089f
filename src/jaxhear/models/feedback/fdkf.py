"""The paper's frequency-domain Kalman filters."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.dsp.filterbank import power
from jaxhear.models.feedback.canceller import Evidence, Update
from jaxhear.models.feedback.partitions import (
    PartitionedCanceller,
    correction,
    paper_sizes,
    transform,
)
from jaxhear.models.feedback.source import QUIETEST_SOURCE

_NOISE_SMOOTHING = 0.91


class Uncertainty(NamedTuple):
    """The paper's P⁺ and M Φ_NN."""

    variance: Float[Array, "*batch partitions bins"]
    process_noise: Float[Array, "*batch partitions bins"]


class FDKF(PartitionedCanceller):
    """PEM-FDKF, or with several `partitions` PEM-PBFDKF (Bernardi et al. 2017, eq. 68).

        F(κ+1) = α F(κ) + N(κ),    Y(κ) = Σ U(κ) F(κ) + E(κ),    in each bin

    The path is `length` seconds long, and a block is a partition divided by `overlap`. α is the
    `transition` and P(0) the `prior`. `process_noise` is Φ_NN, the variance that each tap gains in
    a block. Left out, it is estimated from (1 - α²) E|F|². Both take a number or one for each bin.
    The defaults are the paper's. Its source power Φ_EE is `robust`: it comes from the very error
    that it scales, which softens each update. Otherwise Φ_EE is the predictor's variance from
    before the block, which suits a stationary source and is the choice for fitting Φ_NN.

    >>> import jaxhear, numpy as np
    >>> played = np.random.default_rng(0).normal(size=8000)
    >>> canceller = FDKF(16000, partitions=2)
    >>> _, outputs = jaxhear.run(canceller, canceller.blocks(0.1 * np.roll(played, 3), played))
    >>> round(float(outputs.path[-1, 3]), 2)
    0.1
    """

    estimates_noise: bool = eqx.field(static=True)
    robust: bool = eqx.field(static=True)
    transition: Float[Array, ""] = parameter(UNIT_INTERVAL)
    prior: Float[Array, "..."] = parameter(POSITIVE)
    process_noise: Float[Array, "..."] = parameter(NON_NEGATIVE)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        partitions: int = 1,
        overlap: int = 1,
        order: int = 14,
        window: float = 0.01,
        transition: FloatLike = 0.99999,
        prior: FloatLike = 1.6e-2,
        process_noise: FloatLike | None = None,
        robust: bool = True,
    ) -> None:
        self.sample_rate, self.partitions, self.order = sample_rate, partitions, order
        self.taps, self.block_size = paper_sizes(sample_rate, length, partitions, overlap)
        self.window_size = round(window * sample_rate)
        self.estimates_noise, self.robust = process_noise is None, robust
        self.transition, self.prior = as_float(transition), as_float(prior)
        self.process_noise = as_float(0.0 if process_noise is None else process_noise)

    def __check_init__(self) -> None:
        bins = self.span + 1
        for name in ("prior", "process_noise"):
            if getattr(self, name).shape not in ((), (bins,), (self.partitions, bins)):
                raise ValueError(
                    f"FDKF.{name} must be a number or have the shape ({bins},) or "
                    f"({self.partitions}, {bins}), but has {getattr(self, name).shape}."
                )

    @property
    def span(self) -> int:
        return self.partition_size

    def init_adaptation(self) -> Uncertainty:
        variance = jnp.broadcast_to(self.prior, (self.partitions, self.span + 1))
        return Uncertainty(variance, jnp.zeros_like(variance))

    def adapt(
        self, path: Float[Array, " taps"], adaptation: Uncertainty, evidence: Evidence
    ) -> Update:
        spectra, size = transform(path, evidence, self.partitions), 2 * self.span
        variance, process_noise = adaptation
        if self.estimates_noise:
            renewed = (1 - self.transition) * (1 + self.transition)
            latest = renewed * (power(spectra.path) + variance)
            process_noise = _NOISE_SMOOTHING * process_noise + (1 - _NOISE_SMOOTHING) * latest
        else:
            process_noise = jnp.broadcast_to(size * self.process_noise, variance.shape)
        variance = self.transition**2 * variance + process_noise

        instant = jnp.maximum(power(spectra.error) / self.span, jnp.mean(evidence.error**2))
        source = instant if self.robust else evidence.variance
        explained = variance * power(spectra.loudspeaker)
        total = explained + size * (source + QUIETEST_SOURCE)
        path += correction(spectra, variance / total, self.taps, self.span)
        variance *= 1 - self.span / size * explained / total
        return Update(self.transition * path, Uncertainty(variance, process_noise))
