import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear
from experiments.scene import rooms
from jaxhear import FilterBank, RandomWalkSource, SceneModel
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.metrics.fidelity import si_sdr

RATE = 16000
BANK = FilterBank(RATE)


@eqx.filter_jit
def separate(scene, audio):
    bank = scene.bank
    blocks = audio.T.reshape(audio.shape[1], -1, bank.block_size)
    spectra = jax.vmap(lambda x: bank.analyse(bank.init(), x)[1], out_axes=1)(blocks)
    ears = jaxhear.run(scene, spectra)[1].spectra
    blocks = jax.vmap(lambda x: bank.synthesise(bank.init(), x)[1], in_axes=1)(ears)
    return blocks.reshape(len(blocks), -1).T[bank.latency :]


def improvement(recording, output, start):
    early, noisy = recording.early[start : len(output)], recording.mixture[start : len(output)]
    return np.mean(
        [
            si_sdr(early[:, ear], output[start:, ear]) - si_sdr(early[:, ear], noisy[:, 3 * ear])
            for ear in (0, 1)
        ]
    )


def in_a_room(interferer, **settings):
    """None of these sounds was in the fit."""
    return rooms.record(np.random.default_rng(0), "speech/vctk_p226_m", [interferer], **settings)


@pytest.mark.parametrize(
    "interferer", ["noise/kitchen_dishes", "speech/arctic_aew_m", "speech/music_brahms_strings"]
)
def test_the_talker_ahead_is_picked_out_in_a_room(data, optimised, interferer):
    recording = in_a_room(interferer, lead=2.0, seconds=4.0)
    output = separate(SceneModel(BANK), recording.mixture)
    assert improvement(recording, output, recording.start) > 6


def test_it_needs_no_lead_and_recovers_when_the_interferer_moves(data, optimised):
    recording = in_a_room("speech/arctic_aew_m", lead=0.0, seconds=6.0, moves=True)
    output = separate(SceneModel(BANK), recording.mixture)
    assert improvement(recording, output[: 2 * RATE], 0) > 4
    assert improvement(recording, output, 3 * RATE) > 6


def test_the_level_does_not_matter(data, optimised):
    mixture = in_a_room("noise/kitchen_dishes", lead=2.0, seconds=4.0).mixture
    usual, loud = (separate(SceneModel(BANK), gain * mixture) / gain for gain in (1, 100))
    assert np.std(loud - usual) < 0.01 * np.std(usual)


def test_one_microphone_removes_a_noise_that_its_prior_has_learned(data, optimised):
    bank, rng = FilterBank(RATE, hop=0.016, delay=0.032), np.random.default_rng(0)
    speech = 0.02 * rooms.excerpt(rng, "speech/vctk_p226_m", 4 * RATE)
    chimes = 0.02 * rooms.excerpt(rng, "corpus/noises/wind_chimes", 14 * RATE)
    sample, noise = np.split(chimes, [10 * RATE])
    scene = SceneModel(bank, 1, noise=HiddenMarkovSource.from_audio(sample, bank, states=16))
    output = separate(scene, (speech + noise)[:, None])[:, 0]
    assert si_sdr(speech[: len(output)], output) > si_sdr(speech, speech + noise) + 6


