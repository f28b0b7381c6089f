"""Priors over the power spectrum of one source of sound, which models of a scene combine."""

import abc
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import parameter
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import SILENCE

__all__ = ["SourceBelief", "SourcePrior"]

_LEAST_SHARE = 0.02  # Of the other sources' power. A source that sank further could not come back.


class SourceBelief(NamedTuple):
    """What one frame tells about a source.

    Attributes:
        power: The posterior mean of the source's variance in each bin.
        free_energy: -ln p(the frame's complex spectrum | earlier frames).
    """

    power: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SourcePrior(Filter):
    """A prior over how the variance of one source moves in the bins of its `bank`.

    Each bin of a frame is z ~ CN(0, source + others), where CN is the complex Gaussian and
    `others` the variance of everything else. As a `Filter` it steps over powers |z|² with nothing
    else present, so `fit` on the powers of a recording learns the prior by its free energy.
    """

    if TYPE_CHECKING:

        @property
        def bank(self) -> FilterBank: ...
    else:
        bank: eqx.AbstractVar[FilterBank]

    @abc.abstractmethod
    def expected_power(self, state: Any, /) -> Float[Array, " bins"]:
        """The variance that is predicted for each bin of the next frame."""

    @abc.abstractmethod
    def observe(
        self, state: Any, power: Float[Array, " bins"], others: Float[Array, " bins"], /
    ) -> tuple[Any, SourceBelief]:
        """Take in one frame.

        Args:
            state: The belief after the frame before.
            power: |z|² in each bin. With a NaN the frame is missing, and time passes.
            others: The variance of everything else in each bin.

        Returns:
            The next state, and what the frame tells about the source.
        """

    def step(self, state: Any, power: Float[Array, " bins"], /) -> tuple[Any, SourceBelief]:
        return self.observe(state, power, jnp.zeros_like(power))

    def check(self, powers: Any, /) -> None:
        require_step_shape(self, powers, self.bank.frequencies.shape)
        if jnp.iscomplexobj(powers):
            raise ValueError(f"{type(self).__name__} takes powers: pass abs(spectra) ** 2.")


class RandomWalkState(NamedTuple):
    """What is predicted of the log-power in each bin of the next frame.

    Attributes:
        mean, variance: Of a Gaussian. The variance is zero until the first sound.
    """

    mean: Float[Array, " bins"]
    variance: Float[Array, ""]


class RandomWalkSource(SourcePrior):
    """The prior of van Erp, Şenöz and de Vries, for one source among others.

        ξ[t] ~ N(ξ[t-1] - decay Δt, drift Δt)        z[t] ~ CN(0, exp ξ[t] + others)

    The update is their variational message in its Laplace form, ln E|source|² with a variance of
    one, less that message's bias. Frames that overlap by more than half count for less. The free
    energy integrates ξ out as a Student's t, and leaves out the first frame, which sets the start.

    Args:
        bank: Whose frames it takes.
        drift: The variance that the log-power gains in a second: 0.05 suits a steady noise, and 100
            a talker.
        decay: The log-power that it loses in a second. Of two walks, the one that decays leaves
            whatever is steady to the other.

    >>> import jaxhear, numpy as np
    >>> source = RandomWalkSource(jaxhear.FilterBank(8000))
    >>> powers = 4 * np.random.default_rng(0).exponential(size=(2000, 129))
    >>> round(float(jaxhear.run(source, powers)[1].power[-1].mean()))
    4
    """

    bank: FilterBank
    drift: Float[Array, ""] = parameter(POSITIVE, default=0.05)
    decay: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False, default=0.0)

    def init(self) -> RandomWalkState:
        silence = jnp.full(len(self.bank.frequencies), math.log(SILENCE), float)
        return RandomWalkState(silence, jnp.zeros(()))

    def expected_power(self, state: RandomWalkState, /) -> Float[Array, " bins"]:
        return jnp.exp(state.mean)

    def observe(
        self,
        state: RandomWalkState,
        power: Float[Array, " bins"],
        others: Float[Array, " bins"],
        /,
    ) -> tuple[RandomWalkState, SourceBelief]:
        power, observed = split_missing(power)
        heard, started = observed.all() & (power.mean() > SILENCE), state.variance > 0
        power, others = power + SILENCE, split_missing(others)[0] + SILENCE
        total = self.expected_power(state) + others
        share, ratio = 1 - others / total, power / total

        prior = jnp.where(started, state.variance, 1)
        weight = jnp.where(heard, min(1, 2 * self.bank.block_size / self.bank.frame_size), 0)
        variance = prior / (1 + weight * prior)
        message = jnp.log(1 - share + share * ratio + 1e-6) + np.euler_gamma * share**2
        mean = state.mean + weight * variance * message
        mean = jnp.where(heard & ~started, jnp.log(power), mean)
        mean = jnp.maximum(mean, jnp.log(_LEAST_SHARE * others))

        energy = jnp.log(math.pi * total) + (1 / prior + 1) * jnp.log1p(prior * ratio)
        belief = SourceBelief(jnp.exp(mean), jnp.where(heard & started, energy.sum(), 0))
        variance = jnp.where(heard | started, variance + self.bank.hop * self.drift, 0)
        return RandomWalkState(mean - self.bank.hop * self.decay, variance), belief

    @property
    def fast_loop(self) -> Loop:
        return Loop(cheap=True)
