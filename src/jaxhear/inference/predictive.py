"""The errors of a linear predictor that was set before they came, and their density."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.prediction import Predictor

__all__ = ["prediction_errors", "student_surprise"]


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
