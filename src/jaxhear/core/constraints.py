"""The sets that parameters live in, each with a smooth map onto it from the real line."""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Constraint(abc.ABC):
    """A set of allowed values. Its `str` completes the phrase "must be ..."."""

    @abc.abstractmethod
    def contains(self, value: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray | np.bool, "*shape"]:
        """Which elements of `value` lie in the set."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Map any real number into the set."""

    @abc.abstractmethod
    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `constrain`, finite on the boundary too."""

    def log_jacobian(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The logarithm of the slope of `constrain`, for each element."""
        return jnp.log(jnp.abs(jax.jvp(self.constrain, (free,), (jnp.ones_like(free),))[1]))


@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """Any finite number.

    Args:
        scale: Its typical uncertainty, in units of which `fit` moves it.
    """

    scale: float = 1.0

    def contains(self, value: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray | np.bool, "*shape"]:
        return np.isfinite(value)

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return free * self.scale

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return value / self.scale

    def __str__(self) -> str:
        return "finite"


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """Above zero, fitted on a log scale. With `or_zero`, zero can be set but is never reached."""

    or_zero: bool = False

    def contains(self, value: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray | np.bool, "*shape"]:
        return np.isfinite(value) & (value >= 0 if self.or_zero else value > 0)

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        limits = jnp.finfo(free.dtype)
        return jnp.maximum(jnp.exp(jnp.minimum(free, math.log(limits.max) - 1)), limits.tiny)

    def log_jacobian(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return free

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))

    def __str__(self) -> str:
        return "zero or positive" if self.or_zero else "positive"


@dataclasses.dataclass(frozen=True)
class Bounded(Constraint):
    """An interval, fitted on a logit scale.

    Args:
        low, high: Its ends, which belong to it.
    """

    low: float
    high: float

    def contains(self, value: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray | np.bool, "*shape"]:
        return (value >= self.low) & (value <= self.high)

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        value = self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        return jnp.clip(value, self.low, self.high)

    def log_jacobian(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return math.log(self.high - self.low) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        margin = 8 * jnp.finfo(value.dtype).eps
        fraction = (value - self.low) / (self.high - self.low)
        return jax.scipy.special.logit(jnp.clip(fraction, margin, 1 - margin))

    def __str__(self) -> str:
        return f"between {self.low:g} and {self.high:g}"


@dataclasses.dataclass(frozen=True)
class FittedWithin(Bounded):
    """An interval that a fit keeps to, while any value of `allowed` may be set or loaded."""

    allowed: Constraint

    def contains(self, value: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray | np.bool, "*shape"]:
        return self.allowed.contains(value)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A value outside the interval starts just inside it, where it still has a gradient."""
        margin = 0.01 * (self.high - self.low)
        inside = jnp.clip(value, self.low + margin, self.high - margin)
        return super().unconstrain(
            jnp.where((value < self.low) | (value > self.high), inside, value)
        )

    def __str__(self) -> str:
        return str(self.allowed)


REAL = Real()

POSITIVE = Positive()
"""The constraint of a parameter above zero, which is fitted on a log scale."""

NON_NEGATIVE = Positive(or_zero=True)
"""As `POSITIVE`, but the parameter may also be set to zero."""

UNIT_INTERVAL = Bounded(0.0, 1.0)
"""The constraint of a parameter from 0 to 1, which is fitted on a logit scale."""
