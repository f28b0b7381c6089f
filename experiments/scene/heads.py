"""Heads other than the measured one, so that a fit cannot learn the geometry of one device."""

import functools

import numpy as np
import scipy
from jaxtyping import Complex, Float

from experiments.common import data_file
from jaxhear import read_audio

FINE_RATE, SPEED_OF_SOUND = 48000, 343.0

Head = Float[np.ndarray, "azimuths taps 6"]
"""Responses at 48 kHz for evenly spaced azimuths, clockwise from straight ahead."""
Spectra = Complex[np.ndarray, "azimuths bins 6"]

AZIMUTHS = 72
_FREQUENCIES = np.fft.rfftfreq(256, 1 / FINE_RATE)[:, None]
_KEMAR = 0.092, 0.0076, 98.0  # The radius and the spacing in metres, and the ears' azimuth.


@functools.cache
def measured() -> Head:
    """Behind the ears of a KEMAR: the left ear's microphones, front first, then the right's."""
    files = [data_file(f"hrir/az{azimuth:03d}.wav") for azimuth in range(0, 360, 45)]
    return np.stack([read_audio(file).samples[:, [0, 2, 4, 1, 3, 5]] for file in files])


def sphere(rng: np.random.Generator, azimuths: int = 18) -> Head:
    """Brown and Duda's rigid sphere, with microphones 5 to 12 mm apart on its sides."""
    return np.fft.irfft(_sphere(azimuths, *_geometry(rng)), axis=1)


def interpolated() -> Head:
    """The measured head every 5°."""
    return np.fft.irfft(_sphere(AZIMUTHS, *_KEMAR) * _details(), axis=1)


def from_the_cafeteria() -> Head:
    """Another measured head every 5°, from the first 3 ms of its responses in a cafeteria.

    Their azimuths were read from the delays between the microphones. Two also stand mirrored.
    """
    sphere, details = _sphere(AZIMUTHS, *_KEMAR), {}
    for name, azimuth in {"A": 0, "B": -30, "C": -90, "D": 90, "E": 150}.items():
        response = in_the_cafeteria(name)
        direct = response[np.abs(response).argmax(axis=0).min() - 30 :][:180]
        direct = np.fft.rfft(direct * scipy.signal.windows.tukey(180, 0.25)[:, None], 256, axis=0)
        detail = direct / sphere[azimuth // 5]
        nearer = detail[:, [3 * (azimuth > 0)]]
        details[azimuth] = detail * np.exp(-1j * np.angle(nearer)) / np.abs(detail[:40]).mean()
    details |= {-x: details[x][:, [3, 4, 5, 0, 1, 2]] for x in (-30, 150)}
    return np.fft.irfft(sphere * _between(details), axis=1)


def in_the_cafeteria(place: str) -> Float[np.ndarray, "taps 6"]:
    """The measured response from a place, A to F, at 48 kHz."""
    return read_audio(data_file(f"rooms/cafeteria/{place}.wav")).samples[:, [0, 2, 4, 1, 3, 5]]


def invented(rng: np.random.Generator) -> Head:
    """A sphere of a random size every 5°, mostly with the measured head's details, and a ripple.

    The details are moved in frequency by up to 20 %, and may be mirrored from front to back. The
    ripple is smooth in direction and frequency, and is partly an ear's and partly a microphone's.
    """
    spectra, bins = _sphere(AZIMUTHS, *_geometry(rng)), np.arange(len(_FREQUENCIES))
    if rng.random() < 0.7:
        moved = np.minimum(np.rint(bins * rng.uniform(0.83, 1.2)), bins[-1]).astype(int)
        details = _details()[:, moved]
        if rng.random() < 0.25:
            details = details[AZIMUTHS // 2 - np.arange(AZIMUTHS)][..., [2, 1, 0, 5, 4, 3]]
        spectra *= details
    ripple = rng.normal(size=(10, 40, 8, 2)) @ [1, 1j]
    ripple = ripple[..., [0, 0, 0, 1, 1, 1]] + 0.3 * ripple[..., 2:]
    ripple = scipy.signal.resample(scipy.signal.resample(ripple, AZIMUTHS), len(bins), axis=1)
    depth = rng.uniform(0, 0.3) * np.minimum(_FREQUENCIES / 4000, 1)
    return np.fft.irfft(spectra * np.exp(depth * ripple), axis=1)


def _geometry(rng: np.random.Generator) -> tuple[float, float, float]:
    return rng.uniform(0.075, 0.1), rng.uniform(0.005, 0.012), rng.uniform(85, 105)


def _sphere(azimuths: int, radius: float, spacing: float, ears: float) -> Spectra:
    places = np.radians(ears) + np.arange(-1, 2) * spacing / radius
    arrivals = np.arange(azimuths)[:, None, None] * 2 * np.pi / azimuths
    angles = np.arccos(np.cos(arrivals - np.concatenate([-places, places])))
    delays = np.where(angles < np.pi / 2, -np.cos(angles), angles - np.pi / 2)
    size = 2j * np.pi * _FREQUENCIES * radius / SPEED_OF_SOUND
    shadow = (2 + (1.05 + 0.95 * np.cos(1.2 * angles)) * size) / (2 + size)
    return shadow * np.exp(-size * (delays + 5))


@functools.cache
def _details() -> Spectra:
    """The measured head over a sphere. Its delays are gone, so it can be interpolated."""
    details = np.fft.rfft(measured(), axis=1) / _sphere(8, *_KEMAR)
    return _between(dict(zip(range(0, 360, 45), details, strict=True)))


def _between(details: dict[int, Complex[np.ndarray, "bins 6"]]) -> Spectra:
    azimuths, known = np.arange(AZIMUTHS) * 360 / AZIMUTHS, np.stack(list(details.values()))
    weights = [np.interp(azimuths, list(details), x, period=360) for x in np.eye(len(known))]
    size, phase = (np.tensordot(np.transpose(weights), x, 1) for x in (np.abs(known), known))
    return size * np.exp(1j * np.angle(phase))
