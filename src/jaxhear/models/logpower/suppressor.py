"""Noise reduction on the frames of a filter bank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import FloatLike, parameter
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import db_to_amplitude

MAX_ATTENUATION = 26.0


class SuppressorState(NamedTuple):
    speech: Float[Array, " bins"]
    noise: Float[Array, " bins"]
    seconds: Float[Array, ""]


class Suppression(NamedTuple):
    """The amplitude gain of each bin."""

    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class NoiseSuppressor(Filter):
    """The Wiener gain of each bin, from the log-powers of the speech and of the noise."""

    bank: FilterBank
    max_attenuation: Float[Array, ""] = parameter(Bounded(0.0, 100.0), learned=False)
    memory: Float[Array, " 2"] = parameter(POSITIVE)

    def __init__(self, bank: FilterBank, *, max_attenuation: FloatLike = MAX_ATTENUATION) -> None:
        self.bank, self.max_attenuation, self.memory = bank, max_attenuation, [0.1, 0.15]  # type: ignore[assignment]

    def init(self) -> SuppressorState:
        zeros = jnp.zeros(len(self.bank.frequencies))
        return SuppressorState(zeros, zeros, jnp.zeros(()))

    def step(
        self, state: SuppressorState, power: Float[Array, " bins"]
    ) -> tuple[SuppressorState, Suppression]:
        power, observed = split_missing(power)
        heard = observed.all() & (power.mean() > 1e-20)
        level = jnp.log(jnp.where(heard, power + 1e-9 * power.mean(), 1))
        noise = jnp.where(state.seconds > 0, state.noise, level)
        rates = -jnp.expm1(-self.bank.hop / self.memory)
        excess = jax.nn.softplus(level - noise - 1)
        speech = state.speech + rates[0] * (excess - state.speech)
        gain = jax.nn.sigmoid(4 * speech + excess - 3)
        noise += jnp.maximum(rates[1] * (1.1 - gain), 0.01 / (1 + state.seconds)) * (level - noise)
        stepped = SuppressorState(speech, noise, state.seconds + self.bank.hop)
        energy = jnp.where(heard, jnp.sum(noise + jax.nn.softplus(level - noise)), 0)
        floor = db_to_amplitude(-self.max_attenuation)
        state = jax.tree.map(lambda new, old: jnp.where(heard, new, old), stepped, state)
        return state, Suppression(floor + (1 - floor) * gain, energy)

    def check(self, powers: Array, /) -> None:
        require_step_shape(self, powers, self.bank.frequencies.shape)
