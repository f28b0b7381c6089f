"""The paper's frequency-domain Kalman filters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL
from jaxhear.core.identifiability import Needs
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.simulation import Generative
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.dsp.framing import frame, shift_in
from jaxhear.models.feedback.canceller import CancellerInput, Observation, Update
from jaxhear.models.feedback.partitions import PaperCanceller
from jaxhear.models.feedback.source import QUIETEST_SOURCE

__all__ = ["FDKF"]

_NOISE_SMOOTHING = 0.91
_DRAWN_SOURCE = 0.3
_OPEN_LOOP = "naming it in `trainable`, and a loudspeaker that is independent of the wanted sound"


class Uncertainty(NamedTuple):
    """What the filter knows of each bin of the path, beside its mean.

    Attributes:
        variance: The paper's P⁺.
        process_noise: Its M Φ_NN.
    """

    variance: Float[Array, "*batch partitions bins"]
    process_noise: Float[Array, "*batch partitions bins"]


class Echo(NamedTuple):
    """The hidden state of a simulation.

    Attributes:
        path: The true impulse response during the block.
        loudspeaker: The samples that it has acted on.
    """

    path: Float[Array, "*time taps"]
    loudspeaker: Float[Array, "*time played"]


class FDKF(PaperCanceller, Generative):
    """PEM-FDKF, or with several `partitions` PEM-PBFDKF (Bernardi et al. 2017, eq. 68).

        F(κ+1) = α F(κ) + N(κ),    Y(κ) = Σ U(κ) F(κ) + E(κ),    in each bin

    The free energy scores the filter's innovations, whose variance holds what P explains.

    `simulate` draws the path, and a white source with an RMS of 0.3. Its `inputs` are blocks of
    the loudspeaker, by default white with an RMS of 1.

    Args:
        sample_rate: In Hz.
        length: Of the path, in seconds.
        partitions: The number of equal parts of the path.
        overlap: The number of blocks in a partition.
        order, window: Of the source's predictor, and the seconds to which it is fitted.
        transition: α.
        prior: P(0), which is 2 × the taps of a partition × the variance of each. It and
            `process_noise` take a number or one for each bin.
        process_noise: Φ_NN, the variance that each tap gains in a block. Left out, it is estimated
            from (1 - α²) E|F|².
        robust: Whether Φ_EE comes from the very error that it scales, as in the paper, which
            softens each update. Otherwise it is the predictor's variance from before the block,
            which suits a stationary source.

    >>> import jaxhear, numpy as np
    >>> played = np.random.default_rng(0).normal(size=8000)
    >>> canceller = FDKF(16000, partitions=2)
    >>> _, outputs = jaxhear.run(canceller, canceller.blocks(0.1 * np.roll(played, 3), played))
    >>> round(float(outputs.path[-1, 3]), 2)
    0.1
    """

    estimates_noise: bool = eqx.field(static=True)
    robust: bool = eqx.field(static=True)
    transition: Float[Array, ""] = parameter(UNIT_INTERVAL)
    prior: Float[Array, "..."] = parameter(POSITIVE)
    process_noise: Float[Array, "..."] = parameter(NON_NEGATIVE)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        partitions: int = 1,
        overlap: int = 1,
        order: int = 14,
        window: float = 0.01,
        transition: FloatLike = 0.99999,
        prior: FloatLike = 1.6e-2,
        process_noise: FloatLike | None = None,
        robust: bool = True,
    ) -> None:
        super().__init__(sample_rate, length, partitions, overlap, order, window)
        self.estimates_noise, self.robust = process_noise is None, robust
        self.transition, self.prior = as_float(transition), as_float(prior)
        self.process_noise = as_float(0.0 if process_noise is None else process_noise)

    def __check_init__(self) -> None:
        bins = self.span + 1
        for name in ("prior", "process_noise"):
            if getattr(self, name).shape not in ((), (bins,), (self.partitions, bins)):
                raise ValueError(
                    f"FDKF.{name} must be a number or have the shape ({bins},) or "
                    f"({self.partitions}, {bins}), but has {getattr(self, name).shape}."
                )

    def unidentified(self) -> Needs:
        unused = {"process_noise": "an FDKF that is built with one"} if self.estimates_noise else {}
        return super().unidentified() | {"transition": _OPEN_LOOP} | unused

    def init_adaptation(self) -> Uncertainty:
        variance = jnp.broadcast_to(self.prior, (self.partitions, self.span + 1))
        return Uncertainty(variance, jnp.zeros_like(variance))

    def adapt(
        self, path: Float[Array, " taps"], adaptation: Uncertainty, evidence: Observation
    ) -> Update:
        spectra = self.transform(path, evidence.whitened_loudspeaker, evidence.error)
        (variance, process_noise), size = adaptation, 2 * self.span
        if self.estimates_noise:
            renewed = (1 - self.transition) * (1 + self.transition)
            latest = renewed * (power(spectra.path) + variance)
            process_noise = _NOISE_SMOOTHING * process_noise + (1 - _NOISE_SMOOTHING) * latest
        else:
            process_noise = size * self._tap_noise()
        variance = self.transition**2 * variance + process_noise

        instant = jnp.maximum(power(spectra.error) / self.span, jnp.mean(evidence.error**2))
        after_silence = evidence.variance < 2 * QUIETEST_SOURCE
        source = instant if self.robust else jnp.where(after_silence, instant, evidence.variance)
        explained = variance * power(spectra.loudspeaker)
        total = explained + size * (source + QUIETEST_SOURCE)
        path += self.constrain(spectra.correction(variance / total))
        variance *= 1 - self.span / size * explained / total
        return Update(self.transition * path, Uncertainty(variance, process_noise))

    def feedback_variance(
        self, adaptation: Uncertainty, whitened: Float[Array, " played"]
    ) -> Float[Array, ""]:
        """An estimated process noise is taken to be that of the block before."""
        size = 2 * self.span
        noise = adaptation.process_noise if self.estimates_noise else size * self._tap_noise()
        variance = self.transition**2 * adaptation.variance + noise
        spectra = jnp.fft.rfft(frame(whitened, size, self.span)[::-1])
        return (variance * power(spectra)).mean(1).sum() / (2 * size)

    def draw_start(self, key: PRNGKeyArray) -> Echo:
        path = self._draw_taps(key, self.prior / (2 * self.span))
        return Echo(path, jnp.zeros(self.taps - 1 + self.block_size))

    def draw_step(self, echo: Echo, key: PRNGKeyArray, played: Any) -> tuple[Echo, CancellerInput]:
        if played is not None and jnp.shape(played) != (self.block_size,):
            raise ValueError(f"`inputs` must be blocks of {self.block_size} loudspeaker samples.")
        path_key, sound_key = jax.random.split(key)
        source, white = jax.random.normal(sound_key, (2, self.block_size))
        played = white if played is None else played
        noise = self._draw_taps(path_key, self._tap_noise())
        echo = Echo(self.transition * echo.path + noise, shift_in(echo.loudspeaker, played))
        heard = convolve(echo.loudspeaker, echo.path) + _DRAWN_SOURCE * source
        return echo, CancellerInput(heard, played)

    def _tap_noise(self) -> Float[Array, "partitions bins"]:
        """Φ_NN, or left out, the one that keeps the path at its prior."""
        stationary = (1 - self.transition) * (1 + self.transition) * self.prior / (2 * self.span)
        noise = stationary if self.estimates_noise else self.process_noise
        return jnp.broadcast_to(noise, (self.partitions, self.span + 1))

    def _draw_taps(self, key: PRNGKeyArray, spectrum: Array) -> Float[Array, " taps"]:
        white = jnp.fft.rfft(jax.random.normal(key, (self.partitions, 2 * self.span)))
        return self.constrain(apply_gain(white, jnp.broadcast_to(jnp.sqrt(spectrum), white.shape)))
