import json

import numpy as np
import pytest

from jaxhear import at_level, read_audio, write_audio

RATE = 16000


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("optimised")
def test_fit_recovers_what_process_applied_and_saves_it(cli, data):
    speech = read_audio(data / "speech/vctk_p226_m.wav").samples[: 15 * RATE, 0].reshape(3, -1)
    write_audio(
        "in.wav", np.concatenate([at_level(x, 50.0 + 15 * i) for i, x in enumerate(speech)]), RATE
    )
    truth = {500: 45, 750: 20, 1000: 35, 1500: 60, 2000: 50, 3000: 90, 4000: 75}
    listed = ",".join(f"{f}:{level}" for f, level in truth.items())
    cli("process", "in.wav", "liked.wav", "--audiogram", listed, "--no-denoise")
    fitted = json.loads(cli("fit", "in.wav", "liked.wav", "model.json", "--json").out)
    assert set(fitted) == {"frequencies", "levels", "sd", "free_energy"}
    np.testing.assert_allclose(fitted["levels"][1:8], list(truth.values()), atol=0.5)
    cli("process", "in.wav", "again.wav", "--model", "model.json", "--no-denoise")
    np.testing.assert_allclose(
        read_audio("again.wav").samples, read_audio("liked.wav").samples, atol=5e-3
    )


def test_a_file_that_is_not_audio_leaves_the_model(cli, tmp_path):
    write_audio("in.wav", np.zeros(RATE), RATE)
    (tmp_path / "ears.csv").write_text("frequency,left\n500,0\n")
    (tmp_path / "model.json").write_text("old")
    result = cli("fit", "in.wav", "ears.csv", "model.json")
    assert result.status != 0
    assert "not audio" in result.err
    assert (tmp_path / "model.json").read_text() == "old"
