import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, at_level
from jaxhear.aid import Listening, percept, percept_loss
from jaxhear.ear import Cochlea, loudness, sii
from jaxhear.models import hlc
from jaxhear.models.hlc.intelligibility import THIRDS, desensitise, intelligibility

RATE = 16000
N3 = Audiogram.standard("N3")
NOISE = np.random.default_rng(0).normal(size=4000)
# ANSI S3.5's spectrum levels for normal effort.
SPEECH = [32.41, 34.48, 34.75, 33.98, 34.59, 34.27, 32.06, 28.3, 25.01]
SPEECH += [23.0, 20.15, 17.32, 13.18, 11.55, 9.33, 5.31, 2.59, 1.13]


def tone(level, hz=1000, rate=RATE, seconds=0.25):
    time = np.arange(round(seconds * rate)) / rate
    return np.sqrt(2) * 10 ** ((level - 100) / 20) * np.sin(2 * np.pi * hz * time)


def test_a_tone_has_the_loudness_of_ansi_s3_4():
    published = {30: 0.422, 40: 0.997, 50: 2.098, 60: 4.166, 70: 8.102, 80: 15.98, 100: 70.36}
    found = [loudness(tone(level), RATE) for level in published]
    np.testing.assert_allclose(found, [*published.values()], rtol=0.2)
    assert 3 < found[3] / found[1] < 5 and 3 < found[5] / found[3] < 5


@pytest.mark.parametrize(("hz", "level"), [(125, 75.6), (500, 62.1), (4000, 57.6)])
def test_tones_on_the_60_phon_contour_of_iso_226_are_equally_loud(hz, level):
    assert loudness(tone(level - 6, hz), RATE) < loudness(tone(60), RATE)
    assert loudness(tone(level + 6, hz), RATE) > loudness(tone(60), RATE)


def test_loudness_does_not_depend_on_rate_length_offset_or_gaps():
    gaps = np.where(np.arange(4000) < 2500, tone(60) + 0.1, np.nan)
    found = [
        loudness(tone(60, rate=rate, seconds=s), rate) for rate, s in [(44100, 1), (8000, 0.05)]
    ]
    found += [loudness(gaps, RATE), loudness(10 * tone(60), RATE, reference_level=80.0)]
    np.testing.assert_allclose(found, loudness(tone(60), RATE), rtol=0.02)


def test_a_loss_raises_the_threshold_and_recruits():
    ear = Audiogram([1000], [50])
    assert loudness(tone(52.4), RATE, ear) == pytest.approx(
        float(loudness(tone(2.4), RATE)), rel=0.3
    )
    assert 0.5 < loudness(tone(100), RATE, ear) / loudness(tone(100), RATE) < 1


@pytest.mark.parametrize("measure", [loudness, sii])
def test_gradients_match_differences_under_batch_and_are_finite_in_silence(measure):
    def scored(changes, sound):
        audiogram = Audiogram(N3.frequencies, N3.levels + changes[0])
        return measure(sound * 10 ** (changes[1] / 20), RATE, audiogram)

    sounds = np.stack([at_level(NOISE, 70.0), 0 * NOISE])
    both = jaxhear.batch(jax.value_and_grad(scored), in_axes=(None, 0))
    values, slopes = both(np.zeros(2), sounds)
    differences = [(both(x, sounds)[0] - both(-x, sounds)[0])[0] / 0.1 for x in 0.05 * np.eye(2)]
    np.testing.assert_allclose(slopes[0], differences, rtol=0.02)
    assert slopes[0, 0] < 0 < slopes[0, 1] and values[1] < 1e-6 and np.isfinite(slopes).all()


@pytest.mark.parametrize("measure", [loudness, sii])
def test_bad_input_is_named(measure):
    for audio in (np.zeros((100, 2)), np.zeros(0)):
        with pytest.raises(ValueError, match="one channel"):
            measure(audio, RATE)
    with pytest.raises(ValueError, match="sample rate"):
        measure(NOISE, 16)
    with pytest.raises(TypeError, match="Audiogram"):
        measure(NOISE, RATE, jaxhear.Ears(N3, N3))


