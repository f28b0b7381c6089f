import itertools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy

import jaxhear
from jaxhear import Audiogram, BinauralAid, FilterBank, HearingAid, at_level, process, sound_level
from jaxhear.aid import Programme
from jaxhear.aid.programme import KINDS
from jaxhear.cli import options
from jaxhear.io.audio import read_response
from jaxhear.scenes.spatial import free_field_scene, measured_scene

RATE = 16000
N3 = Audiogram.standard("N3")
TIME = np.arange(4 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(0, 0.02, len(TIME))
TONE = 0.1 * np.sin(2 * np.pi * 2000 * TIME)
BARE = {"canceller": False, "compensation": False}


def from_behind(sound):
    return free_field_scene(sound, {180: sound}, RATE).noise


def aid_with(microphones):
    if microphones == 6:
        return BinauralAid(None, RATE, **BARE)
    return HearingAid(None, RATE, microphones=microphones, **BARE)


def through(sound, **settings):
    aid = HearingAid(None, RATE, microphones=2, **BARE, **settings)
    outputs = jaxhear.run(aid, aid.blocks(sound))[1]
    return np.ravel(outputs.audio), outputs.programme


def test_the_posterior_and_the_free_energy_are_the_sums_over_all_paths(float64):
    model = Programme(FilterBank(RATE)).model
    first, moves, weights = (
        scipy.special.softmax(np.asarray(x), axis=-1)
        for x in (model.first, model.transitions, model.weights)
    )
    points = np.asarray(model.means)[[0, 3, 4], 0]
    cues = points @ np.linalg.inv(model.axes) + np.asarray(model.centre)[None]
    densities = np.zeros((3, *weights.shape))
    for kind, part in np.ndindex(weights.shape):
        mean, shape = model.means[kind, part], np.exp(2 * np.asarray(model.log_scales[kind, part]))
        densities[:, kind, part] = scipy.stats.multivariate_t(mean, np.diag(shape), 8).pdf(points)
    likelihoods = np.sum(densities * weights, axis=2) ** float(model.tempering)
    joint = np.zeros(len(KINDS))
    for path in map(np.array, itertools.product(range(len(KINDS)), repeat=4)):
        steps = moves[path[:-1], path[1:]] * likelihoods[range(3), path[1:]]
        joint[path[-1]] += first[path[0]] * steps.prod()

    evidence = model.evidence(jax.numpy.asarray(cues))
    belief, energies = jax.lax.scan(lambda *x: model.update(*x), first, evidence)
    np.testing.assert_allclose(belief, joint / joint.sum(), rtol=1e-6)
    assert float(energies.sum()) == pytest.approx(-np.log(joint.sum()), rel=1e-6)


def test_noise_is_turned_down_until_an_alarm_starts_behind_and_the_change_is_smooth():
    sound = from_behind(NOISE / 2 + TONE * (TIME >= 2))
    audio, setting = through(sound)
    before, after = slice(RATE, 2 * RATE), slice(int(2.5 * RATE), None)
    assert sound_level(audio[before]) < sound_level(sound[before, 0]) - 10
    assert abs(sound_level(audio[after]) - sound_level(sound[after, 0])) < 1
    kinds = np.array(KINDS)[np.argmax(setting.probabilities, axis=1)]
    assert (kinds[499], kinds[-1]) == ("noise", "alarm")
    np.testing.assert_allclose(np.sum(setting.probabilities, axis=1), 1, atol=1e-5)
    assert np.abs(np.diff([setting.directional, setting.suppressor])).max() < 0.03


def test_a_fixed_programme_is_certain_and_gives_all_or_none_of_the_stages():
    sound = from_behind(NOISE)
    passed, setting = through(sound, programme="music")
    assert (np.asarray(setting.probabilities) == np.equal(KINDS, "music")).all()
    lag = HearingAid(N3, RATE, microphones=2).latency
    np.testing.assert_allclose(passed[lag:], sound[:-lag, 0], atol=1e-6)
    always, nothing = through(sound, programme=False)
    assert nothing is None
    np.testing.assert_allclose(through(sound, programme="speech-in-noise")[0], always, atol=1e-6)


def test_the_programme_hears_the_sound_pressure_whatever_the_calibration():
    faint = from_behind(np.asarray(at_level(NOISE, 30.0)))
    settings = [through(faint * 10 ** (x / 20), reference_level=100.0 - x)[1] for x in (0, 40)]
    assert KINDS[np.argmax(settings[0].probabilities[-1])] == "quiet"
    np.testing.assert_allclose(*(x.probabilities for x in settings), atol=1e-3)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_the_kinds_hold_at_other_rates(rate):
    aid = HearingAid(None, rate, suppressor=False, programme="auto", **BARE)
    for kind, sound in {"noise": NOISE, "alarm": TONE}.items():
        blocks = aid.blocks(scipy.signal.resample_poly(sound[:RATE], rate, RATE))
        assert KINDS[np.argmax(jaxhear.run(aid, blocks)[1].programme.probabilities[-2])] == kind


def test_the_output_unpacks_as_it_did_and_keeps_its_programme():
    aid = HearingAid(None, RATE, microphones=2, **BARE)
    outputs = jaxhear.run(aid, aid.blocks(from_behind(NOISE)))[1]
    audio, stages, _ = outputs
    assert len(stages) == len(aid.stages) == 6
    copies = jax.tree.map(np.asarray, outputs), pickle.loads(pickle.dumps(outputs))
    for copy in (*copies, outputs._replace(audio=audio)):
        np.testing.assert_array_equal(copy.programme.suppressor, outputs.programme.suppressor)


def test_stages_of_your_own_and_old_files_act_in_full_unless_a_programme_is_asked_for():
    own = {"suppressor": jaxhear.NoiseSuppressor(FilterBank(RATE))}
    for build in (HearingAid, BinauralAid):
        assert build(N3, RATE).programme.kind == "auto"
        assert build(N3, RATE, **own).programme is None
        assert build(N3, RATE, **own, programme="alarm").programme.kind == "alarm"
        saved = Path(__file__).parents[1] / f"io/format_1/{build.__name__}.json"
        assert jaxhear.load(saved).device.programme is None
        assert len(repr(build(N3, RATE)).splitlines()) <= 20


@pytest.mark.parametrize(
    ("programme", "cause"),
    [
        ("party", "no programme 'party': choose from auto, quiet, speech-in-noise"),
        (lambda: Programme(FilterBank(8000)), "programme must have the aid's bank"),
        (lambda: Programme(FilterBank(RATE), depths=[0, 1]), "needs the shape"),
    ],
)
def test_a_bad_programme_is_refused(programme, cause):
    with pytest.raises(ValueError, match=cause):
        HearingAid(N3, RATE, programme=programme() if callable(programme) else programme)


def test_the_command_names_every_kind():
    assert [*options.Programme] == ["auto", *KINDS]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [[0], [0, 4], [0, 2, 4, 1, 3, 5]], ids=len)
