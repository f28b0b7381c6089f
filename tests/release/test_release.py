"""What was written against a release still works. Never edit its copies here.

Those of the first (commit 2a75fbc) are in this folder, and those of the second (32fbf64) in
second/, which leaves out the examples that had not changed.
"""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.io import wavfile

import jaxhear
from tests.release import sounds
from tests.release.interface import interface

HERE = Path(__file__).parent
TODAY = HERE.parents[1] / "examples"
COPIES = {path.stem: path for path in HERE.rglob("examples/*.py")}


@pytest.mark.parametrize("record", ["interface.txt", "second/interface.txt"])
def test_every_released_name_argument_and_flag_is_there(record):
    today, missing = interface(), {}
    for name, *words in map(str.split, (HERE / record).read_text().splitlines()):
        if lost := {name, *words} - ({name, *today[name]} if name in today else set()):
            missing[name] = lost
    assert missing == {}


def test_a_saved_listener_with_recruitment_sounds_as_it_did():
    """The other saved models are heard in tests/contract."""
    name = "RecruitingRestoration"
    (released,) = (each[name] for each in sounds.RECORDED if name in each)
    np.testing.assert_allclose(sounds.recruited(), released, atol=1e-4 * np.abs(released).max())


def example(name):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return runpy.run_path(str(COPIES[name]))


def test_example_fits_a_hearing_loss():
    np.testing.assert_allclose(example("fit_hearing_loss")["thresholds"], [30, 45, 70], atol=0.5)


def test_example_filter_finds_its_variances():
    fitted = example("own_filter")["fitted"]
    np.testing.assert_allclose([fitted.drift, fitted.noise], [0.25, 4], rtol=0.2)


@pytest.mark.slow
def test_example_network_learns():
    losses = example("train_network")["fitted"].losses
    assert losses.min() < 0.6 * losses[0]


@pytest.mark.slow
def test_example_optax_loop_finds_what_fit_finds():
    names = example("own_optimiser")
    best = jaxhear.fit(names["start"], names["data"]).model
    for found, wanted in zip(*map(jax.tree.leaves, (names["fitted"], best)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0.03)


@pytest.mark.slow
def test_example_sampler_agrees_with_laplace():
    names = example("sample_posterior")
    draws, gaussian = names["draws"].noise_variance, names["gaussian"]
    assert abs(draws.mean() - gaussian.model.noise_variance) < 0.4 * draws.std()
    assert draws.std() == pytest.approx(gaussian.sd.noise_variance, rel=0.25)


@pytest.mark.slow
def test_example_writes_what_each_clarity_scorer_reads(tmp_path, monkeypatch):
    """The released example and today's, in one test because they share a compiled aid."""
    noise = np.random.default_rng(0).normal(0, 0.02, 2048)
    for n, gain in enumerate([1.0, 0.9, 0.8], 1):
        stereo = 32768 * gain * noise[:, None] * [4.0, 0.5]
        wavfile.write(tmp_path / f"S06001_mix_CH{n}.wav", 44100, stereo.astype(np.int16))
    listener = {"name": "L0064", "audiogram_cfs": [250, 1000, 8000]}
    listener |= {"audiogram_levels_l": [70, 80, 90], "audiogram_levels_r": [0, 0, 0]}
    (tmp_path / "listeners.json").write_text(json.dumps({"L0064": listener}))
    monkeypatch.chdir(tmp_path)

    def written(script, folder):
        monkeypatch.setattr("sys.argv", ["", ".", "S06001", "listeners.json", "L0064", folder])
        runpy.run_path(str(script), None, "__main__")
        rate, samples = wavfile.read(f"{folder}/S06001_L0064_HA-output.wav")  # As the scorers do.
        assert (rate, samples.shape) == (44100, (len(noise), 2))
        return samples

    released = written(COPIES["clarity_scene"], "released")
    assert released.dtype == np.int16
    left, right = np.abs(released / 32768).max(axis=0)
    assert left == pytest.approx(10 ** (-0.1 / 20), abs=1e-4)
    assert 0 < right < np.abs(noise).max()
    today = TODAY / "clarity_scene.py"
    np.testing.assert_array_equal(written(today, "submission"), released, strict=True)
    np.testing.assert_allclose(written(today, "exp/amplified_signals"), released / 32768, atol=1e-4)


@pytest.mark.parametrize("name", sorted(COPIES.keys() - {"clarity_scene"}))
def test_the_tests_above_cover_todays_examples_too(name):
    """An example that changes needs a test of its own."""
    assert COPIES[name].read_text() == (TODAY / f"{name}.py").read_text()