def test_the_index_gives_the_results_of_the_standards_working_group():
    """Their case for the third-octave procedure, and normal speech from 1, 10 and 20 m."""
    speech = jnp.array([90.0, 5] + [40] * 12 + [-10] * 4)
    noise = jnp.array([10.0, -10, -10, 75] + [-10] * 10 + [10] * 4)
    thresholds = jnp.zeros(18).at[0].set(90)
    assert intelligibility(speech, noise, thresholds) == pytest.approx(0.445, abs=1e-3)
    quiet, two_ears = jnp.full(18, -50.0), jnp.full(18, -1.7)
    found = [intelligibility(jnp.array(SPEECH) - x, quiet, two_ears) for x in (0, 20, 26.02)]
    np.testing.assert_allclose(found, [0.9969, 0.9583, 0.8627], atol=2e-4)


def test_the_index_of_a_recording_is_that_of_its_spectrum():
    hz = np.fft.rfftfreq(44100, 1 / 44100)
    levels = np.interp(np.log(hz + 1), np.log(THIRDS), SPEECH)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(hz)))
    speech = np.fft.irfft(10 ** ((levels - 100) / 20) * phases) * 44100 / np.sqrt(2)
    for audiogram, thresholds in ((None, jnp.zeros(18)), (N3, N3.at(THIRDS))):
        spectrum = jnp.array(SPEECH)
        expected = intelligibility(spectrum, spectrum - 3, thresholds)
        found = sii(speech, 44100, audiogram, noise=speech[::-1] * 10 ** (-3 / 20))
        assert found == pytest.approx(float(expected), abs=0.01)


def test_desensitisation_follows_its_published_formula():
    heard, loss = np.linspace(0.05, 1, 18), np.linspace(100, 0, 18)
    limit, power = 1 / (1 + np.exp(0.075 * (loss - 66))), loss / 8 - 15
    found = desensitise(jnp.asarray(heard, float), jnp.asarray(loss, float))
    np.testing.assert_allclose(found, (heard**power + limit**power) ** (1 / power), rtol=1e-4)
    loud, severe = at_level(NOISE, 100.0), Audiogram([1000], [70])
    assert sii(loud, RATE, severe, desensitised=True) < 0.7 * sii(loud, RATE, severe)


def test_the_gain_filter_restores_the_cochleas_loudness():
    ear, level = Audiogram([1000], [50]), 55.0
    heard = np.full((3, 10), level) - np.asarray(hlc.normal_threshold(hlc.BAND_CENTRES))
    gains = np.asarray(jaxhear.run(hlc.GainFilter(Cochlea(ear)), heard)[1].mean[-1])
    for hz, gain in zip(hlc.BAND_CENTRES[1::3], gains[1::3], strict=True):
        aided = loudness(tone(level + gain, hz), RATE, ear)
        assert aided == pytest.approx(float(loudness(tone(level, hz), RATE)), rel=0.08)


def test_the_cochlea_is_an_invertible_loss_that_is_zero_at_the_threshold():
    cochlea = Cochlea(Audiogram([250, 8000], [0, 120]))
    levels = jnp.arange(-40.0, 170, 7)[:, None] + jnp.zeros((1, 10))
    percepts = jax.vmap(lambda x: cochlea(x))(levels)
    assert (np.diff(percepts, axis=0) > 0).all()
    np.testing.assert_allclose(jax.vmap(lambda x: cochlea.inverse(x))(percepts), levels, atol=0.01)
    thresholds = cochlea.audiogram.at(hlc.BAND_CENTRES)
    np.testing.assert_allclose(cochlea.inverse(jnp.zeros(10)), thresholds, atol=2)


def test_the_percept_takes_any_loss():
    sound, line = at_level(NOISE, 75.0), hlc.ZurekDeslogeLoss(N3.at(hlc.BAND_CENTRES))
    np.testing.assert_allclose(percept(sound, RATE, line), percept(sound, RATE, N3), atol=1e-4)
    unaided, aid = (jaxhear.Compensator(N3, RATE, strength=x) for x in (0.0, 1.0))
    for loss in (Cochlea(N3), hlc.LinearLoss(2.0, -100.0)):
        listening = Listening(sound, sound, loss)
        assert percept_loss(aid, listening) < 0.5 * percept_loss(unaided, listening)
