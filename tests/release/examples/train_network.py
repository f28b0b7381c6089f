"""Train a small network as the aid's noise suppressor, through all the stages after it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxhear
from jaxhear.aid import Listening, percept_loss


class Gains(NamedTuple):
    gain: Float[Array, " bins"]
    free_energy: Float[Array, ""]


class NetworkSuppressor(jaxhear.Filter):
    """Maps the power in each bin to its gain."""

    network: eqx.nn.MLP

    def init(self) -> None:
        return None

    def step(self, state: None, power: Float[Array, " bins"]) -> tuple[None, Gains]:
        loudness = jnp.log10(power + 1e-10) + 5
        return state, Gains(jax.nn.sigmoid(jax.vmap(self.network)(loudness)), jnp.zeros(()))


time = np.arange(4000) / 8000
bursts = np.sign(np.sin(2 * np.pi * 150 * time)) * (np.sin(2 * np.pi * 4 * time) > 0)
clean = jaxhear.at_level(bursts, 65.0)
noisy = clean + jaxhear.at_level(np.random.default_rng(0).normal(size=len(time)), 45.0)

audiogram = jaxhear.Audiogram.standard("N3")
network = eqx.nn.MLP("scalar", "scalar", width_size=8, depth=1, key=jax.random.key(0))
aid = jaxhear.HearingAid(audiogram, 8000, canceller=False, suppressor=NetworkSuppressor(network))
fitted = jaxhear.fit(
    aid,
    Listening(noisy, clean, audiogram),
    loss=percept_loss,
    optimizer=optax.adam(0.1),
    trainable=lambda aid: aid.suppressor,
    steps=40,
)
print(f"Percept error: from {fitted.losses[0]:.0f} to {fitted.losses.min():.0f} dB²")
