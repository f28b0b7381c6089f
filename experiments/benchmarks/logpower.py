"""The denoiser against noisereduce."""

from collections.abc import Iterator
from typing import Any

import noisereduce
import numpy as np

import jaxhear
from experiments.benchmarks.timing import Comparison, best_time
from jaxhear.models.logpower import Denoiser, LogPowerTracker, ProbabilisticFourier

RATE = 16000


def syllables(seconds: int) -> np.ndarray:
    """A buzz that comes and goes, in white noise."""
    time = np.arange(seconds * RATE) / RATE
    buzz = (140 * time % 1 - 0.5) * (np.sin(2 * np.pi * 3 * time) > 0)
    return (0.1 * buzz + np.random.default_rng(0).normal(0, 0.01, len(time))).astype(np.float32)


def comparisons() -> Iterator[Comparison]:
    audio = syllables(10)
    seconds = best_time(jaxhear.process, Denoiser(RATE), audio)
    peer_seconds = best_time(noisereduce.reduce_noise, audio, RATE)
    yield Comparison("Denoise 10 s at 16 kHz", seconds, "noisereduce", peer_seconds)
    seconds = best_time(jaxhear.process, Denoiser(RATE, low_latency=True), audio)
    yield Comparison("Denoise 10 s at 16 kHz, low latency", seconds, "real time", 10.0)


def workloads() -> dict[str, tuple[jaxhear.Filter, Any]]:
    audio, denoiser = syllables(2), Denoiser(RATE)
    fourier = ProbabilisticFourier(RATE, hop=0.016, taper=True)
    return {
        "Denoiser": (denoiser, denoiser.blocks(audio)),
        "LogPowerTracker": (LogPowerTracker(len(fourier.frequencies)), fourier(audio)),
    }
