"""The free energy of two microphones is a density, and a plain fit by it does no harm."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxhear
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import free_field_scene
from tests.models.loco.signals import RATE, SAMPLES, talker

BEAM = Beamformer(RATE)
MIXTURE = free_field_scene(talker(0), {135: talker(1)}, RATE).mixture
WHITE = np.random.default_rng(0).normal(size=(SAMPLES, 2))
ENTROPY = np.log(2 * np.pi * np.e) / 2


@pytest.mark.parametrize("sds", [(1e-4, 1e-4), (0.01, 0.003), (30.0, 30.0)])
def test_white_noise_costs_its_entropy(sds):
    nats = jaxhear.free_energy(BEAM, WHITE * sds) / WHITE.size
    assert 0 < nats - ENTROPY - np.log(sds).mean() < 0.1


def test_sound_that_both_microphones_hear_is_counted_once():
    """Filters that start with a 1 leave the entropy as it is."""
    front = lfilter([1], [1, -1.4, 0.8], WHITE[:, 0])
    rear = lfilter([0.6, 0.4], [1], front) + 0.2 * WHITE[:, 1]
    nats = jaxhear.free_energy(BEAM, np.c_[front, rear]) / WHITE.size
    assert 0 < nats - ENTROPY - np.log(0.2) / 2 < 0.1


def test_a_missing_microphone_is_not_scored():
    nats = jaxhear.free_energy(BEAM, WHITE * [np.nan, 1]) / SAMPLES
    assert 0 < nats - ENTROPY < 0.1


@pytest.mark.parametrize("build", [KalmanLOCO, WolaLOCO])
def test_a_post_filter_observes_nothing_new(build):
    model = build(RATE)
    expected = float(jaxhear.free_energy(BEAM, MIXTURE))
    assert float(jaxhear.free_energy(model, MIXTURE)) == pytest.approx(expected)
    paths = jax.tree.leaves_with_path(model)
    names = {jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths}
    assert names - set(model.unidentified()) == {"beamformer.stationarity"}


def test_a_plain_fit_finds_how_fast_the_sound_changes_and_leaves_the_steering():
    with pytest.warns(UserWarning, match="`adaptation`, `memory`"), jax.debug_nans(True):
        speech = jaxhear.fit(Beamformer(RATE, stationarity=1.0), MIXTURE, steps=12)
        steady = jaxhear.fit(BEAM, WHITE, steps=12)
    assert speech.losses.min() < jaxhear.free_energy(BEAM, MIXTURE) + 1 < speech.losses[0]
    assert speech.model.stationarity < 0.03 and steady.model.stationarity > 0.3
    assert (speech.model.adaptation, speech.model.memory) == (BEAM.adaptation, BEAM.memory)
