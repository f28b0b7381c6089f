import numpy as np
import pytest
from scipy.signal import welch

import jaxhear
from jaxhear import Audiogram, at_level, process, sound_level
from jaxhear.ear import LossSimulator, loudness

RATE = 16000
NOISE = np.random.default_rng(0).normal(size=8000)


def flat(loss, **settings):
    return LossSimulator(Audiogram([1000], [loss]), RATE, **settings)


def test_normal_hearing_returns_the_input():
    np.testing.assert_allclose(process(flat(0), 0.1 * NOISE), 0.1 * NOISE, atol=1e-4)


def test_a_tone_vanishes_at_the_threshold_and_recruits_above_it():
    def heard(level, **settings):
        tone = at_level(np.sin(np.arange(8000) * np.pi / 8), level + 2.4)
        return sound_level(process(flat(50, **settings), tone)[1000:-1000]) - 2.4

    assert heard(50, smearing=0.0) == pytest.approx(0, abs=2)
    assert -10 < heard(50) < 2
    assert heard(70) > heard(50) + 25
    assert 88 < heard(100) < 100


def test_broadened_filters_fill_a_notch():
    spectrum = np.fft.rfft(NOISE)
    spectrum[850:1150] = 0  # 1700 to 2300 Hz
    sound = at_level(np.fft.irfft(spectrum), 90.0)
    sharp, broad = (welch(process(flat(60, smearing=x), sound), nperseg=320)[1] for x in (0.0, 1.0))
    assert sharp[40] / sharp[26] < 1e-4 and 0.05 < broad[40] / broad[26] < 0.5


@pytest.mark.parametrize("name", ["N2", "N4", "S2"])
def test_a_normal_ear_finds_the_output_as_loud_as_the_impaired_ear_finds_the_input(name):
    ear, sound = Audiogram.standard(name), at_level(np.convolve(NOISE, [1, 1], "same"), 85.0)
    found = loudness(process(LossSimulator(ear, RATE), sound), RATE)
    assert 1 / 1.5 < found / loudness(sound, RATE, ear) < 1.5


def test_the_command_impairs_each_ear_on_the_inputs_scale(cli, tmp_path):
    sound, files = at_level(NOISE, 70.0), [tmp_path / "in.wav", tmp_path / "out.wav"]
    jaxhear.write_audio(files[0], sound, RATE)
    (tmp_path / "ears.csv").write_text("ear,frequency,level\nleft,1000,50\nright,1000,0\n")
    assert cli("impair", *files, "--audiogram", tmp_path / "ears.csv").status == 0
    left, right = jaxhear.read_audio(files[1]).samples.T
    np.testing.assert_allclose(left, process(flat(50), sound), atol=1e-5)
    np.testing.assert_allclose(right, sound, atol=1e-4)

    levels = "--input-level", 120, "--output-level", 100
    assert cli("impair", *files, "--audiogram", "1000:50", *levels).status == 0
    louder = jaxhear.read_audio(files[1]).samples[:, 0]
    np.testing.assert_allclose(louder, process(flat(50), 10 * sound), atol=1e-4)
    assert cli("impair", files[0], files[0], "--audiogram", "N3").status == 1
