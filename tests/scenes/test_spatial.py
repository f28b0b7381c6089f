import numpy as np
import pytest

from jaxhear.scenes.spatial import free_field_scene, measured_scene

TARGET, OTHER = np.random.default_rng(0).normal(size=(2, 400))
RESPONSES = {0: np.array([[1.0, 0.0], [0.5, 2.0]]), 90: np.array([[0.0, 3.0], [1.0, 0.0]])}


def test_free_field_delays_follow_the_azimuth():
    scene = free_field_scene(TARGET, {180: OTHER}, 16000, spacing=2 * 343 / 16000, snr=None)
    np.testing.assert_array_equal(scene.mixture[:, 0], TARGET + OTHER)
    np.testing.assert_allclose(scene.target[2:, 1], TARGET[:-2], atol=1e-9)
    np.testing.assert_allclose(scene.noise[:-2, 1], OTHER[2:], atol=1e-9)


def test_measured_responses_are_convolved_and_short_noise_repeats():
    scene = measured_scene(TARGET, {90: OTHER[:100]}, RESPONSES, snr=None)
    np.testing.assert_allclose(scene.target[:, 0], np.convolve(TARGET, [1, 0.5])[:400], atol=1e-9)
    np.testing.assert_allclose(scene.noise[:, 1], 3 * np.tile(OTHER[:100], 4), atol=1e-9)


def test_the_snr_holds_at_the_front_microphone():
    scene = measured_scene(TARGET, {90: OTHER, 0: OTHER[::-1]}, RESPONSES, snr=7)
    ratio = np.sum(scene.target[:, 0] ** 2) / np.sum(scene.noise[:, 0] ** 2)
    assert 10 * np.log10(ratio) == pytest.approx(7)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"no response for \[45\]"):
        measured_scene(TARGET, {45: OTHER}, RESPONSES)
    with pytest.raises(ValueError, match="not silent"):
        free_field_scene(TARGET, {90: 0 * OTHER}, 16000)
    with pytest.raises(ValueError, match="one channel"):
        free_field_scene(np.ones((400, 2)), {}, 16000)
    with pytest.raises(ValueError, match=r"\(taps, microphones\)"):
        measured_scene(TARGET, {}, {0: np.ones(8)})
