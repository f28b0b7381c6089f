"""What was written against the release (commit 2a75fbc) still works. Never edit its copies here."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.release.interface import interface

HERE = Path(__file__).parent


def test_every_released_name_argument_and_flag_is_there():
    today, missing = interface(), {}
    for name, *words in map(str.split, (HERE / "interface.txt").read_text().splitlines()):
        if lost := {name, *words} - ({name, *today[name]} if name in today else set()):
            missing[name] = lost
    assert missing == {}


def example(name):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return runpy.run_path(str(HERE / f"examples/{name}.py"))


def test_example_fits_a_hearing_loss():
    np.testing.assert_allclose(example("fit_hearing_loss")["thresholds"], [30, 45, 70], atol=0.5)


def test_example_filter_finds_its_variances():
    fitted = example("own_filter")["fitted"]
    np.testing.assert_allclose([fitted.drift, fitted.noise], [0.25, 4], rtol=0.2)


def test_example_network_learns():
    losses = example("train_network")["fitted"].losses
    assert losses.min() < 0.6 * losses[0]


@pytest.mark.parametrize("copy", sorted(HERE.glob("examples/*.py")), ids=lambda path: path.stem)
def test_the_tests_above_cover_todays_examples_too(copy):
    """An example that changes needs a test of its own in test_documentation.py."""
    assert copy.read_text() == (HERE.parents[1] / "examples" / copy.name).read_text()
