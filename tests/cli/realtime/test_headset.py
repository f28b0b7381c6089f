"""The block logic, with a plain amplifier as the aid wherever that will do."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxhear
from jaxhear.cli.listening.playback import SAMPLE_RATE, Playback
from jaxhear.cli.realtime.aids import build_aid
from jaxhear.cli.realtime.ceiling import Ceiling
from jaxhear.cli.realtime.feedback import RoundTrip
from jaxhear.cli.realtime.headset import Headset
from jaxhear.models.feedback import Amplifier
from jaxhear.scenes.paths import synthetic_path

RATE, SIZE = 16000, 256
LEVELS = {"input_level": 100.0, "full_scale": 100.0, "ceiling": 85.0}
STEADY = np.full((SIZE, 1), 0.001, np.float32)
"""A constant shows the gain, and any click as a step."""


def wearing(*aids, **levels):
    aids = aids or [(Amplifier(RATE, gain=20.0), [0, 1])]
    return Headset(aids, SIZE / RATE, **LEVELS | levels)


def hold(headset, seconds, block=STEADY):
    return np.vstack([headset(block) for _ in range(round(seconds * RATE / SIZE))])


def test_it_starts_from_silence_and_fades_in():
    gain = hold(wearing(), 3.2)[:, 0] / 0.01
    assert gain[: RATE // 2].max() < 0.01
    assert np.all(np.diff(gain) >= 0) and np.diff(gain).max() < 1e-4
    assert gain[-RATE // 10 :] == pytest.approx(1, rel=1e-5)


def test_the_switch_and_the_volume_arrive_without_a_click():
    headset = wearing()
    sounds = [hold(headset, 3.2)[-1:]]
    for aided, volume, level in [(0, 0, 0.001), (1, 0, 0.01), (1, -20, 0.001), (0, 20, 0.01)]:
        headset.aided.target, headset.volume.target = aided, volume
        sounds.append(hold(headset, 0.8))
        assert sounds[-1][-1] == pytest.approx(level, rel=1e-5)
    assert np.abs(np.diff(np.vstack(sounds), axis=0)).max() < 0.01 / 500


def test_a_late_block_is_silent_and_the_sound_then_fades_back():
    headset = wearing()
    hold(headset, 3.2)
    assert not headset(STEADY, late=True).any()
    gain = hold(headset, 0.3)[:, 0] / 0.01
    assert gain[:SIZE].max() < 0.01 and np.all(np.diff(gain) >= 0)
    assert gain[-1] == pytest.approx(1, rel=1e-5)


def test_samples_that_are_not_numbers_are_not_played():
    headset = wearing()
    hold(headset, 3.2)
    assert not hold(headset, 0.1, np.nan * STEADY)[-SIZE:].any()
    assert hold(headset, 0.4)[-1] == pytest.approx(0.01, rel=1e-5)


def test_the_calibrations_and_the_ears_are_followed():
    aid = Amplifier(RATE, gain=20.0)
    unmeasured = wearing((None, [0]), (aid, [1]), input_level=120.0, full_scale=80.0, ceiling=110.0)
    assert hold(unmeasured, 3.2, STEADY / 100)[-1] == pytest.approx([0.001, 0.01], rel=1e-5)
    one_ear = wearing((aid, [0]))
    one_ear.aided.target = 0
    assert hold(one_ear, 3.2)[-1] == pytest.approx([0.001, 0], rel=1e-5)


def test_the_most_volume_stays_under_the_ceiling():
    loud = np.random.default_rng(0).uniform(-1, 1, (SIZE, 1)).astype(np.float32)
    played = hold(wearing(volume=20.0), 3.5, loud)
    assert 80 < 100 + 20 * np.log10(played[-2000:].std()) < 85 and np.abs(played).max() < 0.9


@pytest.mark.parametrize("playback", [Playback(None, 85.0), Playback(120, 70), Playback(80, 85)])
@pytest.mark.parametrize("kind", ["tone", "noise", "clicks", "rising"])
def test_the_ceiling_is_that_of_the_listening_page(playback, kind):
    time, rng = np.arange(SAMPLE_RATE) / SAMPLE_RATE, np.random.default_rng(0)
    sound = {
        "tone": 30 * np.sin(2 * np.pi * 100 * time) * (time > 0.2),
        "noise": rng.normal(size=len(time)) * (time % 0.3 > 0.15),
        "clicks": 100.0 * (rng.random(len(time)) < 0.002),
        "rising": 1e-2 * np.exp(50 * (time % 0.2)),
    }[kind]
    ceiling = Ceiling(SAMPLE_RATE, playback.ceiling, playback.full_scale)
    limited = np.vstack([ceiling(x) for x in np.array_split(np.outer(sound, [0.5, 1]), 77)])
    assert playback.excess(sound) > 10
    assert playback.excess(limited[:, 1]) < 1e-6 < playback.excess(2 * limited[:, 1])
    assert np.array_equal(2 * limited[:, 0], limited[:, 1])


def test_the_ceiling_leaves_quieter_sound_as_it_is():
    sound = 0.05 * np.random.default_rng(0).normal(size=(RATE, 2))
    assert np.array_equal(Ceiling(RATE, 85.0, 100.0)(sound), sound)


def test_the_round_trip_is_found_and_followed_and_not_made_up():
    played, room = np.random.default_rng(0).normal(size=(2, 2 * RATE))
    finder = RoundTrip(RATE, SIZE)
    finder.listen(room, played)
    finder.listen(room, 0 * played)
    finder.listen(room, room)
    hum = np.sin(2 * np.pi * 50 * np.arange(4 * RATE) / RATE)
    finder.listen(1 + hum, 1 + hum)
    assert finder.samples is None
    for delay in (700, 3001):
        finder.listen(room + 0.3 * np.roll(played, delay), played)
        assert finder.samples == delay


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_canceller_stops_a_howl_behind_a_sound_cards_delay():
    aid = build_aid(jaxhear.Audiogram.standard("N3"), RATE, 1, True, "music")
    path, delay = synthetic_path(RATE, peak=-5.0), 3 * SIZE + 37
    room = 0.003 * np.random.default_rng(0).normal(size=(400, SIZE))

    def last_second(leak, finds):
        headset, finder = wearing((aid, [0, 1])), RoundTrip(RATE, SIZE)
        played, ringing = np.zeros(delay), np.zeros(len(path) - 1)
        for block in room:
            feedback, ringing = lfilter(leak * path, 1, played[-delay:][:SIZE], zi=ringing)
            captured = (block + feedback).astype(np.float32)
            played = np.append(played, headset(captured[:, None])[:, 0])
            finder.listen(captured, played[-SIZE:])
            headset.round_trip = finder.samples if finds else None
        assert headset.scene == ("music", 1)
        return played[-RATE:], finder.samples

    (clean, nothing), (howling, _) = last_second(0, True), last_second(1, False)
    cancelled, found = last_second(1, True)
    assert nothing is None and 0 <= found - delay < 0.002 * RATE
    assert np.std(howling - clean) > clean.std()
    assert np.std(cancelled - clean) < 0.2 * clean.std()
