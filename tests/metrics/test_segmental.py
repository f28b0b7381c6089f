import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxhear.metrics.segmental import itakura_distance, segmental_snr
from tests.reference.loco import itakura

WHITE, NOISE = np.random.default_rng(0).normal(size=(2, 1000))
CLEAN = lfilter([1], [1, -1.3, 0.7], WHITE) * np.linspace(0.1, 1, 1000)


@jax.jit
def both(first, second):
    return segmental_snr(first, second, 8000), itakura_distance(first, second, 8000, order=4)


def test_segmental_snr_is_the_mean_of_each_segments():
    speech, noise = (np.sum(x[:960].reshape(6, 160) ** 2, axis=1) for x in (CLEAN, NOISE))
    assert both(CLEAN, NOISE)[0] == pytest.approx(np.mean(10 * np.log10(speech / noise)), abs=1e-4)


def test_itakura_distance_matches_the_quadratic_forms():
    exact = itakura(CLEAN, CLEAN + NOISE, 160, 4)
    assert both(CLEAN, CLEAN + NOISE)[1] == pytest.approx(exact, rel=1e-3)
    assert both(CLEAN, 3 * CLEAN)[1] == pytest.approx(0, abs=1e-5)


def test_silence_is_finite():
    gap = CLEAN * (np.arange(1000) > 400)
    for pair in [(gap, NOISE), (CLEAN, gap), (0 * CLEAN, 0 * CLEAN)]:
        assert np.isfinite(both(*pair)).all()


def test_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        segmental_snr(CLEAN, NOISE[:-1], 8000)
