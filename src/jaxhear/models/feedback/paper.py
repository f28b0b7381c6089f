"""The paper's frequency-domain Kalman filters, and its baselines, which descend a gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL
from jaxhear.core.identifiability import Needs
from jaxhear.core.loops import inner_loop
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.simulation import Generative
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.dsp.framing import frame, shift_in
from jaxhear.models.feedback.canceller import (
    LOOP_LOSS,
    QUIETEST_SOURCE,
    Canceller,
    CancellerInput,
    Observation,
    PartitionedCanceller,
    Update,
)

_Variant = TypeVar("_Variant")

_NOISE_SMOOTHING = 0.91
_DRAWN_SOURCE = 0.3
_OPEN_LOOP = "naming it in `trainable`, and a loudspeaker that is independent of the wanted sound"

_LARGEST_TAP = 1e3
_STEP = ("step_size", "regularisation")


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


class PaperCanceller(PartitionedCanceller):
    """The paper's layout: each update sees a partition of errors, in `overlap` blocks."""

    def __init__(
        self, rate: int, length: float, partitions: int, overlap: int, order: int, window: float
    ) -> None:
        if partitions < 1 or overlap < 1:
            raise ValueError(
                f"`partitions` and `overlap` must be at least 1, not {partitions} and {overlap}."
            )
        self.sample_rate, self.partitions, self.order = rate, partitions, order
        self.block_size = -(-round(length * rate) // (partitions * overlap))
        self.taps, self.window_size = self.block_size * partitions * overlap, round(window * rate)

    @classmethod
    def paper(cls: Callable[..., _Variant], sample_rate: int = 16000, **settings: Any) -> _Variant:
        """The paper's settings, which are the defaults. `settings` choose among its variants."""
        return cls(sample_rate, **settings)

    @property
    def span(self) -> int:
        return self.partition_size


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
        # One sum over both axes: JAX 0.12.2 can miscompile a sum over a single partition.
        return jnp.sum(variance * power(spectra)) / (2 * size * (self.span + 1))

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


class FDAF(PaperCanceller):
    """PEM-FDAF, with several `partitions` PEM-PBFDAF, and with `order=0` the plain FDAF.

        F(κ+1) = F(κ) + G¹⁰ μ conj(U) E / (δ + |U|²)    (Bernardi et al. 2017, eq. 73)

    Args:
        sample_rate, length, partitions, overlap, order, window: As for `FDKF`.
        step_size, regularisation: μ and δ.
        smoothing: The share of |U|² that is kept from block to block. Zero gives the equation as
            printed, which can diverge, so the taps are bounded.
    """

    step_size: Float[Array, ""] = parameter(UNIT_INTERVAL)
    regularisation: Float[Array, ""] = parameter(POSITIVE)
    smoothing: Float[Array, ""] = parameter(UNIT_INTERVAL)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        partitions: int = 1,
        overlap: int = 1,
        order: int = 14,
        window: float = 0.01,
        step_size: FloatLike = 0.01,
        regularisation: FloatLike = 5e-5,
        smoothing: FloatLike = 0.9,
    ) -> None:
        super().__init__(sample_rate, length, partitions, overlap, order, window)
        self.step_size, self.regularisation = as_float(step_size), as_float(regularisation)
        self.smoothing = as_float(smoothing)

    def unidentified(self) -> Needs:
        return super().unidentified() | dict.fromkeys((*_STEP, "smoothing"), LOOP_LOSS)

    def init_adaptation(self) -> Float[Array, "partitions bins"]:
        return jnp.zeros((self.partitions, self.span + 1))

    def adapt(
        self,
        path: Float[Array, " taps"],
        played: Float[Array, "partitions bins"],
        evidence: Observation,
    ) -> Update:
        spectra = self.transform(path, evidence.whitened_loudspeaker, evidence.error)
        played = self.smoothing * played + (1 - self.smoothing) * power(spectra.loudspeaker)
        step = self.step_size / (self.regularisation + played)
        path += self.constrain(spectra.correction(step))
        return Update(jnp.clip(path, -_LARGEST_TAP, _LARGEST_TAP), played)


class NLMS(Canceller):
    """Normalised least mean squares, and with an `order` above zero PEM-AFROW.

        f(t+1) = f(t) + μ u(t) e(t) / (δ + |u(t)|²)

    The path moves at every sample. For PEM-AFROW, u and e are whitened by a predictor that is
    fitted once in each block, to the output that the path at the start of the block would give.
    That suits feedback, where the wanted sound is the louder. With an echo alone the predictor is
    fitted to the echo, and takes away the frequencies where the path is strong. One step size
    serves all frequencies, so those are hardly learned: use `order=0` or `FDKF` there.

    Args:
        sample_rate, length, order, window: As for `FDKF`.
        block_size: In samples, by default as many as the path has.
        step_size, regularisation: μ and δ.
    """

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    window_size: int = eqx.field(static=True)
    step_size: Float[Array, ""] = parameter(UNIT_INTERVAL)
    regularisation: Float[Array, ""] = parameter(POSITIVE)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        block_size: int | None = None,
        order: int = 0,
        window: float = 0.01,
        step_size: FloatLike = 0.005,
        regularisation: FloatLike = 5e-5,
    ) -> None:
        self.sample_rate, self.order = sample_rate, order
        self.taps, self.window_size = round(length * sample_rate), round(window * sample_rate)
        self.block_size = self.taps if block_size is None else block_size
        self.step_size, self.regularisation = as_float(step_size), as_float(regularisation)

    @classmethod
    def paper(cls, sample_rate: int = 16000, **settings: Any) -> "NLMS":
        """The paper's settings, which are the defaults. Its PEM-AFROW has `order=14`."""
        return cls(sample_rate, **settings)

    def unidentified(self) -> Needs:
        return super().unidentified() | dict.fromkeys(_STEP, LOOP_LOSS)

    def init_adaptation(self) -> None:
        return None

    def adapt(self, path: Float[Array, " taps"], adaptation: None, evidence: Observation) -> Update:
        newest_first = jnp.stack([evidence.whitened_loudspeaker, evidence.loudspeaker])[:, ::-1]

        def each_sample(moved: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            age, error = sample
            whitened, played = jax.lax.dynamic_slice_in_dim(newest_first, age, self.taps, axis=1)
            error -= jnp.sum(moved * whitened)
            step = self.step_size / (self.regularisation + jnp.sum(whitened**2))
            return moved + step * error * whitened, jnp.sum(moved * played)

        samples = jnp.arange(self.block_size)[::-1], evidence.error
        moved, further_feedback = inner_loop(each_sample, jnp.zeros_like(path), samples)
        return Update(path + moved, None, further_feedback)
