import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxhear
from jaxhear import Audiogram, Compensator, process, read_audio, write_audio
from jaxhear.cli.options import Rule
from jaxhear.models.hlc import RULES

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


def test_a_rule_applies_to_an_audiogram_or_to_the_one_in_a_model(cli):
    n3 = Audiogram.standard("N3")
    jaxhear.save(Compensator(n3, 8000).adjusted(level=9.0), "model.json")
    expected = process(Compensator(n3, RATE, rule="camfit"), NOISE) / 10
    for source in (("--audiogram", "N3"), ("--model", "model.json")):
        output = f"{source[0][2:]}.wav"
        cli("process", "in.wav", output, *source, "--rule", "camfit", "--no-denoise")
        np.testing.assert_allclose(read_audio(output).samples[:, 0], expected, atol=1e-5)
    assert [rule.value for rule in Rule] == list(RULES)


def test_a_saved_taste_runs_at_another_rate(cli):
    jaxhear.save(
        Compensator(Audiogram([1000], [0]), 8000, rule="nal-r").adjusted(level=-6.0), "model.json"
    )
    tone = 0.1 * np.sin(np.arange(len(NOISE)) * np.pi / 4)
    write_audio("in.wav", tone, RATE)
    result = cli("process", "in.wav", "out.wav", "--model", "model.json", "--no-denoise")
    assert "input 77.0 dB SPL, output 71.0 dB SPL" in result.out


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


def replace_keeping_its_date(name, samples):
    date = Path(name).stat().st_mtime
    write_audio(name, samples, RATE)
    os.utime(name, (date, date))


@pytest.mark.parametrize(
    ("command", "more", "change"),
    [
        ("process --audiogram N3 --no-denoise", "--limit 70", None),
        ("process --audiogram N3 --no-denoise", "--output-level 130", None),
        ("process --audiogram N3 --no-denoise", "--subtype PCM_16", None),
        (
            "process --audiogram ears.csv --no-denoise",
            "",
            lambda: Path("ears.csv").write_text(TWO_EARS.replace("60", "40")),
        ),
        (
            "process --model model.json",
            "",
            lambda: jaxhear.save(jaxhear.Limiter(RATE, 64, level=60.0), "model.json"),
        ),
        ("process --model model.json", "", lambda: replace_keeping_its_date("clips/a.wav", -NOISE)),
        ("denoise --noise in.wav", "", lambda: write_audio("in.wav", NOISE / 9, RATE)),
    ],
    ids=["limit", "level", "subtype", "audiogram", "model", "input", "noise"],
)
def test_a_rerun_skips_only_what_was_made_in_the_same_way(cli, command, more, change):
    Path("clips").mkdir()
    write_audio("clips/a.wav", NOISE, RATE)
    jaxhear.save(jaxhear.Limiter(RATE, 64), "model.json")
    arguments = *command.split(), "clips", "done"
    assert cli(*arguments).status == 0
    first = read_audio("done/a.wav").samples
    assert "Skipped 1" in cli(*arguments).out
    if change:
        change()
    assert cli(*arguments, *more.split()).status == 0
    assert not np.array_equal(read_audio("done/a.wav").samples, first)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("process in.wav out.wav", "--audiogram or --model"),
        ("process in.wav in.wav --audiogram N3", "also an input"),
        ("process in.wav out.wav --audiogram N9", "N1 to N7"),
        ("process in.wav out.wav --audiogram N3 --rule dsl", "nal-rp"),
        ("process in.wav out.wav --audiogram N3 --programme party", "speech-in-noise"),
        ("process in.wav out.wav --audiogram N3 --programme music --no-denoise", "leaves out"),
        ("process in.wav out.wav --audiogram N3 --plot kinds.wav", "figure format"),
        ("process in.wav out.wav --audiogram N3 --plot kinds.png --no-denoise", "has none"),
        ("process . out.wav --audiogram N3 --plot kinds.png", "one file"),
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


def test_a_fixed_programme_is_heard_and_drawn_and_the_scale_is_stated(cli):
    command = "process", "in.wav", "out.wav", "--audiogram", "N3", "--programme", "MUSIC"
    result = cli(*command, "--plot", "kinds.svg")
    plain = process(Compensator(Audiogram.standard("N3"), RATE), NOISE)
    np.testing.assert_allclose(read_audio("out.wav").samples[:, 0], plain / 10, atol=1e-5)
    assert "speech-in-noise" in Path("kinds.svg").read_text()
    assert "20 dB lower" in result.out and "--output-level 100 gives the same scale" in result.out
    assert "scale" not in cli(*command, "--output-level", 100).out
