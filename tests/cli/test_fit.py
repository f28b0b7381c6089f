import json

import numpy as np
import pytest
import soxr

from jaxhear import Audiogram, Compensator, at_level, load, process, read_audio, write_audio

RATE = 16000
KEYS = {"frequencies", "levels", "sd", "free_energy", "rule", "delay", "residual"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("optimised")
def test_fit_recovers_what_process_applied_and_saves_it(cli, data):
    speech = read_audio(data / "speech/vctk_p226_m.wav").samples[: 12 * RATE, 0].reshape(3, -1)
    write_audio(
        "in.wav", np.concatenate([at_level(x, 50.0 + 15 * i) for i, x in enumerate(speech)]), RATE
    )
    truth = {500: 45, 750: 20, 1000: 35, 1500: 60, 2000: 50, 3000: 90, 4000: 75}
    listed = ",".join(f"{f}:{level}" for f, level in truth.items())
    cli("process", "in.wav", "liked.wav", "--audiogram", listed, "--no-denoise")
    fitted = json.loads(cli("fit", "in.wav", "liked.wav", "model.json", "--json").out)
    assert set(fitted) == KEYS
    np.testing.assert_allclose(fitted["levels"][1:8], list(truth.values()), atol=0.5)
    cli("process", "in.wav", "again.wav", "--model", "model.json", "--no-denoise")
    np.testing.assert_allclose(
        read_audio("again.wav").samples, read_audio("liked.wav").samples, atol=5e-3
    )


@pytest.mark.usefixtures("optimised")
def test_two_ears_at_another_rate_each_get_their_delay_and_warning(cli, data):
    speech = read_audio(data / "speech/vctk_p225_f.wav").samples[: 12 * RATE, 0].reshape(3, -1)
    speech = np.concatenate([at_level(x, 50.0 + 15 * i) for i, x in enumerate(speech)])
    write_audio("in.wav", speech, RATE)
    liked = np.asarray(process(Compensator(Audiogram.standard("N2"), RATE), speech)) / 10
    both = np.c_[np.r_[np.zeros(8000), liked[:-12000]], 2 * liked[4000:]]
    write_audio("liked.wav", soxr.resample(both, RATE, 44100), 44100)
    result = cli("fit", "in.wav", "liked.wav", "model.json", "--rule", "restoration")
    assert "Rule restoration, delay 0.5000 s, residual 0." in result.out
    assert "Rule restoration, delay -0.2500 s, residual 0." in result.out
    assert "Left ear" not in result.err
    assert "Right ear: The calibration looks wrong: the preferred version is 6 dB" in result.err
    assert "--output-level 120" in result.err
    cli("fit", "in.wav", "liked.wav", "left.json", "--rule", "restoration", "--ear", "left")
    assert load("left.json").right is None


def test_unrelated_recordings_are_refused(cli, tmp_path):
    for seed, name in enumerate(("in.wav", "other.wav")):
        write_audio(name, np.random.default_rng(seed).normal(0, 0.02, 2 * RATE), RATE)
    result = cli("fit", "in.wav", "other.wav", "model.json")
    assert result.status == 1
    assert "unrelated" in result.err
    assert not (tmp_path / "model.json").exists()


def test_a_file_that_is_not_audio_leaves_the_model(cli, tmp_path):
    write_audio("in.wav", np.zeros(RATE), RATE)
    (tmp_path / "ears.csv").write_text("frequency,left\n500,0\n")
    (tmp_path / "model.json").write_text("old")
    result = cli("fit", "in.wav", "ears.csv", "model.json")
    assert result.status != 0
    assert "not audio" in result.err
    assert (tmp_path / "model.json").read_text() == "old"
