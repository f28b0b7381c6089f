import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.dsp.offset import Offset, remove_offset

RATE = 8000
TIME = np.arange(2 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(0, 1e-4, len(TIME))
VOICE = NOISE + 0.02 * (np.sin(2 * np.pi * 2 * TIME) < 0) * sum(
    np.sin(2 * np.pi * 120 * k * TIME) / k for k in range(1, 30)
)
N3 = jaxhear.Audiogram.standard("N3")


@jax.jit
def without_offset(samples):
    state = Offset(*np.zeros(3, np.float32))
    return remove_offset(state, samples.reshape(-1, 32), RATE)[1].ravel()


def level(samples):
    return 100 + 10 * np.log10(np.mean(np.square(np.asarray(samples, float))) + 1e-30)


@pytest.mark.parametrize(
    "sound",
    [NOISE, np.sin(2 * np.pi * 50 * TIME), np.where(TIME == 1, 1e6, NOISE), 0 * TIME],
    ids=["noise", "hum", "click", "silence"],
)
def test_sound_with_no_offset_is_untouched(sound):
    np.testing.assert_array_equal(without_offset(sound), np.float32(sound))


def test_an_offset_that_changes_is_followed_and_digital_silence_is_kept():
    offset = np.where(TIME < 0.2, 0.05, -0.02)
    silent = (TIME > 1.8) & (TIME < 1.9)
    left = np.asarray(without_offset(np.where(silent, 0, NOISE + offset)))
    assert np.abs(left - NOISE)[TIME > 1.9].max() < 2e-4
    assert not left[silent].any()


@pytest.mark.parametrize(
    "model",
    [jaxhear.Compensator(N3, RATE), jaxhear.Denoiser(RATE), jaxhear.HearingAid(N3, RATE)],
    ids=lambda model: type(model).__name__,
)
def test_an_offset_is_not_heard_and_an_infinite_sample_is_forgotten(model):
    def play(samples):
        return np.asarray(jaxhear.process(model, samples))

    assert level(play(np.full(len(TIME), 0.05))) < 0
    plain, shifted = play(VOICE), play(VOICE + 0.05)
    assert level(shifted) == pytest.approx(level(plain), abs=0.1)
    assert level(shifted - plain) < level(plain) - 20
    after = play(np.where(TIME == 0.4, np.inf, VOICE))
    assert level(after[RATE:]) == pytest.approx(level(plain[RATE:]), abs=0.1)
