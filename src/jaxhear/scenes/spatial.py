"""Talkers around a listener, as a front and a rear microphone hear them.

Azimuths are in degrees, clockwise from straight ahead. The target is always at 0. A sample
that is missing from a source is silent.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxhear.core.inputs import AudioLike, as_array, as_audio, without_mono_axis
from jaxhear.models.loco.cardioids import DEFAULT_SPACING, SPEED_OF_SOUND

__all__ = ["Scene", "Signal", "free_field_scene", "measured_scene"]

Signal = AudioLike


class Scene(NamedTuple):
    """What each microphone hears, the front one first.

    Attributes:
        target: Of the wanted source.
        noise: Of everything else.
    """

    target: Float[np.ndarray, "samples microphones"]
    noise: Float[np.ndarray, "samples microphones"]

    @property
    def mixture(self) -> Float[np.ndarray, "samples microphones"]:
        """What the microphones record."""
        return self.target + self.noise

    def at_snr(self, snr: float | int) -> "Scene":
        """The scene with its noise scaled to lie `snr` dB below the target at the front."""
        target, noise = (float(np.linalg.norm(part[:, 0])) for part in self)
        if not (target > 0 and noise > 0):
            raise ValueError("An SNR needs a target and noise that are not silent. Pass snr=None.")
        return self._replace(noise=self.noise * (target / noise * 10 ** (-float(snr) / 20)))


def measured_scene(
    target: Signal,
    interferers: Mapping[float | int, Signal],
    responses: Mapping[float | int, AudioLike],
    *,
    snr: float | int | None = 0.0,
) -> Scene:
    """Mono signals heard through responses of shape (taps, microphones), both by azimuth.

    The scene is as long as `target`: interferers are cut or repeated to fit. Their sum is set
    `snr` dB below the target at the front microphone, or with None is left as it comes.

    Args:
        target: The talker ahead, in one channel.
        interferers: The other sources, by azimuth.
        responses: The impulse responses, by azimuth.
        snr: The signal-to-noise ratio in dB, or None.

    Returns:
        The target and the noise at each microphone.
    """
    if missing := sorted({0, *interferers} - set(responses)):
        raise ValueError(f"There is no response for {missing}°: choose from {sorted(responses)}.")

    def hear(signal: np.ndarray, azimuth: float | int) -> np.ndarray:
        response = np.asarray(as_array(responses[azimuth]), float)
        if response.ndim != 2:
            raise ValueError(f"A response must have shape (taps, microphones): {response.shape}.")
        return scipy.signal.fftconvolve(signal[:, None], response, axes=0)[: len(signal)]

    return _scene(hear, target, interferers, snr)


def free_field_scene(
    target: Signal,
    interferers: Mapping[float | int, Signal],
    sample_rate: int,
    *,
    spacing: float = DEFAULT_SPACING,
    snr: float | int | None = 0.0,
) -> Scene:
    """As `measured_scene`, for plane waves at two microphones `spacing` metres apart.

    The front microphone hears each signal as it is, the rear one spacing cos(azimuth) / c later.

    Args:
        target: The talker ahead, in one channel.
        interferers: The other sources, by azimuth.
        sample_rate: In Hz.
        spacing: Of the microphones, in metres.
        snr: The signal-to-noise ratio in dB, or None.

    Returns:
        The target and the noise at each microphone.

    >>> talker, other = np.random.default_rng(0).normal(size=(2, 800))
    >>> free_field_scene(talker, {135: other}, 16000, snr=5.0).mixture.shape
    (800, 2)
    """
    if not 0 < spacing <= 1:
        raise ValueError(f"`spacing` must be above 0 and at most 1 metre, but got {spacing}.")

    def hear(signal: np.ndarray, azimuth: float | int) -> np.ndarray:
        delay = spacing * np.cos(np.radians(azimuth)) / SPEED_OF_SOUND
        size = scipy.fft.next_fast_len(len(signal) + sample_rate // 10, real=True)
        shift = np.exp(-2j * np.pi * np.fft.rfftfreq(size, 1 / sample_rate) * delay)
        rear = np.fft.irfft(np.fft.rfft(signal, size) * shift, size)[: len(signal)]
        return np.stack([signal, rear], axis=1)

    return _scene(hear, target, interferers, snr)


def _scene(
    hear: Callable[[np.ndarray, float | int], np.ndarray],
    target: Signal,
    interferers: Mapping[float | int, Signal],
    snr: float | int | None,
) -> Scene:
    heard = hear(_mono(target), 0)
    noise = np.zeros_like(heard)
    for azimuth, signal in interferers.items():
        noise += hear(np.resize(_mono(signal), len(heard)), azimuth)
    scene = Scene(heard, noise)
    return scene if snr is None or not interferers else scene.at_snr(snr)


def _mono(signal: Signal) -> Float[np.ndarray, " samples"]:
    samples = np.asarray(without_mono_axis(as_audio(signal)), float)
    if samples.ndim != 1 or not samples.size:
        raise ValueError(
            f"A source must have shape (samples,), not {samples.shape}: pass one channel."
        )
    return np.nan_to_num(samples)
