from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pystoi import stoi
from scipy.signal import hilbert

import jaxhear
from jaxhear import Audiogram, FeedbackLoop, HearingAid, at_level, process, sound_level
from jaxhear.aid import Listening, percept_loss
from jaxhear.core.identifiability import NOTHING, dotted, identified
from jaxhear.models.hlc import UNCOUPLED
from jaxhear.scenes.spatial import free_field_scene

RATE = 16000
N3 = Audiogram.standard("N3")
NOISE = np.random.default_rng(0).normal(0, 0.02, 2048)


@pytest.mark.slow
def test_chunks_give_the_samples_of_one_pass():
    aid, sound = HearingAid(N3, RATE), NOISE[:1024]
    expected = np.ravel(jaxhear.run(aid, aid.blocks(sound))[1].audio)
    for size in (1, 37, 160):
        stream = jaxhear.Stream(aid)
        pieces = [stream(sound[start : start + size]) for start in range(0, len(sound), size)]
        np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-4 * expected.max())


def test_the_measured_delay_is_the_latency_and_within_10_ms():
    aid = HearingAid(N3, RATE, microphones=2, canceller=False)
    _, outputs = jaxhear.run(aid, aid.blocks(free_field_scene(NOISE, {}, RATE).mixture))
    correlation = np.correlate(np.ravel(outputs.audio), NOISE, "full")[len(NOISE) - 1 :]
    assert correlation.argmax() == aid.latency
    assert (aid.latency + aid.block_size) / RATE <= 0.010


@pytest.mark.parametrize("band", [(1000, 2500), (2500, 7000)])
def test_the_shift_adds_no_delay(band):
    """Once the shift is undone, a correlation peaks at the delay, whatever the phase."""
    aid, sound = HearingAid(N3, RATE), NOISE[:1024]
    output = hilbert(np.ravel(jaxhear.run(aid, aid.blocks(sound))[1].audio))
    output *= np.exp(-2j * np.pi * aid.shift.shift * np.arange(len(output)) / RATE)
    cross = np.fft.fft(output, 2048) * np.fft.fft(sound, 2048).conj()
    inside = np.digitize(np.fft.fftfreq(2048, 1 / RATE), band) == 1
    assert np.abs(np.fft.ifft(cross * inside)).argmax() == aid.latency


def test_stages_can_be_left_out_or_replaced():
    class Gain(NamedTuple):
        gain: jax.Array
        free_energy: jax.Array

    class Halve(jaxhear.Filter):
        def init(self):
            return None

        def step(self, state, power):
            return state, Gain(jnp.full(power.shape, 0.5), jnp.zeros(()))

    own = HearingAid(None, RATE, canceller=False, suppressor=Halve(), compensation=False)
    np.testing.assert_allclose(process(own, NOISE), NOISE / 2, atol=1e-6)
    bare = HearingAid(N3, RATE, canceller=False, suppressor=None)
    np.testing.assert_allclose(
        process(bare, NOISE), process(jaxhear.Compensator(N3, RATE), NOISE), atol=1e-5
    )
    with pytest.raises(ValueError, match="canceller must have the aid's sample_rate"):
        HearingAid(N3, RATE, canceller=jaxhear.FeedbackCanceller(8000))
    with pytest.raises(ValueError, match="FrequencyShift takes audio"):
        HearingAid(N3, RATE, shift=jaxhear.FrequencyShift(RATE))


@pytest.mark.parametrize(
    ("settings", "scoring"),
    [({}, "canceller"), ({"microphones": 2, "canceller": False}, "beamformer")],
)
def test_the_free_energy_is_the_sum_of_the_stages(settings, scoring):
    aid = HearingAid(N3, RATE, **settings)
    sound = free_field_scene(NOISE, {}, RATE).mixture if settings else NOISE[:1024]
    outputs = jaxhear.run(aid, aid.blocks(sound))[1]
    names = scoring, "suppressor", "compensation"
    stages = np.array([np.ravel(getattr(outputs.stages, name).free_energy) for name in names])
    assert stages[:, 1:].all()
    np.testing.assert_allclose(outputs.free_energy, stages.sum(axis=0), atol=1e-3)


def test_a_plain_fit_takes_only_what_the_canceller_identifies():
    with pytest.warns(UserWarning, match="`beamformer`, `suppressor`.*`compensation`.*fit_hearing"):
        chosen = jax.tree.leaves_with_path(identified(HearingAid(N3, RATE, microphones=2)))
    fitted = {dotted(path) for path, moves in chosen if moves}
    assert fitted == {"canceller.tuning.drift"}
    with pytest.warns(UserWarning, match="none of its parameters"):
        assert identified(HearingAid(N3, RATE, microphones=2, canceller=False)) is NOTHING


def test_the_percept_is_best_with_the_right_audiogram():
    def loss(scale):
        aid = jaxhear.Compensator(Audiogram(N3.frequencies, scale * N3.levels), RATE, **UNCOUPLED)
        return percept_loss(aid, Listening(sound, sound, N3))

    sound = at_level(np.random.default_rng(1).normal(size=RATE), 60.0)
    too_little, right, too_much = jax.jit(jax.vmap(loss))(jnp.array([0.7, 1.0, 1.3]))
    assert right < 0.5 * min(too_little, too_much)


def test_the_canceller_stops_the_howl_on_a_measured_path(data):
    speech = at_level(
        jaxhear.read_audio(data / "speech/vctk_p226_m.wav").samples[: 10 * RATE, 0], 65.0
    )
    path = jaxhear.read_audio(data / "feedback/free_field.wav").samples[:, 6]

    def settled(aid, path):
        return np.asarray(process(FeedbackLoop(aid, path), speech))[6 * RATE :]

    aided, ideal = (settled(HearingAid(N3, RATE), gain * path) for gain in (1, 0))
    assert (
        sound_level(settled(HearingAid(N3, RATE, canceller=False), path)) > sound_level(ideal) + 5
    )
    assert abs(sound_level(aided) - sound_level(ideal)) < 1.5
    assert stoi(ideal, aided, RATE) > 0.95


def test_both_aids_take_the_compensators_settings():
    hearing = jaxhear.Audiogram.standard("N3")
    wanted = jaxhear.Compensator(hearing, 8000, release=0.5).compensation
    assert eqx.tree_equal(jaxhear.HearingAid(hearing, 8000, release=0.5).compensation, wanted)
    both = jaxhear.BinauralAid(hearing, 8000, microphones=1, release=0.5).compensation
    assert eqx.tree_equal(both.left, both.right, wanted)
    with pytest.raises(ValueError, match="`release` chooses the default compensation"):
        jaxhear.HearingAid(hearing, 8000, compensation=False, release=0.5)
