"""What a user gets from the three processors with their defaults."""

import numpy as np
import pytest
from pystoi import stoi

import jaxhear
from jaxhear.io.audio import read_audio, read_response
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.metrics.segmental import segmental_snr
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import free_field_scene, measured_scene
from tests.models.loco.signals import RATE, SAMPLES, error_db, output, talker

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

BEAM, KALMAN, WOLA = Beamformer(RATE), KalmanLOCO(RATE), WolaLOCO(RATE)
every_model = pytest.mark.parametrize("model", [BEAM, KALMAN, WOLA], ids=lambda m: type(m).__name__)
SCENE = free_field_scene(talker(0), {135: talker(1)}, RATE)


@pytest.mark.parametrize("model", [KALMAN, WOLA], ids=["Kalman", "WOLA"])
def test_loco_lowers_the_beams_error_where_one_null_is_not_enough(model):
    """These interferers have the talker's spectrum, which may cost half a decibel of the SNR."""
    scene = free_field_scene(talker(0), {a: talker(a) for a in (90, 130, 180)}, RATE)
    beam, loco = (np.array(m.separately(*scene)) for m in (BEAM, model))
    clean = scene.target[:, 0]
    assert error_db(loco.sum(0), clean) < error_db(beam.sum(0), clean) < -6
    assert round(float(segmental_snr(*beam, RATE) - segmental_snr(*loco, RATE)), 1) <= 0.5


@every_model
def test_the_parts_are_filtered_as_the_mixture_is(model):
    """`separately` gives the second part by subtraction, so swapping them tests linearity."""
    speech, _ = model.separately(SCENE.target, SCENE.noise)
    _, again = model.separately(SCENE.noise, SCENE.target)
    assert error_db(again, np.asarray(speech)) < -60


@every_model
@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_the_recording_level_does_not_matter(model, gain):
    assert error_db(output(model, gain * SCENE.mixture) / gain, output(model, SCENE.mixture)) < -40


@every_model
@pytest.mark.parametrize("gains", [(1, 1), (1, 0.7), (1, 0), (0, 1)])
def test_identical_or_dead_microphones_pass_what_there_is(model, gains):
    voice = talker(0)
    assert error_db(output(model, np.outer(voice, gains)), voice) < -30


@every_model
def test_a_microphone_that_dies_is_dropped_within_a_second(model):
    mixture = SCENE.mixture
    mixture[RATE:, 0] = 0
    assert error_db(output(model, mixture)[2 * RATE :], mixture[2 * RATE :, 1]) < -30


@every_model
@pytest.mark.parametrize("mismatch", [-3, 3])
def test_a_mismatch_costs_little(model, mismatch):
    clean, gains = SCENE.target[:, 0], np.array([1, 10 ** (mismatch / 20)])
    matched = error_db(output(model, SCENE.mixture), clean)
    assert error_db(output(model, SCENE.mixture * gains), clean) < matched + 0.5 < -15


@every_model
def test_an_offset_is_not_heard(model):
    constant = np.zeros((SAMPLES, 2)) + np.array([0.05, -0.02])
    assert np.abs(output(model, constant)).max() < 1e-5  # 0 dB SPL
    plain, shifted = (output(model, SCENE.mixture + offset)[RATE:] for offset in (0, 0.05))
    assert error_db(shifted, plain) < -25


def test_separately_takes_audio_as_process_does():
    speech, _ = BEAM.separately(SCENE.target.tolist(), SCENE.noise.astype(">f8"))
    np.testing.assert_array_equal(speech, BEAM.separately(*SCENE)[0])
    with pytest.raises(TypeError, match="must be floats"):
        BEAM.separately(SCENE.target, SCENE.noise.astype(np.int16))
    with pytest.raises(ValueError, match="`noise` has 100"):
        BEAM.separately(SCENE.target, SCENE.noise[:100])


