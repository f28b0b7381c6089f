"""The enhancer's two ways to estimate speech.

In the paper's, five models compete for each frame of 10 ms. The default averages AR models of
narrow bands by their evidence.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import Module, as_float, parameter
from jaxhear.dsp.filterbank import BankState, FilterBank, apply_gain, power
from jaxhear.dsp.framing import add_frames, frame, hann, overlap_add, with_history
from jaxhear.dsp.levels import db_to_amplitude
from jaxhear.inference import ar_node
from jaxhear.inference.gamma import Gamma, KnownPrecision
from jaxhear.inference.gaussian import LOG_2PI, Gaussian
from jaxhear.inference.matrices import outer
from jaxhear.inference.multivariate import MultivariateGaussian, condition
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.model import TVAR

_HIGHEST_SNR = 1e8
"""A frame's noise is taken to be no further below its power than this ratio."""


class Estimate(NamedTuple):
    """What is found in each hop.

    Attributes:
        audio: The speech.
        probabilities: Its frame's posterior over the models.
        free_energy: The hop's share of its frame's.
    """

    audio: Float[Array, "frames hop"]
    probabilities: Float[Array, "frames models"]
    free_energy: Float[Array, " frames"]


class SpeechEstimator(Module):
    """Estimates speech frame by frame. `bank` sets the hop, and the bins of the noise spectrum."""

    bank: eqx.AbstractVar[FilterBank]

    @property
    @abc.abstractmethod
    def latency(self) -> int:
        """The samples by which the estimate lags the input."""

    @abc.abstractmethod
    def __call__(
        self, state: BankState, hops: Float[Array, "frames hop"], noise: Float[Array, "frames bins"]
    ) -> tuple[BankState, Estimate]:
        """Estimate, as one batch, the frames that end with each of `hops`."""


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
        unit = jnp.sqrt(jnp.maximum(noise, jnp.mean(samples**2) / _HIGHEST_SNR))
        scaled = jnp.where(observed, samples / unit, jnp.nan)
        scores = compare(self.models, scaled, iterations=self.iterations)
        energy = scores.free_energy.min() + jnp.where(observed, jnp.log(unit), 0).sum()
        return unit * scores.select().mean, scores.probabilities, energy


class _Fit(NamedTuple):
    """One model's posterior in one band.

    Attributes:
        precision: E[γ].
        response: The expected squared response of the whitening filter.
        divergence: Of q(θ) from its prior.
    """

    precision: Float[Array, ""]
    response: Float[Array, " bins"]
    divergence: Float[Array, ""]


