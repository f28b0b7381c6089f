"""The delay between a recording and a processed copy of it. In NumPy, so no length is compiled."""

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxhear.dsp.framing import frame_spectra

Signal = Float[np.ndarray, " _samples"]

_EDGES = 200 * 2 ** (np.arange(11) / 2)
_FRAME, _HOP, _TREND = 0.024, 0.004, 0.2  # seconds
_QUIETEST, _EMPTY_BAND = 1e-6, 1e-3  # Powers, against a band's peak and the greatest peak.
_LEAST_CORRELATION, _LEAST_SCORE = 0.33, 9.0
_FINE_SEARCH, _FINE_EXCERPT = 0.008, 20.0  # seconds

_FRAMES_AT_ONCE = 1024


def find_delay(recording: Signal, copy: Signal, sample_rate: int, longest: float) -> int | None:
    """The samples by which `copy` lags `recording`, whatever filter or compressor it went through.

    The quick changes of level in half-octave bands are correlated, which needs no phase. Where the
    waveforms still agree, their whitened correlation then gives the delay to the sample.

    Args:
        recording: Mono audio.
        copy: Mono audio at the same rate, of any length.
        sample_rate: In Hz.
        longest: The longest delay to look for, either way, in seconds.

    Returns:
        The delay, negative if the copy is early, or None if the two are unrelated.
    """
    hop = round(_HOP * sample_rate)
    first, second = (_level_changes(x, sample_rate, hop) for x in (recording, copy))
    lags = scipy.signal.correlation_lags(len(second), len(first))

    def correlate(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return scipy.signal.fftconvolve(b, a[::-1], axes=0).sum(axis=1)

    ones = np.ones((len(first), 1)), np.ones((len(second), 1))
    energies = [np.sum(x**2, axis=1, keepdims=True) for x in (first, second)]
    scale = correlate(energies[0], ones[1]) * correlate(ones[0], energies[1])
    correlation = correlate(first, second) / np.sqrt(np.maximum(scale, 1.0))
    independent = correlate(*ones).clip(0) * _HOP / _FRAME * first.shape[1] / 2
    score = np.where(np.abs(lags) <= longest / _HOP * 1.05, correlation * np.sqrt(independent), 0)
    best = np.argmax(score)
    if correlation[best] > _LEAST_CORRELATION and score[best] > _LEAST_SCORE:
        return _refine(recording, copy, sample_rate, int(lags[best]) * hop)
    return 0 if _coherent(recording, copy, sample_rate) else None


def _level_changes(audio: Signal, sample_rate: int, hop: int) -> Float[np.ndarray, "frames bands"]:
    """Band levels in dB, less their trend and half of what the bands have in common."""
    size = round(_FRAME * sample_rate)
    starts = np.arange(0, max(len(audio) - size, 1), hop)
    edges = _EDGES[np.less(_EDGES, sample_rate / 2)]
    powers = band_periodogram(np.nan_to_num(audio), sample_rate, starts, size, edges)
    peaks = np.maximum(powers.max(axis=0), powers.max() * _EMPTY_BAND)
    floor = peaks * _QUIETEST + np.finfo(float).tiny
    levels = 10 * np.log10(powers + floor)
    levels -= scipy.ndimage.uniform_filter1d(levels, round(_TREND / _HOP), axis=0)
    return levels - levels.mean(axis=1, keepdims=True) / 2


def _overlap(recording: Signal, copy: Signal, delay: int, most: int) -> list[np.ndarray]:
    """The loudest `most` samples that the two share, aligned."""
    pair = np.nan_to_num(recording[max(-delay, 0) :]), np.nan_to_num(copy[max(delay, 0) :])
    length = min(map(len, pair))
    start = max(
        range(0, max(length - most, 0) + 1, most // 2),
        key=lambda start: np.abs(pair[0][start : start + most]).sum(),
    )
    return [x[start : min(start + most, length)].astype(float) for x in pair]


def _refine(recording: Signal, copy: Signal, sample_rate: int, delay: int) -> int:
    pair = _overlap(recording, copy, delay, round(_FINE_EXCERPT * sample_rate))
    size = scipy.fft.next_fast_len(len(pair[0]) + sample_rate, real=True)
    cross = scipy.fft.rfft(pair[1], size) * scipy.fft.rfft(pair[0], size).conj()
    whitened = cross / (np.abs(cross) + 1e-6 * np.abs(cross).mean() + np.finfo(float).tiny)
    correlation = np.abs(scipy.fft.irfft(whitened, size))
    reach = round(_FINE_SEARCH * sample_rate)
    lag = max(range(-reach, reach + 1), key=lambda lag: correlation[lag])
    return delay + lag if correlation[lag] > 10 * np.sqrt(np.mean(correlation**2)) else delay


def _coherent(recording: Signal, copy: Signal, sample_rate: int) -> bool:
    """Whether the waveforms agree as they are. Steady sound has no changes of level to go by."""
    pair = _overlap(recording, copy, 0, round(_FINE_EXCERPT * sample_rate))
    size = round(_FRAME * sample_rate)
    if len(pair[0]) < 4 * size:
        return False
    frequencies, cross = scipy.signal.csd(*pair, sample_rate, nperseg=size)
    own = np.prod([scipy.signal.welch(x, sample_rate, nperseg=size)[1] for x in pair], axis=0)
    heard = frequencies > _EDGES[0]
    return bool(np.abs(cross)[heard].sum() > 0.8 * np.sqrt(own)[heard].sum())


def band_periodogram(
    audio: Float[np.ndarray, " samples"],
    sample_rate: int,
    starts: Int[np.ndarray, " frames"],
    size: int,
    edges: Float[np.ndarray, " edges"],
) -> Float[np.ndarray, "frames edges-1"]:
    """Each band's share of the mean square of each frame, under a Hann window.

    Args:
        audio: Mono audio, taken to be silent after its end. A frame with a NaN gives NaN.
        sample_rate: In Hz.
        starts: The first sample of each frame.
        size: The samples in a frame.
        edges: The ascending edges of the bands in Hz. A bin on an edge is split.

    Returns:
        The powers.
    """
    window = scipy.signal.windows.hann(size, sym=False)
    below = np.clip(edges[:, None] * size / sample_rate - np.arange(size // 2 + 1) + 0.5, 0, 1)
    weights = np.diff(below, axis=0).T * 2 / size
    frames = np.lib.stride_tricks.sliding_window_view(np.append(audio, np.zeros(size)), size)
    parts = np.array_split(starts, len(starts) // _FRAMES_AT_ONCE + 1)
    return np.concatenate([np.abs(frame_spectra(frames[p], window)) ** 2 @ weights for p in parts])
