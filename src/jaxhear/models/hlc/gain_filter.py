"""The gain that makes an impaired ear hear what a normal one would."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import parameter
from jaxhear.inference.gaussian import Gaussian, add, combine, subtract, surprise
from jaxhear.inference.parallel import random_walk_posteriors
from jaxhear.models.hlc.losses import HearingLoss


class GainEstimate(NamedTuple):
    """The posterior of the gain in dB."""

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    free_energy: Float[Array, "*time"]


class GainFilter(Filter):
    """Infers the gain g from the input level s, both in dB, under the model

        g[t] = g[t-1] + N(0, process_variance)
        s[t] = loss(s[t] + g[t]) + N(0, observation_variance)

    of Duijkers, "A Factor Graph Approach to Hearing Loss Compensation", from a flat prior. With a
    `LinearLoss` it is that paper's eq. 16. Parameters with a band axis filter that many bands.
    `parallel` gives the same result by an associative scan, for accelerators.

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
        energy = surprise(predicted, wanted).sum()
        return posterior, GainEstimate(jnp.asarray(mean), jnp.asarray(variance), energy)

    @property
    def cheap_step(self) -> bool:
        return True

    def fast_scan(self, gain: Gaussian, levels: Float[Array, "time ..."]) -> Any:
        if not self.parallel:
            return NotImplemented
        wanted = jax.vmap(lambda level: self._wanted(level))(levels)
        gains = random_walk_posteriors(gain, wanted, self.process_variance)
        before = jax.tree.map(lambda x: x[:-1], gains)
        _, estimates = jax.vmap(lambda gain, level: self.step(gain, level))(before, levels)
        return jax.tree.map(lambda x: x[-1], gains), estimates

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, self.shape)

    def _wanted(self, level: Float[Array, "..."]) -> Gaussian:
        """The message to the gain from one level, which is flat if the level is missing."""
        level, observed = split_missing(level)
        output_level = self.loss.backward(Gaussian(level, self.observation_variance))
        wanted = subtract(output_level, Gaussian(level, 0.0))
        return Gaussian(wanted.mean, jnp.where(observed, wanted.variance, jnp.inf))