def test_everyday_sounds_from_behind_on_a_measured_head(data, channels):
    responses = {
        x: read_response(data / f"hrir/az{x:03d}.wav", RATE)[:, channels] for x in (0, 135)
    }
    aid = aid_with(len(channels))

    def change(name):
        sound = jaxhear.read_audio(data / f"{name}.wav", RATE).samples[: 6 * RATE, 0]
        heard = np.asarray(at_level(measured_scene(sound, {135: sound}, responses).noise, 65.0))
        return sound_level(process(aid, heard).ravel()) - sound_level(heard[:, ::3].ravel())

    assert change("speech/vctk_p225_f") > -3
    assert change("speech/music_brahms_strings") > -3
    assert change("noise/car_60mph") < -6


FAULTS = {
    "a side dead": lambda x: x * (np.arange(x.shape[1]) >= x.shape[1] // 2),
    "a front microphone dead": lambda x: x * (np.arange(x.shape[1]) > 0),
    "a front microphone inverted": lambda x: x * np.where(np.arange(x.shape[1]) > 0, 1, -1),
    "rear first": lambda x: x[:, [2, 1, 0, 5, 4, 3] if x.shape[1] == 6 else [1, 0]],
    "a front microphone NaN": lambda x: x * np.where(np.arange(x.shape[1]) > 0, 1, np.nan),
    "all alike": lambda x: x[:, [0] * x.shape[1]],
}


@pytest.mark.slow
@pytest.mark.parametrize("channels", [[0, 4], [0, 2, 4, 1, 3, 5]], ids=len)
def test_a_talker_ahead_is_heard_whatever_the_fault(data, channels):
    speech = jaxhear.read_audio(data / "speech/vctk_p226_m.wav").samples[: 6 * RATE, 0]
    response = read_response(data / "hrir/az000.wav", RATE)[:, channels]
    heard = np.asarray(at_level(measured_scene(speech, {}, {0: response}).target, 65.0))
    for name, fault in FAULTS.items():
        levels = sound_level(process(aid_with(len(channels)), fault(heard)))
        assert np.abs(levels - 65).max() < 3, name


def test_a_channel_that_is_a_softer_copy_still_serves_its_own_ear():
    aid = BinauralAid(None, RATE, microphones=1, scene=False, programme="music", **BARE)
    panned = NOISE[:2048, None] * [1.0, 0.25]
    np.testing.assert_allclose(process(aid, panned), panned, atol=1e-6)