def test_a_plain_fit_says_how_to_learn_a_source():
    scene = SceneModel(BANK, 1)
    with pytest.warns(UserWarning, match="a recording of that source alone"):
        assert eqx.tree_equal(jaxhear.fit(scene, np.ones((3, 1, 257), complex)).model, scene)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SceneModel(BANK, (4, 3)), "from 1 to 3"),
        (lambda: SceneModel(BANK, (1, 1, 1)), "one ear or two"),
        (lambda: SceneModel(BANK, noise=RandomWalkSource(FilterBank(8000))), "scene's bank"),
        (lambda: jaxhear.run(SceneModel(BANK), np.ones((3, 6, 257))), "complex spectra"),
        (lambda: jaxhear.run(SceneModel(BANK), np.ones((3, 257, 6), complex)), "time, 6, 257"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


SMALL = FilterBank(8000, hop=0.016, delay=0.032)


def talker_and_beeps():
    """A draw from the talker's prior, and a hiss with beeps at 2.5 kHz, each for 4 s."""
    rng, talker, t = np.random.default_rng(0), HiddenMarkovSource.speech(SMALL), np.arange(32000)
    states, transitions = [0], np.asarray(talker.transitions(), float)
    for _ in range(249):
        states.append(rng.choice(64, p=transitions[states[-1]] / transitions[states[-1]].sum()))
    amplitudes = np.exp(np.asarray(talker.log_spectra)[states] / 2)
    spectra = amplitudes * (rng.normal(size=(250, 129, 2)) @ [1, 1j])
    speech = np.ravel(SMALL.synthesise(SMALL.init(), jax.numpy.asarray(spectra))[1])
    beeps = np.sin(2 * np.pi * 2500 / 8000 * t) * (t % 4000 < 1000) + 0.05 * rng.normal(size=len(t))
    return speech, 2 * speech.std() * beeps


def test_a_noise_is_learned_from_the_noisy_recording_with_the_talker_held():
    speech, noise = talker_and_beeps()
    scene = SceneModel(SMALL, 1)
    fitted = scene.fit_noise(speech + noise)
    assert eqx.tree_equal(fitted.talker, scene.talker)
    output = separate(fitted, (speech + noise)[:, None])[:, 0]
    assert si_sdr(speech[: len(output)], output) > si_sdr(speech, speech + noise) + 6


def test_the_learned_noise_follows_the_level_and_ignores_silence_and_gaps():
    noisy, scene = sum(talker_and_beeps()), SceneModel(SMALL, 1)
    padded = 100 * np.r_[np.zeros(25600), noisy, np.full(1280, np.nan)]
    usual, loud = (scene.fit_noise(x, states=1).noise.log_spectra for x in (noisy, padded))
    assert np.abs(loud - usual - np.log(1e4)).mean() < 0.1


def test_the_free_energy_chooses_the_noise_that_is_there():
    speech, beeps = talker_and_beeps()
    hiss = np.random.default_rng(1).normal(0, beeps.std(), len(beeps))
    noises = [HiddenMarkovSource.from_audio(x[:16000], SMALL, states=4) for x in (hiss, beeps)]
    for index, noise in enumerate((hiss, beeps)):
        choice = SceneModel(SMALL, 1).choose_noise((speech + noise)[16000:], noises)
        assert choice.best == index == np.argmin(choice.free_energy)
        assert eqx.tree_equal(choice.model.noise, noises[index])


@pytest.mark.parametrize("hop", [0.004, 0.016])
def test_the_free_energy_counts_each_sample_once_whatever_the_overlap(hop):
    """A gain g adds ln g for each sample, as it does to any density."""
    bank = FilterBank(8000, hop=hop, delay=0.032)
    blocks = np.random.default_rng(0).normal(size=(60, bank.block_size))
    spectra = np.asarray(bank.analyse(bank.init(), jax.numpy.asarray(blocks))[1])[:, None]
    scene = SceneModel(bank, 1, talker=RandomWalkSource(bank))
    usual, loud = (jaxhear.free_energy(scene, gain * spectra) for gain in (1, 10))
    assert float(loud - usual) == pytest.approx(blocks.size * np.log(10), rel=0.03)


@pytest.mark.parametrize(
    ("learn", "message"),
    [
        (lambda x: SceneModel(SMALL, 2).fit_noise(x), "microphones=1"),
        (lambda x: SceneModel(SMALL, 1).fit_noise(0 * x), "silent"),
        (lambda x: SceneModel(SMALL, 1).fit_noise(x), "too short"),
        (lambda x: SceneModel(SMALL, 1).fit_noise(x, states=0), "states"),
        (lambda x: SceneModel(SMALL, 1, talker=RandomWalkSource(SMALL)).fit_noise(x), "talker's"),
        (lambda x: SceneModel(SMALL, 1).choose_noise(x, []), "one or more"),
    ],
)
def test_what_cannot_be_learned_is_named(learn, message):
    with pytest.raises(ValueError, match=message):
        learn(np.random.default_rng(0).normal(size=512))
