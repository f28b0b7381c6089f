"""The log-power of the noise: a random walk in each bin."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL
from jaxhear.core.module import Module, parameter
from jaxhear.inference.gaussian import Gaussian


class NoisePrior(Module):
    """A Kalman filter whose observation counts for less, the likelier it is to be speech.

    `drift` is the variance that the walk gains in a second, and `precision` what a second of plain
    noise tells. A bin that speech holds still gives a share `leak` of that, so that a lasting rise
    is followed, and one far below the noise gives a share `fall` more.
    """

    initial_offset: Float[Array, ""] = parameter()
    initial_variance: Float[Array, ""] = parameter(POSITIVE)
    drift: Float[Array, ""] = parameter(POSITIVE)
    precision: Float[Array, ""] = parameter(POSITIVE)
    masking: Float[Array, ""] = parameter(UNIT_INTERVAL)
    leak: Float[Array, ""] = parameter(POSITIVE)
    fall: Float[Array, ""] = parameter(POSITIVE)
    skew: Float[Array, ""] = parameter(UNIT_INTERVAL)
    offset: Float[Array, ""] = parameter()

    def start(self, log_power: Float[Array, " bins"]) -> Gaussian:
        """A broad belief below the first frame heard, which may well be speech."""
        variance = jnp.broadcast_to(self.initial_variance, log_power.shape)
        return Gaussian(log_power + self.initial_offset, variance)

    def update(
        self,
        belief: Gaussian,
        seconds: float,
        log_ratio: Float[Array, " bins"],
        excess: Float[Array, " bins"],
        trust: Float[Array, " bins"],
        speech_share: Float[Array, " bins"],
    ) -> Gaussian:
        """The belief `seconds` later, given ln(power / noise) and ln(1 + power / noise).

        The Laplace message of the scale node is `log_ratio`. Adding `skew` times the `excess` moves
        it towards the exact likelihood, which is steeper above the mean than below.
        """
        weight = (
            trust * (1 - self.masking * speech_share) + self.leak + self.fall / (1 + 7 * excess)
        )
        predicted = belief.variance + seconds * self.drift
        precision = seconds * self.precision * weight
        variance = predicted / (1 + predicted * precision)
        innovation = log_ratio + self.skew * excess + self.offset
        return Gaussian(belief.mean + variance * precision * innovation, variance)
