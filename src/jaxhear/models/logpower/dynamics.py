"""Back ends: how the log-power of a bin moves from one frame to the next."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.module import FloatLike, Module, as_float, parameter
from jaxhear.inference.gaussian import Gaussian

__all__ = ["LogPowerAR", "LogPowerDynamics", "LogPowerWalk", "Transition"]


class Transition(NamedTuple):
    """ξ[t] ~ N(slope ξ[t-1] + offset, variance).

    Attributes:
        slope, offset, variance: Each is one number, or one for each bin.
    """

    slope: Float[Array, "..."]
    offset: Float[Array, "..."]
    variance: Float[Array, "..."]

    def predict(self, belief: Gaussian) -> Gaussian:
        """The belief one frame later."""
        mean = self.slope * belief.mean + self.offset
        return Gaussian(mean, self.slope**2 * belief.variance + self.variance)


class LogPowerDynamics(Module):
    """A first-order linear Gaussian model of the log-power. Subclass it for one of your own."""

    @abc.abstractmethod
    def transition(self) -> Transition:
        """The distribution of a frame's log-power given that of the frame before."""


class LogPowerWalk(LogPowerDynamics):
    """The random walk of eq. 6: ξ[t] ~ N(ξ[t-1], 1 / precision).

    Args:
        precision: One for each bin to fit each on its own, or one number to fit them together.
    """

    precision: Float[Array, "..."] = parameter(POSITIVE)

    def __init__(self, precision: FloatLike = 1.0) -> None:
        self.precision = as_float(precision)

    def transition(self) -> Transition:
        return Transition(jnp.ones(()), jnp.zeros(()), 1 / self.precision)


class LogPowerAR(LogPowerDynamics):
    """An autoregression: ξ[t] ~ N(mean + coefficient (ξ[t-1] - mean), 1 / precision).

    Args:
        precision, coefficient, mean: Each is one number, or one for each bin.
    """

    precision: Float[Array, "..."] = parameter(POSITIVE)
    coefficient: Float[Array, "..."] = parameter(Bounded(-1.0, 1.0))
    mean: Float[Array, "..."] = parameter()

    def __init__(
        self, precision: FloatLike = 1.0, *, coefficient: FloatLike, mean: FloatLike
    ) -> None:
        self.precision, self.coefficient, self.mean = map(as_float, (precision, coefficient, mean))

    def transition(self) -> Transition:
        mean, slope = jnp.broadcast_arrays(self.mean, self.coefficient)
        return Transition(slope, mean * (1 - slope), 1 / self.precision)
