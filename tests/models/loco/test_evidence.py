"""What the free energy of two microphones identifies, and that a plain fit by it does no harm."""

import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import free_field_scene
from tests.models.loco.signals import RATE, talker

BEAM = Beamformer(RATE)
SCENE = free_field_scene(talker(0), {135: talker(1)}, RATE)


def test_a_null_that_cannot_reach_the_noise_scores_worse():
    free, held = (
        jaxhear.free_energy(Beamformer(RATE, matched=False, beta_range=limits), SCENE.mixture)
        for limits in ((0, 1), (0.9, 1))
    )
    assert (held - free) / len(SCENE.mixture) > 0.1


def test_a_block_with_a_microphone_missing_is_not_scored():
    mixture = np.array(SCENE.mixture)
    mixture[640:704, 1] = np.nan
    energies = np.asarray(jaxhear.run(BEAM, BEAM.blocks(mixture))[1].free_energy)
    assert np.flatnonzero(abs(energies) < 1e-5).tolist() == [10]


def test_wola_scores_white_noise_by_its_new_samples_alone():
    """The long mean of the front cardioid's periodograms is the true spectrum of a frontal beam."""
    sound = free_field_scene(np.random.default_rng(0).normal(size=RATE), {}, RATE).mixture
    model = WolaLOCO(RATE, beamformer=Beamformer(RATE, matched=False), smoothing=0.15)
    outputs = jaxhear.run(model, model.blocks(sound))[1]
    entropy = np.log(2 * np.pi * np.e * np.var(outputs.beam.audio[125:])) / 2
    assert np.mean(outputs.free_energy[125:]) / model.block_size == pytest.approx(entropy, abs=0.1)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_plain_fit_mends_bad_settings_and_leaves_the_steering():
    def quality(model):
        return si_sdr(SCENE.target[:, 0], jaxhear.process(model, SCENE.mixture))

    start = KalmanLOCO(RATE, noise_scale=18.0, smoothing=0.1)
    with pytest.warns(UserWarning, match="`beamformer`.*`spectra.noise_scale` is kept between 0"):
        fitted = jaxhear.fit(start, SCENE.mixture, steps=12).model
    assert quality(start) + 3 < quality(KalmanLOCO(RATE)) < quality(fitted) + 1.2
    assert jax.tree.leaves(fitted.beamformer) == jax.tree.leaves(BEAM)


@pytest.mark.slow
def test_a_plain_fit_finds_how_fast_the_sound_changes_and_leaves_the_steering():
    with pytest.warns(UserWarning, match="`adaptation`, `memory`"), jax.debug_nans(True):
        speech = jaxhear.fit(Beamformer(RATE, stationarity=1.0), SCENE.mixture, steps=12)
    assert speech.losses.min() < jaxhear.free_energy(BEAM, SCENE.mixture) + 1 < speech.losses[0]
    assert speech.model.stationarity < 0.03
    assert (speech.model.adaptation, speech.model.memory) == (BEAM.adaptation, BEAM.memory)
