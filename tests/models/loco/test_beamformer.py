from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from scipy.signal import csd, lfilter, welch

import jaxhear
from jaxhear.models.loco import Beamformer
from jaxhear.scenes.spatial import free_field_scene, measured_scene
from tests.models.loco.signals import RATE, SAMPLES, db, error_db, output, talker
from tests.reference import loco_beamformer as reference

BEAM = Beamformer(RATE)
SETTLED = slice(RATE, None)


def test_the_default_is_the_plain_reference(float64):
    mixture = free_field_scene(talker(0), {120: talker(1)}, RATE, spacing=0.014).mixture[:12800]
    mixture = mixture * [1, 0.8]
    model = Beamformer(RATE)
    outputs = jaxhear.run(model, model.blocks(mixture))[1]
    beam, beta, energies = reference.beamformer(mixture, RATE)
    np.testing.assert_allclose(outputs.steering.beta, beta, atol=1e-6)
    np.testing.assert_allclose(outputs.audio.ravel(), beam, atol=1e-7)
    np.testing.assert_allclose(outputs.free_energy, energies, rtol=1e-6)


def test_a_file_from_before_stationarity_is_the_model_that_it_was():
    loaded = jaxhear.load(Path(__file__).parents[2] / "io/format_1/Beamformer.json")
    assert eqx.tree_equal(loaded, Beamformer(8000, block_size=8))
    assert loaded.init().offsets is None


@pytest.mark.parametrize("spacing", [0.01, 0.02, 0.035])
@pytest.mark.parametrize("azimuth", [90, 105, 120, 135, 150, 165, 180])
def test_null_follows_the_interferer_at_any_spacing(azimuth, spacing):
    scene = free_field_scene(talker(0), {azimuth: talker(1)}, RATE, spacing=spacing)
    speech, noise = map(np.asarray, BEAM.separately(*scene))
    assert db(noise[SETTLED], scene.noise[SETTLED, 0]) < -20
    assert error_db(speech[SETTLED], scene.target[SETTLED, 0]) < -20


def test_null_moves_with_the_interferer():
    behind, beside = (free_field_scene(talker(0), {a: talker(1)}, RATE) for a in (180, 100))
    noise = np.concatenate([behind.noise[:RATE], beside.noise[RATE:]])
    left = np.asarray(BEAM.separately(behind.target, noise)[1])
    for span in (slice(RATE // 2, RATE), slice(2 * RATE, None)):
        assert db(left[span], noise[span, 0]) < -18


def test_an_unknown_shell_is_equalised():
    """The rear microphone hears the front a sample late, and an echo of it."""
    responses = {0: np.zeros((12, 2)), 180: np.zeros((12, 2))}
    responses[0][0, 0], responses[0][[1, 4], 1] = 1, (0.85, 0.15)
    responses[180][1, 0] = responses[180][0, 1] = 1
    scene = measured_scene(talker(0), {180: talker(1)}, responses)
    clean, speech = scene.target[SETTLED, 0], np.asarray(BEAM.separately(*scene)[0])[SETTLED]
    frequencies, cross = csd(clean, speech, RATE)
    gain = np.abs(cross / welch(clean, RATE)[1])[(frequencies > 200) & (frequencies < 2500)]
    assert np.abs(20 * np.log10(gain)).max() < 1.5


def test_microphone_noise_is_not_amplified_in_quiet():
    clean = free_field_scene(talker(0), {}, RATE).target
    hiss = np.random.default_rng(0).normal(0, 0.003, (SAMPLES, 2))
    assert error_db(output(BEAM, clean + hiss), clean[:, 0]) < db(hiss[:, 0], clean[:, 0]) + 2


def test_rumble_at_one_microphone_does_not_replace_the_talker():
    clean = free_field_scene(talker(0), {}, RATE).target
    rumble = lfilter([0.002], [1, -0.995], np.random.default_rng(0).normal(size=SAMPLES))
    assert error_db(output(BEAM, clean + np.outer(rumble, [0, 1])), clean[:, 0]) < -15


@pytest.mark.parametrize(("rate", "spacing"), [(8000, 0.008), (44100, 0.06)])
def test_other_rates_and_spacings(rate, spacing):
    target, other = (talker(seed, rate, 2 * rate) for seed in (0, 1))
    scene = free_field_scene(target, {135: other}, rate, spacing=spacing)
    beam = jaxhear.process(Beamformer(rate, spacing=spacing), scene.mixture)
    assert error_db(np.asarray(beam)[rate:], target[rate:]) < -18


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 44100, 48000, 192000])
def test_latency_is_under_a_millisecond(rate):
    assert Beamformer(rate).latency < rate / 1000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sample_rate": 4000}, "8000 to 192000"),
        ({"spacing": 12.0}, "metres"),
        ({"block_size": 0}, "1 to 2048"),
        ({"beta_range": (1, 0)}, "ascend"),
        ({"adaptation": 0.0}, "positive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Beamformer(**{"sample_rate": RATE, **settings})