def awkward_signals():
    time = np.arange(SAMPLES)
    tone, burst = np.sin(0.2 * time), (time > 4000) & (time < 8000)
    return {
        "silence": np.zeros((SAMPLES, 2)),
        "constant": np.outer(np.ones(SAMPLES), [0.5, -0.3]),
        "tone": free_field_scene(tone, {150: tone}, RATE).mixture / 2,
        "burst": np.outer(tone * burst, [1, 1]),
        "click": np.stack([time == 4000, time == 4001], axis=1) * 1.0,
        "late start": SCENE.mixture * (time > RATE)[:, None],
    }


@every_model
def test_awkward_signals_stay_bounded(model):
    for name, signal in awkward_signals().items():
        assert np.abs(output(model, signal)).max() <= 4 * np.abs(signal).max(), name


def test_the_highest_rate():
    target, other = (talker(seed, 192000, 96000) for seed in (0, 1))
    scene = free_field_scene(target, {135: other}, 192000)
    assert error_db(jaxhear.process(KalmanLOCO(192000, order=4), scene.mixture), target) < -12


@every_model
def test_mono_is_refused(model):
    with pytest.raises(ValueError, match=r"\(samples, 2\)"):
        jaxhear.process(model, talker(0))


@pytest.mark.parametrize(
    ("build", "settings", "message"),
    [
        (KalmanLOCO, {"scheme": "SF"}, "'FS', 'FF' or 'SS'"),
        (KalmanLOCO, {"order": 100}, "1 to 32"),
        (KalmanLOCO, {"lag": 10}, "0 to 9"),
        (KalmanLOCO, {"frame": 128.0}, "2 to 32 blocks"),
        (KalmanLOCO, {"beamformer": Beamformer(8000)}, "build it for 16000"),
        (WolaLOCO, {"delay": 0.04}, "at most `frame`"),
    ],
)
def test_bad_settings_are_refused(build, settings, message):
    with pytest.raises(ValueError, match=message):
        build(RATE, **settings)


@pytest.fixture(scope="module")
def kemar(data):
    """Builds scenes at the right ear with the VCTK talkers: the defaults were fitted to neither."""
    files = {azimuth: data / f"hrir/az{azimuth:03d}.wav" for azimuth in range(0, 360, 45)}
    responses = {azimuth: read_response(file, RATE)[:, [1, 5]] for azimuth, file in files.items()}
    man, woman = (
        read_audio(data / f"speech/vctk_{name}.wav").samples[RATE:, 0]
        for name in ("p226_m", "p225_f")
    )

    def scene(*azimuths):
        others = {a: (woman, man)[i % 2][(i + 2) * SAMPLES :] for i, a in enumerate(azimuths)}
        return measured_scene(man[:SAMPLES], others, responses)

    return scene


@pytest.mark.parametrize("azimuths", [[90], [135], [180], range(45, 360, 45)])
def test_kalman_beats_the_beam_in_the_papers_scenes(kemar, azimuths):
    scene = kemar(*azimuths)
    beam, loco = (np.array(model.separately(*scene)) for model in (BEAM, KALMAN))
    assert error_db(loco.sum(0), scene.target[:, 0]) < error_db(beam.sum(0), scene.target[:, 0])
    assert segmental_snr(*loco, RATE) > segmental_snr(*beam, RATE)


def test_intelligibility_and_distortion_with_real_talkers(kemar):
    def scores(scene):
        clean, mixture = scene.target[:, 0], scene.mixture
        signals = mixture[:, 0], output(BEAM, mixture), output(KALMAN, mixture)
        return [[stoi(clean, x, RATE), si_sdr(clean, x)] for x in signals]

    front, beam, loco = np.mean([scores(kemar(azimuth)) for azimuth in (90, 135, 180)], axis=0)
    assert (loco - front >= [0.12, 6]).all()
    assert loco[1] - beam[1] >= 1
    alone = kemar().target
    assert stoi(alone[:, 0], output(KALMAN, alone), RATE) > 0.97
