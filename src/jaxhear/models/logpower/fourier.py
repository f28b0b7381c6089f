"""The probabilistic Fourier transform: what noisy samples say about frequency coefficients."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.inputs import as_audio, in_default_precision, split_missing, without_mono_axis
from jaxhear.core.module import FloatLike, Module, as_float, is_traced, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp import framing

MAX_FRAME = 1 << 16
MAX_SOLVED = 1 << 21
"""The largest number of samples times frequencies for a frame that the FFT cannot serve."""


class Coefficients(NamedTuple):
    """Frequency coefficients, each seen in noise.

    Attributes:
        mean: The complex values. NaN is a missing one.
        variance: That of the noise on each.
    """

    mean: Inexact[ArrayLike, "*time bins"]
    variance: Float[ArrayLike, "*time bins"]


class ProbabilisticFourier(Module):
    """Each frame as a constant plus sinusoids in white noise (eqs. 1 to 4 of van Erp et al.).

        y[n] ~ N(constant + Σ Re c[m] cos(ω[m] n) + Im c[m] sin(ω[m] n), noise_variance)

    Calling it gives the likelihood of each c[m], with n counted from the start of the frame.

    Args:
        sample_rate: In Hz.
        frame, hop: In seconds. By default the frames do not overlap.
        frequencies: In Hz, by default all multiples of 1 / `frame` below half the sample rate. For
            some or all of these it is an FFT. Others, and frames with gaps, need a linear solve.
        noise_variance: Of each sample.
        taper: Whether frames are first given a Hann window of unit power.

    >>> import numpy as np
    >>> fourier = ProbabilisticFourier(8000, frame=0.01, frequencies=[440.0, 700.0])
    >>> tone = 0.5 * np.cos(2 * np.pi * 440 * np.arange(80) / 8000)
    >>> tone[20:50] = np.nan
    >>> np.abs(fourier(tone).mean).round(2)
    array([[0.5, 0. ]], dtype=float32)
    """

    noise_variance: Float[Array, ""] = parameter(POSITIVE)
    sample_rate: int = eqx.field(static=True)
    frame_size: int = eqx.field(static=True)
    hop_size: int = eqx.field(static=True)
    taper: bool = eqx.field(static=True)
    chosen_frequencies: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        sample_rate: int,
        *,
        frame: float = 0.032,
        hop: float | None = None,
        frequencies: FloatLike | None = None,
        noise_variance: FloatLike = 1e-10,
        taper: bool = False,
    ) -> None:
        sizes = np.array([frame, frame if hop is None else hop]) * sample_rate
        self.frame_size, self.hop_size = map(round, np.nan_to_num(sizes, posinf=0, neginf=0))
        self.sample_rate, self.taper = sample_rate, taper
        self.noise_variance = as_float(noise_variance)
        self.chosen_frequencies = (
            None if frequencies is None else tuple(map(float, np.ravel(frequencies)))
        )

    @classmethod
    def paper(cls) -> "ProbabilisticFourier":
        """Section 5.1 of the paper: 15 bins in frames of 32 samples at 16 kHz."""
        return cls(16000, frame=0.002, noise_variance=1e-8)

    def __check_init__(self) -> None:
        if not (3 <= self.frame_size <= MAX_FRAME and 1 <= self.hop_size <= self.frame_size):
            raise ValueError(
                f"`frame` must span 3 to {MAX_FRAME} samples and `hop` from one sample to a frame, "
                f"but at {self.sample_rate} Hz they span {self.frame_size} and {self.hop_size}."
            )
        hertz, nyquist = self.frequencies, self.sample_rate / 2
        if not 0 < len(set(hertz)) == len(hertz) or not np.all((hertz > 0) & (hertz < nyquist)):
            raise ValueError(f"`frequencies` must be distinct and between 0 and {nyquist:g} Hz.")
        if self._fft_bins is None and not self._solvable:
            raise ValueError(
                f"{len(hertz)} frequencies off the FFT's grid are too many for frames of "
                f"{self.frame_size} samples: the product is limited to {MAX_SOLVED}."
            )

    @property
    def frequencies(self) -> Float[np.ndarray, " bins"]:
        """The frequency of each coefficient in Hz."""
        if self.chosen_frequencies is not None:
            return np.array(self.chosen_frequencies, float)
        return np.arange(1, (self.frame_size + 1) // 2) * self.sample_rate / self.frame_size

    def times(self, frames: int, first: int = 0) -> Float[np.ndarray, " frames"]:
        """The centres in seconds of that many frames, from the one with the index `first`."""
        starts = np.arange(first, first + frames) * self.hop_size
        return (starts + (self.frame_size - 1) / 2) / self.sample_rate

    def __call__(self, audio: ArrayLike | list, *, prior: FloatLike | None = None) -> Coefficients:
        """The coefficients of every whole frame. A clip shorter than one is padded with zeros.

        Args:
            audio: One channel. A NaN is missing, and with it a frame that is too large to solve.
            prior: The power expected in each bin, or each frame and bin, which matters where the
                sinusoids are not orthogonal. The default is the frame's own power, shared equally.

        Returns:
            A row for each frame.
        """
        samples = in_default_precision(without_mono_axis(as_audio(audio)))
        if getattr(samples, "ndim", None) != 1:
            raise ValueError(
                f"Expected audio of shape (samples,), but got {np.shape(samples)}. Choose one "
                "channel, or use `batch` for several signals."
            )
        gaps = is_traced(samples) or bool(np.isnan(samples).any())
        expected = None if prior is None else as_float(prior)
        return _transform(in_default_precision(self), samples, expected, gaps)

    @property
    def _fft_bins(self) -> np.ndarray | None:
        bins = self.frequencies * self.frame_size / self.sample_rate
        nearest = np.rint(bins).astype(int)
        inside = (nearest > 0) & (2 * nearest < self.frame_size)
        return nearest if np.all(inside & (np.abs(bins - nearest) < 1e-6)) else None

    @property
    def _solvable(self) -> bool:
        bins = len(self.frequencies)
        return max(self.frame_size, bins) * bins <= MAX_SOLVED


@eqx.filter_jit
def _transform(
    model: ProbabilisticFourier, audio: Float[Array, " samples"], prior: Array | None, gaps: bool
) -> Coefficients:
    size, bins, noise = model.frame_size, model._fft_bins, model.noise_variance
    frames = framing.frame(jnp.pad(audio, (0, max(size - len(audio), 0))), size, model.hop_size)
    frames, observed = split_missing(frames)
    count = jnp.maximum(observed.sum(axis=1, keepdims=True, dtype=frames.dtype), 1)
    frames = jnp.where(observed, frames - frames.sum(axis=1, keepdims=True) / count, 0)
    if model.taper:
        window = framing.hann(size) * np.sqrt(8 / 3)
        frames *= jnp.asarray(window, frames.dtype)[None]
    shape = (len(frames), len(model.frequencies))
    if prior is None:
        prior = 2 * (jnp.sum(frames**2, axis=1, keepdims=True) / count + noise) / shape[1]
    problems = frames, observed, jnp.broadcast_to(prior, shape)

    def solve(problem: tuple[Array, Array, Array]) -> Coefficients:
        return Coefficients(*_fit_sinusoids(model.frequencies / model.sample_rate, noise, *problem))

    if bins is None:
        return jax.lax.map(solve, problems)
    mean = jnp.conj(jnp.fft.rfft(frames)[:, bins]) * (2 / size)
    complete = observed.all(axis=1)
    by_fft = Coefficients(
        jnp.where(complete[:, None], mean, jnp.nan), jnp.full(shape, 4 * noise / size)
    )
    if not (gaps and model._solvable):
        return by_fft
    return jax.lax.map(
        lambda frame: jax.lax.cond(frame[0], lambda: frame[1], lambda: solve(frame[2])),
        (complete, by_fft, problems),
    )


def _fit_sinusoids(
    cycles_per_sample: Float[np.ndarray, " bins"],
    noise_variance: Float[Array, ""],
    frame: Float[Array, " samples"],
    observed: Bool[Array, " samples"],
    prior: Float[Array, " bins"],
) -> tuple[Complex[Array, " bins"], Float[Array, " bins"]]:
    """The mean and variance of the message to each coefficient, given the `prior` power of all.

    The mean is NaN where the frame says next to nothing. A QR factorisation keeps float32 accurate
    where the normal equations would not be, down to noise as small as the samples' rounding.
    """
    bins, dtype = len(prior), frame.dtype
    phases = 2 * np.pi * np.outer(np.arange(len(frame)), cycles_per_sample)
    basis = jnp.asarray(np.c_[np.cos(phases), np.sin(phases), np.ones(len(frame))], dtype)
    prior = jnp.maximum(prior, noise_variance / len(frame))
    noise_variance = jnp.maximum(noise_variance, (64 * jnp.finfo(dtype).eps) ** 2 * prior.sum())
    deviations = jnp.sqrt(jnp.concatenate([prior, prior, prior.sum()[None]]) / 2)

    # In units of its prior deviation, every unknown is N(0, 1).
    weights = observed.astype(dtype) / jnp.sqrt(noise_variance)
    identity = jnp.eye(2 * bins + 1, dtype=dtype)
    q, r = jnp.linalg.qr(jnp.concatenate([weights[:, None] * basis * deviations[None], identity]))
    root = jax.scipy.linalg.solve_triangular(r, identity)
    projected = matmul(weights * frame, q[: len(frame)])
    mean = matmul(root, projected)

    # Dividing a posterior N(μ, Σ) by that prior leaves N((I - Σ)⁻¹ μ, (I - Σ)⁻¹ Σ).
    real, imaginary = slice(bins), slice(bins, 2 * bins)
    a, d = jnp.sum(root[real] ** 2, axis=1), jnp.sum(root[imaginary] ** 2, axis=1)
    b = jnp.sum(root[real] * root[imaginary], axis=1)
    determinant = (1 - a) * (1 - d) - b**2
    informative = determinant > 1e-5
    scale = deviations[real] / jnp.where(informative, determinant, 1)
    coefficient = jax.lax.complex(
        scale * ((1 - d) * mean[real] + b * mean[imaginary]),
        scale * ((1 - a) * mean[imaginary] + b * mean[real]),
    )
    variance = scale * deviations[real] * (a + d - 2 * (a * d - b**2))
    return jnp.where(informative, coefficient, jnp.nan), variance
