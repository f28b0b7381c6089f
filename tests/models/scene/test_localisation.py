import itertools

import jax
import numpy as np
import pytest

import jaxhear
from experiments.scene import rooms
from jaxhear import FilterBank, SceneModel
from jaxhear.models.scene.localisation import DELAYS, nearest, steering
from jaxhear.scenes.head import sphere_responses
from tests.models.scene.test_scene import BANK, RATE, separate

SAMPLES = 5 * RATE


def test_the_nearest_voice_is_found_as_by_counting_every_case():
    chances = np.random.default_rng(0).uniform(0.05, 0.5, len(DELAYS))
    cases = np.array(list(itertools.product([False, True], repeat=len(DELAYS))))[1:]
    winners = np.where(cases, np.abs(DELAYS) + 1e-3 * DELAYS, np.inf).argmin(axis=1)
    counted = np.bincount(winners, np.where(cases, chances, 1 - chances).prod(axis=1))
    found = nearest(jax.numpy.asarray(np.log(chances / (1 - chances))))
    np.testing.assert_allclose(found, counted, rtol=1e-4)


def test_the_steering_undoes_the_interaural_phase_of_a_rigid_sphere():
    left, right = np.fft.rfft(sphere_responses([30], RATE)[30][:, [0, 3]].T, 512)[:, 1:160]
    posterior = jax.numpy.zeros(len(DELAYS)).at[12:14].set(0.5)  # Either side of 275 µs.
    phase, balance, absent = map(np.asarray, steering(posterior, BANK.frequencies[1:160]))
    assert np.abs(np.angle(left * right.conj() * phase)).max() < 0.6
    powers = np.abs([left, right]) ** 2
    assert np.abs(balance + np.diff(powers, axis=0) / powers.sum(axis=0)).mean() < 0.2
    assert absent == 0


def at(azimuth, name, start=0.0, stop=5.0):
    """A sound at six microphones on a sphere. Neither was in the fit."""
    time, response = np.arange(SAMPLES) / RATE, sphere_responses([azimuth], RATE)[azimuth]
    sound = 0.02 * rooms.excerpt(np.random.default_rng(0), name, SAMPLES)
    return rooms.heard(sound * (time >= start) * (time < stop), response).astype("f")


def gains(source, mixture, start=1.0, ears=(0, 3)):
    """On the source at each ear, in dB."""
    hiss = np.random.default_rng(1).normal(0, 2e-4, (SAMPLES, 1 + 5 * (np.ptp(mixture[999]) != 0)))
    output = np.asarray(separate(SceneModel(BANK), mixture + hiss.astype("f")))
    x, y = (x[round(start * RATE) : len(output)] for x in (source[:, ears], output))
    return 20 * np.log10(np.abs((x * y).sum(axis=0)) / (x * x).sum(axis=0) + 1e-9)


HE, SHE, DISHES = "speech/vctk_p226_m", "speech/arctic_axb_f", "noise/kitchen_dishes"


@pytest.mark.parametrize(("near", "far"), [(30, 50), (-25, 50), (-10, -30), (0, 25)])
def test_the_nearer_to_ahead_of_two_voices_wins_though_it_starts_later(data, optimised, near, far):
    talker, other = at(near, HE, start=1.5), at(far, SHE)
    assert gains(talker, talker + other, 2.5).min() > -3
    assert gains(other, talker + other, 2.5).max() < -8


def test_the_talker_is_followed_when_the_head_turns(data, optimised):
    talker = at(25, HE, stop=2.5) + at(-15, HE, start=2.5)
    other = at(100, SHE, stop=2.5) + at(60, SHE, start=2.5)
    assert gains(talker, talker + other, 3.0).min() > -3
    assert gains(other, talker + other, 3.0).max() < -8


@pytest.mark.parametrize(
    ("absent", "ears"),
    [([0], (1, 3)), ([4], (0, 3)), ([0, 1, 2], (3, 3)), ([0, 1, 2, 3, 4], (5, 5))],
)
def test_it_goes_on_with_the_microphones_that_work(data, optimised, absent, ears):
    talker, noise = at(0, HE), 0.5 * at(110, DISHES)
    mixture = talker + noise
    mixture[RATE // 2 :, absent] = np.nan
    working = slice(int(len(absent) > 2), 2)
    assert np.abs(gains(talker, mixture, ears=ears)[working]).max() < 3
    assert gains(noise, mixture, ears=ears)[working].max() < -10 or len(absent) == 5


@pytest.mark.parametrize(
    ("order", "signs"),
    [([0] * 6, 1), (range(6), [-1, 1, 1, 1, 1, 1]), ([2, 1, 0, 5, 4, 3], 1)],
    ids=["all alike", "one inverted", "rear first"],
)
def test_the_talker_passes_when_the_directions_make_no_sense(data, optimised, order, signs):
    talker = at(0, HE)[:, list(order)] * np.float32(signs)
    assert np.abs(gains(talker, talker)).max() < 3


def test_the_talker_passes_with_a_noise_from_the_same_direction(data, optimised):
    talker = at(0, HE)
    assert np.abs(gains(talker, talker + at(0, DISHES))).max() < 3


def test_absent_microphones_leave_the_model_that_has_only_the_others():
    bank = FilterBank(4000, hop=0.016, delay=0.032)
    spectra = np.random.default_rng(0).normal(size=(24, 4, 65, 2)) @ [1, 1j]
    spectra[:4] = 0  # It takes four frames to give a microphone up.
    spectra[:, 0] = np.nan
    more, fewer = (
        jaxhear.run(SceneModel(bank, microphones), spectra[:, 4 - sum(microphones) :])[1]
        for microphones in [(2, 2), (1, 2)]
    )
    np.testing.assert_allclose(more.spectra, fewer.spectra, atol=1e-3)
    np.testing.assert_allclose(more.free_energy, fewer.free_energy, rtol=1e-4)


@pytest.mark.parametrize("inverted", [0, 4])
def test_one_inverted_microphone_of_three_changes_only_its_own_polarity(optimised, inverted):
    noise = np.random.default_rng(0).normal(0, 0.02, (2, RATE // 2))
    sound = sum(map(rooms.heard, noise, sphere_responses([0, 100], RATE).values())).astype("f")
    signs = np.float32(np.where(np.arange(6) == inverted, -1, 1))
    usual, found = (np.asarray(separate(SceneModel(BANK), x)) for x in (sound, sound * signs))
    assert np.std(found * signs[::3] - usual) < 0.05 * np.std(usual)
