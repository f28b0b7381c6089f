"""Each tutorial runs, finds what its prose says, and has its figures and its notebook."""

import jax
import numpy as np
import pytest

import jaxhear
from website import DOCS, tutorials

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def names(name):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            run = tutorials.run(DOCS / f"tutorials/{name}.md")
        assert run.figures and all(file.exists() for file in run.figures)
        return run.names

    return names


@pytest.mark.filterwarnings("error::UserWarning")
class TestTutorial:
    def test_listener(self, follow):
        names = follow("listener")
        truth, fitted = names["truth"], names["fitted"]
        errors = np.asarray(fitted.audiogram.at(truth.frequencies) - truth.levels)
        assert np.abs(errors).mean() < 4 and np.all(fitted.sd < names["fits"][5].sd)
        assert 75 < jaxhear.sound_level(names["aided"]) < 90
        assert isinstance(jaxhear.load("model.json"), jaxhear.Compensator)

    def test_free_energy(self, follow):
        names = follow("free_energy")
        true_order, higher = names["posteriors"].values()
        assert true_order.log_evidence > higher.log_evidence
        leaves = map(jax.tree.leaves, (names["truth"], true_order.model, true_order.sd))
        for true, found, sd in zip(*leaves, strict=True):
            assert np.all(np.abs(np.subtract(found, true)) < 3 * np.asarray(sd))

    def test_own_filter(self, follow):
        names = follow("own_filter")
        np.testing.assert_allclose(jax.tree.leaves(names["model"]), [0.25, 4], rtol=0.2)
        variances = np.asarray(names["levels"].variance)
        assert variances[379] > 10 * variances[299]
        assert names["errors"]["Declicker"] < names["errors"]["ARKalman"] / 3

    def test_graph(self, follow, optimised):
        names = follow("graph")
        energies = names["energies"]
        assert energies["Loudness"] < energies["Steady"] - 100
        assert 0.01 / 3 < names["fitted"].drift < 0.03
        assert names["errors"]["smoothed"] < 0.8 * names["errors"]["filtered"]
        assert names["pull"]["Robust"] < names["pull"]["Loudness"] / 2

    def test_many_listeners(self, follow, optimised):
        chosen, random = (np.mean(x[15]) for x in follow("many_listeners")["results"].values())
        assert chosen < 5 and chosen < random

    def test_gradient(self, follow, optimised):
        names = follow("gradient")
        (haspi_before, sones_before), (haspi, sones) = names["before"], names["after"]
        assert np.all(haspi > haspi_before) and np.all(sones < 0.81 * sones_before)


@pytest.mark.parametrize("page", tutorials.TUTORIALS, ids=lambda page: page.stem)
def test_the_notebook_is_that_of_todays_page(page):
    """`make tutorials` renews it."""
    assert hasattr(TestTutorial, f"test_{page.stem}")
    assert page.with_suffix(".ipynb").read_text(encoding="utf-8") == tutorials.notebook(page)
