"""The gain that makes an impaired ear hear what a normal one would."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.filter import require_step_shape
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import parameter
from jaxhear.core.simulation import Generative
from jaxhear.inference.gaussian import Gaussian, add, combine, subtract, surprise
from jaxhear.inference.parallel import random_walk_posteriors
from jaxhear.models.hlc.losses import HearingLoss, root

__all__ = ["GainEstimate", "GainFilter"]

PREFERENCES = "a listener's answers (`fit_hearing`), preferred gains or a `loss` on the output"
"""What a hearing loss needs, since no sound can identify it."""

_LEAST_SLOPE = 1e-3


class GainEstimate(NamedTuple):
    """The posterior of the gain.

    Attributes:
        mean: In dB.
        variance: In dB².
        free_energy: -ln p(level | the earlier levels), and zero for the first.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    free_energy: Float[Array, "*time"]


class GainFilter(Generative):
    """Infers the gain g from the input level s, both in dB, under the model

        g[t] = g[t-1] + N(0, process_variance)
        s[t] = loss(s[t] + g[t]) + N(0, observation_variance)

    of Duijkers, "A Factor Graph Approach to Hearing Loss Compensation", from a flat prior. With a
    `LinearLoss` it is that paper's eq. 16. The level stands on both sides of the second line, so
    its density is that of the gain which it calls for, times the slope of that gain. Levels
    identify the two variances, but not the loss.

    Args:
        loss: Parameters with a band axis, here or in the variances, filter that many bands.
        process_variance: In dB² a step.
        observation_variance: In dB².
        parallel: Gives the same result by an associative scan, for accelerators.

    >>> import jaxhear
    >>> from jaxhear.models.hlc import GainFilter, LinearLoss
    >>> _, gain = jaxhear.run(GainFilter(LinearLoss(2.0, -100.0)), [60.0, 60.0])
    >>> gain.mean
    Array([20., 20.], dtype=float32)
    """

    loss: HearingLoss
    process_variance: Float[Array, "..."] = parameter(POSITIVE, default=0.1)
    observation_variance: Float[Array, "..."] = parameter(POSITIVE, default=10.0)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one step's levels."""
        percept = jax.eval_shape(lambda: self.loss(jnp.zeros(())))
        variances = self.process_variance.shape, self.observation_variance.shape
        return jnp.broadcast_shapes(percept.shape, *variances)

    def init(self) -> Gaussian:
        return Gaussian(jnp.zeros(self.shape), jnp.zeros(self.shape) + jnp.inf)

    def step(self, gain: Gaussian, level: Float[Array, "..."]) -> tuple[Gaussian, GainEstimate]:
        predicted, wanted = add(gain, Gaussian(0.0, self.process_variance)), self._wanted(level)
        mean, variance = posterior = combine(predicted, wanted)
        scored = jnp.isfinite(predicted.variance) & jnp.isfinite(wanted.variance)
        energy = surprise(predicted, wanted) - jnp.where(scored, self._log_slope(level), 0)
        return posterior, GainEstimate(jnp.asarray(mean), jnp.asarray(variance), energy.sum())

    def draw_start(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        """A flat prior cannot be drawn from, so the gain starts at that for a level of 50 dB."""
        return self.loss.inverse(jnp.full(self.shape, 50.0)) - 50

    def draw_step(
        self, gain: Float[Array, "..."], key: PRNGKeyArray, given: None
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The gain, and the level that calls for it. That is NaN if no level does."""
        step, error = jax.random.normal(key, (2, *self.shape))
        gain += jnp.sqrt(self.process_variance) * step
        error *= jnp.sqrt(self.observation_variance)

        def excess(level: Float[Array, "..."]) -> Float[Array, "..."]:
            return self.loss.inverse(level - error) - level - gain

        rising = jnp.sign(excess(jnp.full(self.shape, 60.0)) - excess(jnp.full(self.shape, 40.0)))
        level = root(lambda level: rising * excess(level), self.shape)
        return gain, jnp.where(jnp.abs(excess(level)) < 0.01, level, jnp.nan)

    def unidentified(self) -> Needs:
        return {"loss": PREFERENCES}

    @property
    def fast_loop(self) -> Loop:
        return Loop(self.fast_scan if self.parallel else None, cheap=True)

    def fast_scan(self, gain: Gaussian, levels: Float[Array, "time ..."]) -> Any:
        """The kernel for `parallel`: `step` at every level, by an associative scan."""
        if not self.parallel:
            return NotImplemented
        wanted = jax.vmap(lambda level: self._wanted(level))(levels)
        gains = random_walk_posteriors(gain, wanted, self.process_variance)
        before = jax.tree.map(lambda x: x[:-1], gains)
        _, estimates = jax.vmap(lambda gain, level: self.step(gain, level))(before, levels)
        return jax.tree.map(lambda x: x[-1], gains), estimates

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, self.shape)

    def _log_slope(self, level: Float[Array, "..."]) -> Float[Array, "..."]:
        """The Jacobian. Where hearing is normal every level calls for no gain, so it is floored."""
        level = split_missing(level)[0]
        slope = jax.jvp(lambda x: self.loss.inverse(x) - x, (level,), (jnp.ones_like(level),))[1]
        return jnp.log(jnp.maximum(jnp.abs(slope), _LEAST_SLOPE))

    def _wanted(self, level: Float[Array, "..."]) -> Gaussian:
        """The message to the gain from one level, which is flat if the level is missing."""
        level, observed = split_missing(level)
        output_level = self.loss.backward(Gaussian(level, self.observation_variance))
        wanted = subtract(output_level, Gaussian(level, 0.0))
        return Gaussian(wanted.mean, jnp.where(observed, wanted.variance, jnp.inf))
