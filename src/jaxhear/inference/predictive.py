"""The density of a block of samples, under an autoregressive model that was set before it came.

Overlapping frames would count each sample several times. The errors of a linear predictor count
it once, and their Jacobian is one, so their density is that of the samples.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.inputs import split_missing
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.framing import frame
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.prediction import Predictor, autocorrelation, levinson

__all__ = [
    "Tracked",
    "block_surprise",
    "nothing_tracked",
    "prediction_errors",
    "student_surprise",
    "tracked_surprise",
]

_ORDER, _MEMORY_SECONDS = 8, 0.03
_LEAST_FREEDOM, _MOST_FREEDOM = 0.1, 16.0


def prediction_errors(
    source: Predictor, signal: Float[Array, " samples"]
) -> Float[Array, " errors"]:
    """What `source` cannot predict of `signal`, whose first `order` samples are only history."""
    if not source.coefficients.size:
        return signal
    return convolve(signal, jnp.concatenate([jnp.ones(1), -source.coefficients]))


def student_surprise(
    errors: Float[Array, " errors"],
    variance: ArrayLike,
    freedom: ArrayLike,
    observed: Bool[Array, " errors"] | None = None,
) -> Float[Array, ""]:
    """-ln p of white Gaussian errors that share an uncertain variance, and so are jointly t.

    Args:
        errors: Of one block.
        variance: The variance expected.
        freedom: The degrees of freedom: the number of samples that the expectation is worth.
        observed: Which errors count. By default all do.

    Returns:
        The surprise in nats.
    """
    observed = jnp.ones(len(errors), bool) if observed is None else observed
    count, scatter = observed.sum(dtype=errors.dtype), freedom * variance
    return (
        (freedom + count) / 2 * jnp.log1p(jnp.sum(errors**2, where=observed) / scatter)
        + count / 2 * jnp.log(jnp.pi * scatter)
        + (gammaln(freedom / 2) - gammaln((freedom + count) / 2))
    )


def block_surprise(
    source: Predictor, signal: Float[Array, " samples"], freedom: ArrayLike
) -> Float[Array, ""]:
    """-ln p of `signal` after its first `order` samples, which are history. A NaN is missing."""
    samples, observed = split_missing(signal)
    scored = observed[len(source.coefficients) :]
    return student_surprise(prediction_errors(source, samples), source.variance, freedom, scored)


class Tracked(NamedTuple):
    """What `tracked_surprise` remembers.

    Attributes:
        history: The latest samples.
        correlation: Their autocorrelation, summed over the recent past.
        samples: The number of samples in that sum.
    """

    history: Float[Array, " order"]
    correlation: Float[Array, " lags"]
    samples: Float[Array, ""]


def nothing_tracked() -> Tracked:
    """The state before the first sample."""
    return Tracked(jnp.zeros(_ORDER), jnp.zeros(_ORDER + 1), jnp.zeros(()))


def tracked_surprise(
    state: Tracked, blocks: Float[Array, "time block"], sample_rate: int
) -> tuple[Tracked, Float[Array, " time"]]:
    """The plainest model of sound: AR(8), fitted to the 30 ms before each block.

    It has no parameters. It is the density of a processor that has no model of its own input.

    Returns:
        The next state, and -ln p(block | the past) for each block.
    """
    size = blocks.shape[1]
    samples, observed = split_missing(blocks)
    decay = math.exp(-size / (_MEMORY_SECONDS * sample_rate))
    counts = observed.sum(axis=1, keepdims=True, dtype=samples.dtype)
    sums, before = jax.lax.scan(
        lambda total, terms: (decay * total + terms, total),
        jnp.append(state.correlation, state.samples),
        jnp.hstack([size * autocorrelation(samples, _ORDER), counts]),
    )
    coefficients, scatter = levinson(before[:, :-1])
    seen = before[:, -1] + _LEAST_FREEDOM
    sources = Predictor(coefficients, scatter / seen + SILENCE)
    signal = jnp.append(state.history, samples)
    errors = jax.vmap(prediction_errors)(sources, frame(signal, _ORDER + size, size))
    freedom = jnp.minimum(seen, _MOST_FREEDOM)
    energies = jax.vmap(student_surprise)(errors, sources.variance, freedom, observed)
    return Tracked(signal[blocks.size :], sums[:-1], sums[-1]), energies
