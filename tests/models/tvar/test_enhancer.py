import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal

import jaxhear
from jaxhear.io.audio import read_audio
from jaxhear.models.tvar import TVAREnhancer, enhance
from tests.reference import tvar_speech

pytestmark = pytest.mark.usefixtures("optimised")

RATE = 8000
SETTINGS = [{"preset": "paper", "noise_variance": 1e-4}, {"preset": "default"}]


def gain(clean, noisy, estimate):
    return 10 * np.log10(np.sum((noisy - clean) ** 2) / np.sum((estimate - clean) ** 2))


def syllables(seconds):
    """Harmonics of a gliding pitch, sounding half of the time from the very start."""
    t = np.arange(int(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(150 + 30 * np.sin(2 * t)) / RATE
    return 0.1 * np.maximum(np.cos(8 * t), 0) * sum(np.sin(k * phase) / k for k in range(1, 12))


@pytest.mark.slow
def test_the_paper_preset_is_the_reference_system():
    noisy = syllables(0.25)[1450:1600] + 0.01 * np.random.default_rng(0).normal(size=150)
    expected = tvar_speech.enhance(noisy, 1e-4)
    np.testing.assert_allclose(enhance(noisy, RATE, **SETTINGS[0]).audio, expected, atol=1e-5)


@pytest.mark.parametrize(("settings", "least"), [(SETTINGS[0], 3.7), (SETTINGS[1], 4.7)])
def test_gain_on_the_papers_sentence(data, settings, least):
    clean, noisy = (read_audio(data / f"tvar/speech_{n}.wav")[0][:, 0] for n in ("clean", "noisy"))
    assert gain(clean, noisy, enhance(noisy, RATE, **settings).audio) >= least


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_noise_of_any_colour_is_inferred_after_digital_silence(pole):
    clean = syllables(4)
    noise = scipy.signal.lfilter(
        [0.02], [1, -pole], np.random.default_rng(0).normal(size=len(clean))
    )
    clean, noisy = (np.pad(x, (RATE, 0)) for x in (clean, clean + noise))
    result = enhance(noisy, RATE)
    assert np.median(result.noise_variance) == pytest.approx(noise.var(), rel=0.25)
    assert gain(clean, noisy, result.audio) > 6


def test_a_steady_voice_that_seldom_pauses_is_not_taken_for_noise():
    t = np.arange(4 * RATE) / RATE
    clean = 0.1 * np.clip(20 * (np.cos(5 * t) + 0.8), 0, 1) * (np.sin(1400 * t) + np.sin(2800 * t))
    noisy = clean + 0.01 * np.random.default_rng(0).normal(size=len(t))
    assert gain(clean, noisy, enhance(noisy, RATE).audio) > 5


def test_paper_is_the_preset():
    by_name = TVAREnhancer(RATE, **SETTINGS[0])
    assert eqx.tree_equal(TVAREnhancer.paper(noise_variance=1e-4), by_name)


@pytest.mark.parametrize("settings", SETTINGS)
def test_an_offset_is_not_heard_even_at_the_ends(settings):
    assert np.abs(enhance(np.full(1000, 0.05), RATE, **settings).audio).max() < 1e-5  # 0 dB SPL


def test_audio_may_be_a_column_but_not_integers():
    noisy = syllables(0.2)
    column, flat = (enhance(x, RATE).audio for x in (noisy[:, None], noisy))
    np.testing.assert_array_equal(column, flat)
    with pytest.raises(TypeError, match="must be floats"):
        enhance(np.zeros(100, np.int16), RATE)


def in_noise(pole):
    """About a second of speech, in noise whose variance is 1e-4."""
    clean = syllables(1)[:7488]
    innovations = np.random.default_rng(0).normal(0, 0.01 * (1 - pole**2) ** 0.5, len(clean))
    return clean + scipy.signal.lfilter([1], [1, -pole], innovations)


@pytest.mark.parametrize(("pole", "start"), [(0.0, 1e-6), (-0.7, 1e-2)])
@pytest.mark.slow
def test_a_plain_fit_learns_the_level_and_the_colour_of_the_noise_under_speech(pole, start):
    model = TVAREnhancer(RATE, noise_variance=start)
    with pytest.warns(UserWarning, match="To fit `estimator` would take"), jax.debug_nans(True):
        fitted = jaxhear.fit(model, in_noise(pole), steps=25).model
    assert eqx.tree_equal(fitted.estimator, model.estimator)
    assert float(fitted.noise_variance) == pytest.approx(1e-4, rel=0.3)
    _, response = scipy.signal.freqz(1, [1, -pole], model.estimator.bank.frequencies, fs=RATE)
    true_spectrum = 1e-4 * (1 - pole**2) * np.abs(response) ** 2
    errors = 10 * np.log10(fitted.noise_spectrum / true_spectrum)
    assert np.abs(errors).mean() < 2.5  # Left white, the coloured noise would be 5 dB off.


def test_a_plain_fit_does_not_move_an_enhancer_that_infers_its_noise():
    model = TVAREnhancer(1000)
    with pytest.warns(UserWarning, match="none of its parameters.*built with a `noise_variance`"):
        assert jaxhear.fit(model, np.zeros(72)).model is model


def test_digital_silence_is_not_scored():
    """Or the least noise would always win."""
    noisy = in_noise(0.0)
    noisy[len(noisy) // 2 :] = 0
    models = [TVAREnhancer(RATE, noise_variance=variance) for variance in (1e-6, 1e-4, 1e-2)]
    assert np.argmin([jaxhear.free_energy(model, noisy) for model in models]) == 1


def test_every_sample_is_scored_once_even_in_a_clip_shorter_than_the_lag():
    """A gain g adds ln g for each sample, as it does to any density."""
    noisy = syllables(0.72) + np.random.default_rng(0).normal(0, 0.01, 5760)
    usual, loud = (enhance(g * noisy, RATE).free_energy.sum() for g in (1, 10))
    assert loud - usual == pytest.approx(len(noisy) * np.log(10), rel=1e-3)
    assert float(jaxhear.free_energy(TVAREnhancer(RATE), noisy)) == pytest.approx(usual, rel=1e-3)


@pytest.mark.slow
def test_frames_of_noise_alone_have_about_its_entropy():
    noise = np.random.default_rng(0).normal(size=432)
    energy = TVAREnhancer(1000, noise_window=0.3).frame_free_energy(noise)
    assert energy / len(noise) == pytest.approx(np.log(2 * np.pi * np.e) / 2, abs=0.15)


def test_clean_speech_is_left_alone():
    clean = syllables(3) + 1e-5 * np.random.default_rng(0).normal(size=3 * RATE)
    assert np.std(enhance(clean, RATE).audio - clean) < 0.01 * clean.std()


@pytest.mark.parametrize("settings", [*SETTINGS, SETTINGS[0] | {"noise_variance": 0.0}])
def test_degenerate_audio_gives_finite_output(settings):
    tone = np.sin(0.3 * np.arange(1000))
    mixed = np.r_[np.zeros(600), np.ones(600), tone, np.full(200, np.nan), 3e4 * tone, 1e-20 * tone]
    for audio in mixed, tone[:5]:
        result = enhance(audio, RATE, **settings)
        assert result.audio.shape == audio.shape
        assert all(np.isfinite(part).all() for part in result)
        assert np.abs(result.audio).max() <= 1.5 * np.nanmax(np.abs(audio))


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "best"},
        {"noise_variance": -1.0},
        {"noise_variance": [1, 2]},
        {"noise_window": 0.0},
    ],
)
def test_settings_out_of_range_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        TVAREnhancer(RATE, **settings)
