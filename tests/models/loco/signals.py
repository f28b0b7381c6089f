"""Signals of one length, so that each model is compiled once."""

import numpy as np
from scipy.signal import lfilter

RATE = 16000
SAMPLES = 3 * RATE


def talker(seed, rate=RATE, samples=SAMPLES):
    """Noise through a resonance that the seed picks, in syllables with pauses between them."""
    rng = np.random.default_rng(seed)
    radius, angle = np.exp(-900 / rate), 2 * np.pi * rng.uniform(400, 900) / rate
    voice = lfilter([1, -1], [1, -2 * radius * np.cos(angle), radius**2], rng.normal(size=samples))
    voice = lfilter([1], [1, -np.exp(-3000 / rate)], voice)
    phase = 2 * np.pi * (rng.uniform(2.5, 4.5) * np.arange(samples) / rate + rng.uniform())
    return 0.05 * voice / voice.std() * np.maximum(np.sin(phase) + 0.3, 0.01)


def output(model, mixture):
    return np.asarray(model.separately(mixture, np.zeros_like(mixture))[0])


def db(signal, reference):
    return 10 * np.log10(np.sum(np.square(signal)) / np.sum(np.square(reference)))


def error_db(estimate, clean):
    return db(np.asarray(estimate) - clean, clean)
