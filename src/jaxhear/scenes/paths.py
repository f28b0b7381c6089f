"""Acoustic paths from a loudspeaker back to a microphone: still, drifting or changing."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxhear.core.module import FloatLike, Module, as_float, parameter

__all__ = ["MovingPath", "synthetic_path"]

MAX_TAPS = 1 << 16

_RESONANCES = ((900, 500, 0.03), (2700, 900, 0.55), (3700, 1100, -1.0), (5200, 1400, 0.3))
"""The centre and width in Hz, and the signed weight, of each peak of the synthetic path."""


class MovingPath(Module):
    """Impulse responses that hold in turn, each for `interval` seconds, and the last for ever.

    Args:
        responses: Of the shape (turns, taps) or (turns, taps, microphones). They are the truth, so
            `fit` leaves them alone.
        interval: In seconds. A loop rounds it to whole blocks.

    >>> MovingPath.abrupt([0.0, 0.1], [0.0, 0.2, -0.1], at=10.0).responses.shape
    (2, 3)
    """

    responses: Float[Array, "turns taps ..."] = parameter(learned=False)
    interval: float = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        shape = self.responses.shape
        if len(shape) not in (2, 3) or 0 in shape or shape[1] > MAX_TAPS:
            raise ValueError(
                f"A path must have the shape (taps,) or (taps, microphones), with 1 to {MAX_TAPS} "
                f"taps, but has {shape[1:]}."
            )
        if not 0 < self.interval < math.inf:
            raise ValueError(f"A path must hold for a positive time, but got {self.interval} s.")

    @classmethod
    def abrupt(cls, before: FloatLike, after: FloatLike, *, at: float) -> "MovingPath":
        """One path until `at` seconds, then another, which may differ in length."""
        pair = as_float(before), as_float(after)
        if not pair[0].ndim or not pair[1].ndim or pair[0].shape[1:] != pair[1].shape[1:]:
            raise ValueError(
                "Both paths must reach the same microphones, with taps on the first axis, but "
                f"have the shapes {pair[0].shape} and {pair[1].shape}."
            )
        taps, rest = max(map(len, pair)), [(0, 0)] * (pair[0].ndim - 1)
        return cls(jnp.stack([jnp.pad(x, [(0, taps - len(x)), *rest]) for x in pair]), interval=at)

    @classmethod
    def drifting(
        cls,
        start: FloatLike,
        process_noise: FloatLike,
        *,
        duration: float,
        interval: float,
        transition: float = 0.99999,
        seed: int = 0,
    ) -> "MovingPath":
        """A draw of F(κ+1) = α F(κ) + N(κ), eq. 23a of Bernardi et al., for `duration` seconds.

        Args:
            start: The first response.
            process_noise: The variance that each tap gains in an interval: a number, or its
                spectrum at equal steps from zero to half the sample rate.
            duration, interval: In seconds.
            transition: α.
            seed: For the draw.

        Returns:
            A response for each interval.
        """
        first, density = np.asarray(start, float), np.atleast_1d(np.asarray(process_noise, float))
        if not (density >= 0).all() or not 0 <= transition <= 1 or not 0 < interval <= duration:
            raise ValueError(
                "A drift needs process_noise >= 0, a transition from 0 to 1, and "
                "0 < interval <= duration."
            )
        taps, turns = len(first), math.ceil(duration / interval)
        density = np.interp(np.linspace(0, 1, taps + 1), np.linspace(0, 1, len(density)), density)
        white = np.random.default_rng(seed).normal(size=(turns, *first.shape[1:], 2 * taps))
        steps = np.moveaxis(np.fft.irfft(np.fft.rfft(white) * np.sqrt(density))[..., :taps], -1, 1)
        steps[0] = first
        return cls(scipy.signal.lfilter([1], [1, -transition], steps, axis=0), interval=interval)


def synthetic_path(
    sample_rate: int, *, peak: float = -18.0, delay: float = 0.0005
) -> Float[np.ndarray, " taps"]:
    """A path like that of a vented behind-the-ear aid.

    It rings at the resonances of a receiver and its tube, and passes next to nothing below 500 Hz.

    Args:
        sample_rate: In Hz.
        peak: Its highest gain in dB, which lies near 3.5 kHz.
        delay: The seconds before it starts.

    Returns:
        The impulse response, which lasts for 6 ms after the delay.

    >>> path = synthetic_path(16000)
    >>> len(path), round(20 * np.log10(np.abs(np.fft.rfft(path, 4096)).max()))
    (104, -18)
    """
    if not 0 <= delay <= 0.1:
        raise ValueError(f"The delay of a path must be from 0 to 0.1 seconds, but got {delay}.")
    size = 1 << math.ceil(math.log2(sample_rate / 4))
    s = 1j * np.fft.rfftfreq(size, 1 / sample_rate)
    peaks = sum(
        weight * width * s / (s**2 + width * s + centre**2) for centre, width, weight in _RESONANCES
    )
    vent, receiver = (s / (s + 1200)) ** 3, (7000 / (s + 7000)) ** 3
    spectrum = peaks * vent * receiver * np.exp(-2 * np.pi * s * delay)
    path = np.fft.irfft(spectrum)[: round((delay + 0.006) * sample_rate)]
    return path * 10 ** (peak / 20) / np.abs(np.fft.rfft(path, size)).max()
