import json
import os

import numpy as np
import pytest
import soundfile

import jaxhear
from jaxhear import Audiogram, Compensator, at_level, process, read_audio, write_audio

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 0.02, 20000).astype(np.float32)
TWO_EARS = "frequency,left,right\n500,0,30\n4000,0,60\n"


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("in.wav", NOISE, RATE)
    (tmp_path / "ears.csv").write_text(TWO_EARS)


def test_two_ears_give_stereo_at_the_stated_levels(cli):
    result = cli("process", "in.wav", "out.wav", "--audiogram", "ears.csv", "--no-denoise")
    output, rate = read_audio("out.wav")
    assert (rate, soundfile.info("out.wav").subtype) == (RATE, "FLOAT")
    np.testing.assert_allclose(output[:, 0], NOISE / 10, atol=1e-6)
    right = process(Compensator(Audiogram([500, 4000], [30, 60]), RATE), NOISE)
    np.testing.assert_allclose(output[:, 1], right / 10, atol=1e-5)
    level = 120 + 20 * np.log10(np.sqrt(np.mean(output**2)))
    assert f"input 66.0 dB SPL, output {level:.1f} dB SPL" in result.out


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


def test_a_saved_processor_runs_at_another_rate(cli):
    tone = 0.1 * np.sin(np.arange(30011) * 0.1) * np.hanning(30011)
    write_audio("in.wav", tone, 44100)
    jaxhear.save(jaxhear.Limiter(RATE, 64), "model.json")
    assert (
        cli("process", "in.wav", "out.wav", "--model", "model.json", "--output-level", 100).status
        == 0
    )
    np.testing.assert_allclose(read_audio("out.wav").samples[:, 0], tone, atol=1e-4)


def test_a_folder_goes_on_past_a_bad_file_and_resumes(cli, tmp_path):
    (tmp_path / "clips/inner").mkdir(parents=True)
    for name, length in (("a.wav", 5000), ("a.flac", 3), ("inner/É.WAV", 18000)):
        write_audio(f"clips/{name}", NOISE[:length], RATE)
    (tmp_path / "clips/bad.wav").write_text("no sound")
    command = "process", "clips", "clips/done", "--audiogram", "N3", "--no-denoise"
    first = cli(*command)
    assert first.status == 1
    assert "bad.wav is not audio" in first.err
    lengths = {
        path.name: soundfile.info(path).frames for path in tmp_path.glob("clips/done/**/*.*")
    }
    assert lengths == {"a.wav": 5000, "a.flac.wav": 3, "É.WAV": 18000}
    (tmp_path / "clips/bad.wav").unlink()
    os.utime("clips/done/a.wav", (0, 0))
    second = cli(*command)
    assert (second.status, second.out.count("dB SPL, output")) == (0, 1)
    assert "Skipped 2" in second.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("process in.wav out.wav", "--audiogram or --model"),
        ("process in.wav in.wav --audiogram N3", "also an input"),
        ("process in.wav out.wav --audiogram N9", "N1 to N7"),
        ("process gone.wav out.wav --audiogram N3", "gone.wav does not exist"),
        ("process in.wav out.txt --audiogram N3", "audio format"),
        ("process in.wav out.wav --audiogram N3 --mics 0,1", "1 channel"),
        ("process in.wav out.wav --audiogram N3 --limit 300", "between 0 and 140"),
        ("process in.wav out.wav --audiogram N3 --input-level nan", "0 to 200"),
        ("process in.wav out.wav --model ears.csv", "not a saved model"),
        (
            "process in.wav out.wav --audiogram N3 --no-denoise --output-level 60 --subtype PCM_16",
            "clip",
        ),
        ("denoise in.wav out.wav --method loco", "logpower or tvar"),
        ("denoise in.wav out.wav --noise-variance 1", "--method tvar"),
        ("fit in.wav ears.csv out.wav", "not audio"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_the_output(cli, tmp_path, arguments, cause):
    (tmp_path / "out.wav").write_text("old")
    result = cli(*arguments.split())
    assert result.status != 0
    assert cause in result.err
    assert (tmp_path / "out.wav").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


def test_audiogram_prints_and_draws_both_ears(cli, tmp_path):
    result = json.loads(cli("audiogram", "ears.csv", "--json", "--plot", "a.png").out)
    assert result["right"] == {"frequencies": [500, 4000], "levels": [30, 60]}
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert cli("audiogram", "ears.csv").out.splitlines()[-1].split() == ["4000", "0.0", "60.0"]
