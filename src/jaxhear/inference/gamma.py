"""Beliefs about the precision, or inverse variance, of Gaussian errors."""

import abc
import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.module import FloatLike, Module, as_float, parameter
from jaxhear.inference.gaussian import LOG_2PI

__all__ = ["Gamma", "KnownPrecision", "Precision"]

Count = Float[Array, "..."] | float | int

_BERNOULLI = {10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
_SHIFT = 10
"""From here up, Stirling's series with those numbers is exact to 13 digits."""


def digamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ψ(x) for x > 0, by Stirling's series at x + 10. JAX's own has a slow derivative."""
    inverse, series = 1 / (x + _SHIFT), jnp.zeros_like(x)
    for k, bernoulli in _BERNOULLI.items():
        series = (series + bernoulli / k) * inverse**2
    top, bottom = jnp.zeros_like(x), jnp.ones_like(x)  # Σ 1 / (x + k) as one fraction
    for k in range(1, _SHIFT):
        factor = (x + k) * inverse
        top, bottom = top * factor + bottom * inverse, bottom * factor
    return jnp.log(x + _SHIFT) - inverse / 2 - series - top / bottom - 1 / x


class Precision(Module):
    """A belief about the precision γ of errors N(0, 1/γ)."""

    @property
    @abc.abstractmethod
    def mean(self) -> Float[Array, "..."]:
        """E[γ]."""

    @property
    @abc.abstractmethod
    def mean_log(self) -> Float[Array, "..."]:
        """E[ln γ]."""

    @property
    @abc.abstractmethod
    def error_variance(self) -> Float[Array, "..."]:
        """E[1/γ], the variance of the next error."""

    @abc.abstractmethod
    def condition(self, message: "Gamma") -> "Precision":
        """The normalised product with a message."""

    @abc.abstractmethod
    def divergence(self, prior: "Precision") -> Float[Array, "..."]:
        """The KL divergence from the belief that this one was conditioned from."""

    def energy(self, count: Count, squared_error: Float[Array, "..."]) -> Float[Array, "..."]:
        """-E[ln p] of `count` errors whose squares are expected to sum to `squared_error`."""
        return (count * (LOG_2PI - self.mean_log) + self.mean * squared_error) / 2


class KnownPrecision(Precision):
    """A precision that no message changes.

    Args:
        value: The inverse of the variance.
    """

    value: Float[Array, "..."] = parameter(POSITIVE)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.value

    @property
    def mean_log(self) -> Float[Array, "..."]:
        return jnp.log(self.value)

    @property
    def error_variance(self) -> Float[Array, "..."]:
        return 1 / self.value

    def condition(self, message: "Gamma") -> Precision:
        return self

    def divergence(self, prior: Precision) -> Float[Array, "..."]:
        return jnp.zeros_like(self.value)


class Gamma(Precision):
    """The density proportional to γ^(shape-1) exp(-rate γ).

    As a prior it is worth 2 `shape` errors of variance `rate / shape`.

    Args:
        shape, rate: Both positive. The mean is their ratio.

    >>> belief = Gamma(1.0, 1.0).condition(error_message(count=8, squared_error=2.0))
    >>> float(belief.mean)
    2.5
    """

    shape: Float[Array, "..."] = parameter(POSITIVE, learned=False)
    rate: Float[Array, "..."] = parameter(POSITIVE)

    def __init__(self, shape: FloatLike, rate: FloatLike) -> None:
        self.shape, self.rate = as_float(shape), as_float(rate)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.shape / self.rate

    @property
    def mean_log(self) -> Float[Array, "..."]:
        return digamma(self.shape) - jnp.log(self.rate)

    @property
    def error_variance(self) -> Float[Array, "..."]:
        """E[1/γ], held to at most 2 / E[γ], since it is infinite for a shape of 1 or less."""
        return self.rate / jnp.maximum(self.shape - 1, self.shape / 2)

    def condition(self, message: "Gamma") -> Precision:
        return Gamma(self.shape + (message.shape - 1), self.rate + message.rate)

    def power(self, exponent: Count) -> "Gamma":
        """This as a message, if it had come `exponent` times."""
        return Gamma(1 + exponent * (self.shape - 1), exponent * self.rate)

    def divergence(self, prior: Precision) -> Float[Array, "..."]:
        """Written in the increments, so that one more error after a million keeps its digits."""
        assert isinstance(prior, Gamma)
        added_shape, added_rate = self.shape - prior.shape, self.rate - prior.rate
        return (
            added_shape * (1 + digamma(self.shape) - jnp.log(self.shape))
            - (prior.shape - 0.5) * jnp.log1p(added_shape / prior.shape)
            + (_stirling_error(prior.shape) - _stirling_error(self.shape))
            + prior.shape * jnp.log1p(added_rate / prior.rate)
            - self.mean * added_rate
        )


def error_message(count: Count, squared_error: Count) -> Gamma:
    """What `count` errors, whose squares sum to `squared_error`, say about their precision."""
    return Gamma(1 + count / 2, squared_error / 2)


def student_energy(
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
        The negative log-likelihood in nats.
    """
    observed = jnp.ones(len(errors), bool) if observed is None else observed
    count, scatter = observed.sum(dtype=errors.dtype), freedom * variance
    return (
        (freedom + count) / 2 * jnp.log1p(jnp.sum(errors**2, where=observed) / scatter)
        + count / 2 * jnp.log(jnp.pi * scatter)
        + (gammaln(freedom / 2) - gammaln((freedom + count) / 2))
    )


def _stirling_error(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln Γ(x) less Stirling's approximation to it, by his series. JAX's ln Γ is much slower."""
    is_small = x < _SHIFT
    inverse, series = 1 / jnp.where(is_small, x + _SHIFT, x), jnp.zeros_like(x)
    for k, bernoulli in _BERNOULLI.items():
        series = series * inverse**2 + bernoulli / (k * (k - 1))
    rising = math.prod((x + k) * inverse for k in range(1, _SHIFT))
    shift = (x + 0.5) * jnp.log1p(_SHIFT / x) - _SHIFT - jnp.log(rising)
    return series * inverse + jnp.where(is_small, shift, 0)
