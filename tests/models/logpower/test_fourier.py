import jax
import numpy as np
import pytest

from jaxhear.models.logpower import ProbabilisticFourier
from tests.reference import logpower as reference

SAMPLES = np.random.default_rng(0).normal(0.3, 1, 96)


@pytest.mark.parametrize(
    "frequencies", [None, [1500.0, 500.0], [310.0, 480.0, 2999.0], np.linspace(100, 7900, 20)]
)
def test_messages_match_least_squares(frequencies):
    fourier = ProbabilisticFourier(16000, frame=0.002, frequencies=frequencies, noise_variance=0.01)
    audio, prior = SAMPLES.copy(), np.linspace(0.05, 0.5, len(fourier.frequencies))
    audio[[33, 40, 41, 42]] = audio[64:] = np.nan
    found = jax.tree.map(np.asarray, fourier(audio, prior=prior))
    for index, frame in enumerate(audio.reshape(3, 32)[:2]):
        expected = reference.coefficient_messages(frame, fourier.frequencies / 16000, 0.01, prior)
        np.testing.assert_allclose(found.mean[index], expected[0], atol=1e-4)
        np.testing.assert_allclose(found.variance[index], expected[1], rtol=1e-3)
    assert np.isnan(found.mean[2]).all()


def test_nearly_noiseless_tones_come_back_through_a_gap_with_finite_gradients():
    fourier = ProbabilisticFourier(8000, frame=0.01, frequencies=[440.0, 470.0])
    phase = 2 * np.pi * np.arange(80) / 8000
    audio = np.r_[0.5 * np.cos(440 * phase) + 0.01 * np.sin(470 * phase) + 0.1, np.zeros(80)]
    audio[20:50] = np.nan

    @jax.jit
    def with_gradient(audio):
        return fourier(audio).mean, jax.grad(lambda x: fourier(x).mean.real.sum())(audio)

    mean, gradient = with_gradient(audio)
    np.testing.assert_allclose(mean, [[0.5, 0.01j], [0, 0]], atol=1e-4)
    assert np.isfinite(gradient).all()


def test_tapered_noise_has_the_stated_variance():
    fourier = ProbabilisticFourier(8000, hop=0.016, noise_variance=4.0, taper=True)
    found = fourier(np.random.default_rng(1).normal(0, 2, 16000))
    np.testing.assert_allclose(np.mean(np.abs(found.mean) ** 2), found.variance[0], rtol=0.03)
    np.testing.assert_allclose(fourier.times(2), [0.016, 0.032], atol=1e-4)


def test_a_gap_in_a_frame_too_large_to_solve_makes_it_missing():
    audio = np.zeros(2 * 6144)
    audio[5] = np.nan
    mean = np.asarray(ProbabilisticFourier(192000)(audio).mean)
    assert np.isnan(mean[0]).all() and not mean[1].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frame": 32.0}, "must span"),
        ({"hop": float("nan")}, "must span"),
        ({"frequencies": [100, 100]}, "distinct"),
        ({"frequencies": [8000]}, "between 0 and 8000"),
        ({"frame": 1.0, "frequencies": np.arange(1, 999) + 0.5}, "too many"),
        ({"noise_variance": 0.0}, "positive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ProbabilisticFourier(16000, **settings)


def test_channels_are_refused():
    with pytest.raises(ValueError, match="one channel"):
        ProbabilisticFourier(16000)(np.zeros((2, 1000)))