class BandAverage(SpeechEstimator):
    """Averages silence and AR models of orders 0, 2 and 4 in each 250 Hz of a 48 ms frame.

    Each row of `coefficient_variances` is one model's prior, and `process_rate` is the rate of the
    prior Gamma(1, rate) on γ, in units of the noise. No bin falls by over `max_attenuation` dB.

    A band of K bins is a signal of 2K samples at a low rate. If it is taken to be periodic, the
    Fourier transform makes q(x) diagonal, so a pass of the smoother becomes one gain for each bin,
    and the noise may have any spectrum. The update of the coefficients is the AR node's, unchanged.
    """

    bank: FilterBank
    coefficient_variances: Float[Array, "... models order"] = parameter(NON_NEGATIVE)
    process_rate: Float[Array, "..."] = parameter(POSITIVE)
    max_attenuation: Float[Array, "..."] = parameter(NON_NEGATIVE, learned=False)
    band_size: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def __init__(self, sample_rate: int) -> None:
        self.bank = FilterBank(sample_rate, frame=0.048, hop=0.012, delay=0.048)
        self.coefficient_variances = as_float(np.arange(4) < np.array([[0], [2], [4]]))
        self.process_rate = as_float(0.3)
        self.max_attenuation = as_float(20.0)
        self.band_size = 12
        self.iterations = 3

    @property
    def latency(self) -> int:
        return self.bank.latency

    def __call__(
        self, state: BankState, hops: Float[Array, "frames hop"], noise: Float[Array, "frames bins"]
    ) -> tuple[BankState, Estimate]:
        samples, observed = split_missing(hops)
        state, spectra = self.bank.analyse(state, samples)
        powers = power(spectra)
        noise = jnp.maximum(noise, powers.mean(1, keepdims=True) / _HIGHEST_SNR)
        gains, probabilities, energies = jax.vmap(self._frame)(powers / noise)
        gains = jnp.maximum(gains, db_to_amplitude(-self.max_attenuation))
        state, audio = self.bank.synthesise(state, apply_gain(spectra, gains))
        per_sample = (energies + LOG_2PI + jnp.log(noise).mean(1)) / 2
        energy = per_sample * observed.sum(1).astype(audio.dtype)
        return state, Estimate(audio, probabilities, energy)

    def _frame(self, snr: Float[Array, " bins"]) -> tuple[Array, Array, Array]:
        """The gains, and the means over bands of the models' posterior and the energy of a bin."""
        size, half = self.band_size, self.band_size // 2
        bands = frame(jnp.pad(snr, (half, size - 1), mode="reflect"), size, half)
        gains, probabilities, energies = jax.vmap(self._band)(bands)
        window = jnp.asarray(hann(size), snr.dtype)
        gain = overlap_add(gains * window[None], half)[half : half + len(snr)]
        return gain, probabilities.mean(0), energies.mean() / size

    def _band(self, snr: Float[Array, " size"]) -> tuple[Array, Array, Array]:
        gains, energies = jax.vmap(self._infer, (None, 0))(snr, self.coefficient_variances)
        energies = jnp.append(snr.sum(), energies)
        probabilities = jax.nn.softmax(-energies)
        evidence = jax.nn.logsumexp(-energies) - float(np.log(len(energies)))
        return (probabilities[1:, None] * gains).sum(0), probabilities, -evidence

    def _infer(
        self, snr: Float[Array, " size"], variances: Float[Array, " order"]
    ) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """One model's gains and free energy, for a band whose power over the noise is `snr`."""
        size, order = len(snr), len(variances)
        prior = MultivariateGaussian(jnp.zeros(order), jnp.diag(variances))
        lags = np.subtract.outer(np.arange(order + 1), np.arange(order + 1))
        waves = np.cos(np.multiply.outer(np.pi * (np.arange(size) + 0.5) / size, lags))
        cosines = jnp.asarray(waves, snr.dtype)

        def iterate(_: Array | int, carry: tuple[_Fit, Array]) -> tuple[_Fit, Array]:
            fit, spectrum = carry
            covariance = jnp.tensordot(spectrum, cosines, 1, precision="highest") / size
            joint = MultivariateGaussian(jnp.zeros(order + 1), covariance)
            message = ar_node.to_coefficients(joint, KnownPrecision(fit.precision))
            weights, divergence = condition(prior, message.power(2.0 * size))
            whitener = jnp.append(1.0, -weights.mean)
            moments = outer(whitener, whitener) + jnp.pad(weights.covariance, (1, 0))
            response = jnp.maximum(jnp.tensordot(cosines, moments, precision="highest"), 1e-6)
            # MacKay's form of the update has the same fixed point, and gets there far sooner.
            gain = 1 / (1 + fit.precision * response)
            precision = (1 + gain.sum()) / (self.process_rate + (response * gain**2 * snr).sum())
            gain = 1 / (1 + precision * response)
            return _Fit(precision, response, divergence), gain**2 * snr + gain

        spectrum = jnp.maximum(snr - 1, 0) + 0.3
        start = _Fit(jnp.exp(-jnp.log(spectrum).mean()), jnp.ones(size), jnp.zeros(()))
        fit, _ = jax.lax.fori_loop(0, self.iterations, iterate, (start, spectrum))
        process = Gamma(1 + size, (1 + size) / fit.precision)
        precision = fit.precision * fit.response  # Of the speech in each bin.
        energy = (jnp.log1p(precision) + snr * precision / (1 + precision) - process.mean_log).sum()
        divergence = fit.divergence + process.divergence(Gamma(1.0, self.process_rate))
        return 1 / (1 + precision), energy + divergence
