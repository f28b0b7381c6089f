"""The paper's speech system: five models compete for each frame of 10 ms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.dsp.filterbank import BankState, FilterBank
from jaxhear.dsp.framing import add_frames, with_history
from jaxhear.inference.gamma import Gamma
from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.estimator import HIGHEST_SNR, Estimate, SpeechEstimator
from jaxhear.models.tvar.model import TVAR


class FrameSelection(SpeechEstimator):
    """Keeps the smoothed signal of whichever model has the lowest free energy in each frame.

    The models are the random walk, AR(1), AR(2), TVAR(1) and TVAR(2), in units of the standard
    deviation of the noise. That is taken to be white, at the median of its spectrum.
    """

    bank: FilterBank
    models: tuple[TVAR, ...]
    iterations: int = eqx.field(static=True)

    def __init__(self, sample_rate: int) -> None:
        self.bank = FilterBank(sample_rate, frame=0.03, hop=0.0075, delay=0.03)
        shared: dict = {
            "initial": Gaussian(0.0, 1e4),
            "process_precision": Gamma(1.0, 0.1),
            "noise_precision": 1.0,
        }
        others = [TVAR(order, drift=drift, **shared) for drift in (0.0, 0.01) for order in (1, 2)]
        self.models = (TVAR.random_walk(**shared), *others)
        self.iterations = 20

    @property
    def latency(self) -> int:
        return self.bank.block_size // 3

    def __call__(
        self, state: BankState, hops: Float[Array, "frames hop"], noise: Float[Array, "frames bins"]
    ) -> tuple[BankState, Estimate]:
        hop, (history, frames) = self.bank.block_size, with_history(state.history, hops)
        speech, probabilities, energies = jax.vmap(self._frame)(frames, jnp.median(noise, axis=1))
        fade = (np.arange(self.latency) + 0.5) / self.latency
        window = np.r_[fade, np.ones(hop - self.latency), fade[::-1]]
        overlap, audio = add_frames(state.overlap, speech, window)
        estimate = Estimate(audio, probabilities, energies * hop / len(window))
        return BankState(history, overlap), estimate

    def _frame(
        self, y: Float[Array, " size"], noise: Float[Array, ""]
    ) -> tuple[Array, Array, Array]:
        samples, observed = split_missing(y)
        unit = jnp.sqrt(jnp.maximum(noise, jnp.mean(samples**2) / HIGHEST_SNR))
        scaled = jnp.where(observed, samples / unit, jnp.nan)
        scores = compare(self.models, scaled, iterations=self.iterations)
        energy = scores.free_energy.min() + jnp.where(observed, jnp.log(unit), 0).sum()
        return unit * scores.select().mean, scores.probabilities, energy
