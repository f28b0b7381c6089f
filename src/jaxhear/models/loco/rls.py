"""Linear prediction at every sample, by recursive least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.loops import inner_loop
from jaxhear.dsp.envelope import smoothing_rate
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.prediction import Predictor

_MAX_UNCERTAINTY = 10.0
"""Forgetting stops at this variance of a coefficient, so that silence cannot wind it up."""


class RLSState(NamedTuple):
    """What recursive least squares remembers.

    Attributes:
        predictor, root: The predictor, and a square root of its coefficients' covariance.
        past, power: The latest samples, newest first, and their recent power.
    """

    predictor: Predictor
    root: Float[Array, "... order order"]
    past: Float[Array, "... order"]
    power: Float[Array, "..."]


def rls_start(order: int) -> RLSState:
    """A predictor of zero, with unit uncertainty."""
    zero = jnp.zeros(())
    return RLSState(Predictor(jnp.zeros(order), zero), jnp.eye(order), jnp.zeros(order), zero)


def rls(
    state: RLSState, signal: Float[Array, " samples"], memory: Float[Array, ""] | float
) -> tuple[RLSState, Predictor]:
    """The predictor after each sample, which forgets with a time constant of `memory` samples.

    Each error is weighed against the signal's recent power, which makes the result independent of
    its level. Potter's square-root update keeps the covariance positive in float32.
    """
    forgetting = 1 - smoothing_rate(1.0, memory)

    def step(state: RLSState, sample: Array) -> tuple[RLSState, Predictor]:
        (coefficients, variance), root, past, power = state
        power = forgetting * power + (1 - forgetting) * sample**2
        certain = jnp.mean(root**2) * len(past) < _MAX_UNCERTAINTY
        root = jnp.where(certain, root / jnp.sqrt(forgetting), root)
        scale = jax.lax.rsqrt(power + SILENCE)
        projection = (root * (scale * past)[:, None]).sum(0)
        spread = 1 + jnp.sum(projection**2)
        gain = (root * projection[None]).sum(1) / spread
        error = sample - jnp.sum(coefficients * past)
        root -= gain[:, None] * projection[None] / (1 + jax.lax.rsqrt(spread))
        predictor = Predictor(
            coefficients + gain * scale * error,
            forgetting * variance + (1 - forgetting) * error**2 / spread,
        )
        return RLSState(predictor, root, jnp.append(sample, past[:-1]), power), predictor

    return inner_loop(step, state, signal)
