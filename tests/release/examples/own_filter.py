"""Write a filter in two functions, and get running, batching and fitting for nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxhear
from jaxhear.inference.gaussian import Gaussian, add, combine, surprise


class Level(NamedTuple):
    mean: Float[Array, ""]
    free_energy: Float[Array, ""]


class LocalLevel(jaxhear.Filter):
    """A random walk, seen in noise."""

    drift: Float[Array, ""] = jaxhear.parameter(jaxhear.POSITIVE)
    noise: Float[Array, ""] = jaxhear.parameter(jaxhear.POSITIVE)

    def init(self) -> Gaussian:
        return Gaussian(jnp.zeros(()), jnp.ones(()))

    def step(self, belief: Gaussian, y: Float[Array, ""]) -> tuple[Gaussian, Level]:
        predicted, seen = add(belief, Gaussian(0.0, self.drift)), Gaussian(y, self.noise)
        belief = combine(predicted, seen)
        return belief, Level(belief.mean, surprise(predicted, seen))


rng = np.random.default_rng(0)
series = np.cumsum(rng.normal(0, 0.5, 4000)) + rng.normal(0, 2, 4000)
fitted = jaxhear.fit(LocalLevel(drift=1.0, noise=1.0), series).model
print(f"drift {fitted.drift:.2f} (truth 0.25), noise {fitted.noise:.2f} (truth 4)")
