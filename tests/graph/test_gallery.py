"""Each model of the gallery infers what NumPy or a person put into its data."""

import numpy as np
import pytest

import jaxhear
from experiments.graph import evidence, gallery
from experiments.tvar.temperature import paper_model


@pytest.mark.parametrize("trial", gallery.SIMULATED, ids=lambda trial: trial.__name__)
def test_the_filter_follows_the_truth(trial):
    assert trial(np.random.default_rng(1)).explained > 0.6


def test_speech_is_drawn_out_of_a_known_noise(data, optimised):
    model, speech, mixture = gallery.noisy_speech("arctic_axb_f", "car_60mph")
    found = gallery.filtered(model, mixture, "s", 0).mean
    assert np.mean((found - speech) ** 2) < np.mean((mixture - speech) ** 2) / 2


def test_the_temperatures_of_the_tvar_paper(data):
    """The authors' filter reached a free energy of 3.096 at this order, and an error of 2.24."""
    noisy, truth = evidence.temperatures()
    found = jaxhear.run(evidence.Temperature(2, 7.4e-5), noisy)[1]
    tuned = jaxhear.free_energy(paper_model(2, 7.4e-5), noisy)
    np.testing.assert_allclose(found.free_energy.sum(), tuned, rtol=1e-4)
    assert found.free_energy.mean() < 3.096
    assert np.sqrt(np.mean((found.beliefs["x"].mean[:, 0] - truth) ** 2)) < 2.24
