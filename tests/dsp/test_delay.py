import numpy as np
import pytest
from scipy import signal

from jaxhear import read_audio
from jaxhear.dsp.delay import band_periodogram, find_delay

RATE = 16000
NOISE = np.random.default_rng(0).normal(size=(2, 5 * RATE))


@pytest.mark.parametrize("delay", [0, 37, 2 * RATE, -2 * RATE])
def test_a_filtered_noisy_copy_is_found_to_the_sample(delay):
    copy = np.convolve(NOISE[0], [-2, 9, -2], "same") + 4 * NOISE[1]
    copy = np.r_[np.zeros(max(delay, 0)), copy[max(-delay, 0) : -5000]]
    assert find_delay(NOISE[0], copy, RATE, 2.0) == delay


def test_a_copy_whose_phase_is_lost_is_found_within_4_ms():
    shifted = signal.hilbert(NOISE[0]) * np.exp(2j * np.pi * 12 * np.arange(5 * RATE) / RATE)
    assert find_delay(NOISE[0], shifted.real[1000:], RATE, 2.0) == pytest.approx(-1000, abs=64)


def test_a_steady_tone_is_taken_as_it_is():
    tone = np.sin(np.arange(RATE // 4) * np.pi / 8)
    assert find_delay(tone, 3 * tone, RATE, 2.0) == 0


def test_other_sound_silence_and_too_long_a_delay_are_unrelated():
    for other in (NOISE[1], np.zeros(RATE), np.zeros(3), NOISE[0, 3 * RATE :]):
        assert find_delay(NOISE[0], other, RATE, 2.0) is None


def test_two_talkers_reading_the_same_words_are_unrelated(data):
    pair = (read_audio(data / f"speech/vctk_{x}.wav").samples[:, 0] for x in ("p225_f", "p226_m"))
    assert find_delay(*(x[: 3 * RATE] for x in pair), RATE, 2.0) is None


def test_the_periodogram_holds_the_mean_square_of_a_tone():
    tone = 3 * np.sin(2 * np.pi * 1010 * np.arange(2000) / RATE)
    powers = band_periodogram(tone, RATE, np.array([0, 77]), 512, np.array([100.0, 800, 1300]))
    np.testing.assert_allclose(powers, [[0, 4.5]] * 2, atol=1e-3)
