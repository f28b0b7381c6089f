import numpy as np
import pytest

import jaxhear
from jaxhear.models.feedback import FrequencyShift, SpectralShift


def in_the_bank(rate):
    others = dict.fromkeys(["canceller", "suppressor", "compensation"], False)
    return jaxhear.HearingAid(None, rate, shift=SpectralShift(jaxhear.FilterBank(rate)), **others)


@pytest.mark.parametrize("shifter", [FrequencyShift, in_the_bank])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_high_tones_move_and_low_ones_stay(rate, shifter):
    time = np.arange(2 * rate) / rate
    tones = sum(np.sin(2 * np.pi * frequency * time) for frequency in (200, 700, 3000))
    shifted = np.asarray(jaxhear.process(shifter(rate), tones))
    amplitudes = 2 * np.abs(np.fft.rfft(shifted[rate:])) / rate
    np.testing.assert_allclose(amplitudes[[200, 710, 3010]], 1, atol=0.01)
    assert np.delete(amplitudes, [200, 710, 3010]).max() < 0.02


def test_a_click_is_not_delayed_and_a_shift_of_zero_changes_nothing():
    click = np.eye(1, 640, 100, dtype=np.float32)[0]
    shifted = np.asarray(jaxhear.process(FrequencyShift(16000), click))
    assert np.sum(shifted[100:116] ** 2) > 0.9
    np.testing.assert_array_equal(jaxhear.process(FrequencyShift(16000, shift=0.0), click), click)


@pytest.mark.parametrize("setting", [{"shift": np.nan}, {"crossover": 0.0}, {"block_size": 0}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        FrequencyShift(16000, **setting)
