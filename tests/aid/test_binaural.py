from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, BinauralAid, Compensator, Ears, process, sound_level
from jaxhear.core.identifiability import NOTHING, identified
from jaxhear.io.audio import read_response
from jaxhear.scenes.spatial import measured_scene

RATE = 16000
N3, N6, S2 = map(Audiogram.standard, ("N3", "N6", "S2"))
NORMAL = Audiogram(N3.frequencies, 0 * N3.levels)
NOISE = np.random.default_rng(0).normal(0, 0.02, 2048).astype(np.float32)
ON_THE_RIGHT = NOISE[:, None] * np.float32([0.25, 0.1, 1.0])
GAINS_ONLY = {"microphones": (2, 1), "canceller": False, "scene": False, "suppressor": False}


def test_each_ear_gets_its_own_gain_for_the_level_at_the_louder_ear():
    output = process(BinauralAid(Ears(N3, S2), RATE, **GAINS_ONLY), ON_THE_RIGHT)
    alone = [process(Compensator(ear, RATE), NOISE) for ear in (N3, S2)]
    np.testing.assert_allclose(output, np.c_[alone[0] / 4, alone[1]], atol=2e-5)


def test_ears_of_different_forms_give_the_same_as_those_that_are_stacked():
    frequencies = np.r_[N3.frequencies, 8000]
    longer = Ears(N3, Audiogram(frequencies, S2.at(frequencies)))
    one, other = (BinauralAid(ears, RATE, **GAINS_ONLY) for ears in (Ears(N3, S2), longer))
    np.testing.assert_allclose(process(one, ON_THE_RIGHT), process(other, ON_THE_RIGHT), atol=2e-5)


def test_the_limiter_keeps_the_level_difference():
    output = np.asarray(process(BinauralAid(N3, RATE, limit=80.0, **GAINS_ONLY), ON_THE_RIGHT))
    assert np.abs(output).max() == pytest.approx(0.1, rel=1e-5)
    np.testing.assert_allclose(output[:, 0], output[:, 1] / 4, atol=1e-6)


def test_a_normal_ear_is_not_turned_down_for_the_gain_of_the_other():
    aid = BinauralAid(Ears(NORMAL, N6), RATE, limit=100.0, **GAINS_ONLY)
    output = np.asarray(process(aid, ON_THE_RIGHT))
    assert np.abs(output[:, 1]).max() == pytest.approx(1.0, rel=1e-5)
    np.testing.assert_allclose(output[:, 0], ON_THE_RIGHT[:, 0], atol=1e-5)


@pytest.mark.slow
def test_an_ear_that_is_none_gets_its_front_microphone_past_every_stage():
    aid = BinauralAid(Ears(N3, None), RATE, microphones=(2, 1), scene=False)
    stream = jaxhear.Stream(aid, wait=1)
    output = np.concatenate([stream(chunk) for chunk in np.split(ON_THE_RIGHT, [0, 5, 700])])
    np.testing.assert_allclose(output[aid.latency :, 1], NOISE[: -aid.latency], atol=1e-6)
    assert (aid.latency + aid.block_size) / RATE <= 0.010
    assert aid.hearing.right is None


class Estimate(NamedTuple):
    spectra: jax.Array
    free_energy: jax.Array


class Crossed(jaxhear.Filter):
    """A scene stage that gives the left ear the last microphone, and the right ear the second."""

    def init(self):
        return None

    def step(self, state, spectra):
        return state, Estimate(spectra[:0:-1], jnp.ones(()))


def test_a_scene_of_your_own_takes_the_microphones_and_is_scored():
    aid = BinauralAid(None, RATE, **GAINS_ONLY | {"scene": Crossed()}, compensation=False)
    np.testing.assert_allclose(process(aid, ON_THE_RIGHT), ON_THE_RIGHT[:, :0:-1], atol=1e-6)
    assert jaxhear.free_energy(aid, ON_THE_RIGHT) == len(aid.blocks(ON_THE_RIGHT))


def test_the_free_energy_adds_both_ears():
    """Each ear's compensation hears the louder ear."""
    ears = Ears(N3, Audiogram.standard("S2"))
    each = [jaxhear.free_energy(Compensator(x, RATE), NOISE) for x in (ears.left, ears.right)]
    both = jaxhear.free_energy(BinauralAid(ears, RATE, **GAINS_ONLY), ON_THE_RIGHT)
    assert each[0] != each[1] and float(both) == pytest.approx(float(sum(each)), rel=1e-4)


@pytest.mark.filterwarnings("ignore:The free energy of this")
def test_a_plain_fit_takes_only_what_the_cancellers_identify():
    def fitted(aid):
        return [path for path, chosen in jax.tree.leaves_with_path(identified(aid)) if chosen]

    assert fitted(BinauralAid(N3, RATE)) == fitted(jaxhear.HearingAid(N3, RATE)) != []
    assert identified(BinauralAid(N3, RATE, canceller=False)) is NOTHING


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"microphones": 4}, "from 1 to 3"),
        ({"microphones": (2, 0)}, "from 1 to 3"),
        ({"microphones": (1, 1, 1)}, "one for each ear"),
        ({"hearing": Ears(None, None)}, "Neither ear"),
        ({"rule": "dsl"}, "no rule"),
        ({"scene": jaxhear.Limiter(RATE, 64)}, "takes audio"),
        ({"canceller": jaxhear.FeedbackCanceller(8000)}, "sample_rate"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        BinauralAid(**{"hearing": N3, "sample_rate": RATE} | settings)


def test_a_talker_at_45_degrees_keeps_the_level_difference(data):
    speech = jaxhear.read_audio(data / "speech/vctk_p226_m.wav").samples[: 3 * RATE, 0]
    response = read_response(data / "hrir/az045.wav", RATE)[:, [0, 2, 4, 1, 3, 5]]
    heard = measured_scene(speech, {}, {0: response}).target
    heard *= 10 ** ((65 - float(sound_level(heard[:, 3]))) / 20)
    output = np.asarray(process(BinauralAid(N3, RATE, canceller=False), heard))

    def octave_differences(ears):
        octaves = np.digitize(np.fft.rfftfreq(len(ears), 1 / RATE), [250, 500, 1000, 2000, 4000])
        left, right = (np.bincount(octaves, x) for x in np.abs(np.fft.rfft(ears.T)) ** 2)
        return 10 * np.log10(right / left)

    assert octave_differences(heard[:, ::3]).max() > 8
    np.testing.assert_allclose(
        octave_differences(output), octave_differences(heard[:, ::3]), atol=2
    )
