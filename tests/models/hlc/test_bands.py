import numpy as np
import pytest
import scipy

import jaxhear
from jaxhear.core.module import as_float
from jaxhear.dsp.filterbank import power
from jaxhear.models.hlc.bands import band_powers

WHITE = np.random.default_rng(0).normal(0, 0.02, 96000)


def gains(samples, rate):
    """The dB by which each 500 Hz up to 7.5 kHz is amplified, in the second half."""
    aided = jaxhear.process(jaxhear.Compensator(jaxhear.Audiogram.standard("N4"), rate), samples)
    before, after = (
        scipy.signal.welch(np.asarray(x)[rate // 2 :], nperseg=rate // 50)[1][:150]
        for x in (samples, aided)
    )
    return 10 * np.log10(after.reshape(15, 10).sum(1) / before.reshape(15, 10).sum(1))


@pytest.mark.parametrize("rate", [22050, 48000])
def test_white_noise_gets_the_gain_that_it_gets_at_16_khz(rate):
    found, expected = (gains(scipy.signal.resample(WHITE, r), r) for r in (rate, 16000))
    np.testing.assert_allclose(found, expected, atol=0.5)


@pytest.mark.parametrize("rate", [16000, 44100, 96000])
def test_the_top_band_measures_a_flat_spectrum_up_to_8_khz(rate):
    bank = jaxhear.FilterBank(rate)
    one_per_hz = as_float(np.full(len(bank.frequencies), rate / 2))
    width = 8000 - 2000 / np.log(8 / 6)  # The area under the band's rising edge.
    assert float(band_powers(bank, one_per_hz)[-1]) == pytest.approx(width, rel=0.08)


@pytest.mark.parametrize("frequency", [8000, 10000, 14000])
def test_a_tone_at_8_khz_or_above_still_counts(frequency):
    bank = jaxhear.FilterBank(48000)
    tone = np.sqrt(2) * np.sin(2 * np.pi * frequency * np.arange(1920) / 48000)
    _, spectra = bank.analyse(bank.init(), as_float(tone).reshape(10, -1))
    share = np.log(20000 / frequency) / np.log(20000 / 8000)
    assert float(band_powers(bank, power(spectra))[-1, -1]) == pytest.approx(share, rel=0.05)
