from itertools import pairwise

import jax
import numpy as np
import pytest
import scipy.signal

from jaxhear.metrics import feedback
from jaxhear.scenes.paths import synthetic_path


def test_the_stable_gain_is_where_a_pole_leaves_the_unit_circle():
    """The delay is so short that no crossing is near the path's peak."""
    path = np.array([0.0, 0.05, 0.1, 0.02, -0.08, -0.03, 0.04])
    limit = float(jax.jit(lambda path: feedback.maximum_stable_gain(path, latency=1))(path))

    def radius(gain):
        return np.abs(np.roots([1, *(-(10 ** (gain / 20)) * path)])).max()

    assert radius(limit - 0.05) < 1 < radius(limit + 0.05)
    assert limit > -20 * np.log10(np.abs(np.fft.rfft(path, 512)).max()) + 0.2


def test_leaving_a_tenth_of_the_path_adds_20_db():
    path = synthetic_path(16000)
    estimates = np.pad(np.outer([0.0, 0.9], path), [(0, 0), (0, 7)])
    added = jax.jit(lambda *pair: feedback.added_stable_gain(*pair, latency=80))(path, estimates)
    np.testing.assert_allclose(added, [0, 20], atol=0.01)
    np.testing.assert_allclose(
        jax.jit(feedback.misadjustment)(path, estimates), [0, -20], atol=1e-3
    )


def test_spectral_distortion_weighs_the_critical_bands_alike():
    distortion = jax.jit(lambda *pair: feedback.spectral_distortion(*pair, 16000))
    clean = np.random.default_rng(0).normal(size=4096)
    processed = scipy.signal.lfilter([1, 0.7], [1], clean)
    edges = [300, 400, 510, 630, 770, 920, 1080, 1270, 1480, 1720, 2000, 2320, 2700, 3150]
    edges += [3700, 4400, 5300, 6400]
    frequencies, _, spectra = scipy.signal.spectrogram(
        np.stack([clean, processed]), 16000, np.hamming(512), noverlap=256, detrend=False
    )
    squares = (10 * np.log10(spectra[1] / spectra[0])) ** 2
    bands = [
        squares[(low <= frequencies) & (frequencies < high)].mean(0)
        for low, high in pairwise(edges)
    ]
    np.testing.assert_allclose(distortion(clean, processed), np.mean(bands, 0) ** 0.5, rtol=1e-3)
    assert np.max(distortion(0 * clean, 0 * clean)) == pytest.approx(0, abs=1e-5)
