import json

import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, Compensator, Ears, read_audio, read_audiogram, write_audio
from jaxhear.plots.audiograms import audiogram_figure

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 0.1, (20000, 2)).astype(np.float32)  # 80 dB SPL
LOSS = Audiogram([500, 4000], [80, 100])
SOURCES = ["--audiogram left.csv", "--model audiogram.json", "--model aid.json"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("in.wav", NOISE, RATE)
    (tmp_path / "left.csv").write_text("frequency,left\n500,80\n4000,100\n")
    (tmp_path / "unnamed.csv").write_text("frequency,level\n500,80\n4000,100\n")
    jaxhear.save(Ears(LOSS, None), "audiogram.json")
    jaxhear.save(Ears(Compensator(LOSS, RATE), None), "aid.json")


@pytest.fixture
def process(cli):
    def run(options):
        result = cli("process", "in.wav", "out.wav", "--no-denoise", *options.split())
        assert result.status == 0, result.err
        return 10 * read_audio("out.wav").samples, result.err

    return run


def gains(output):
    return 20 * np.log10(output.std(axis=0) / NOISE.std())


@pytest.mark.parametrize("source", [*SOURCES, "--model aid.json --rule restoration"])
def test_it_gets_no_gain_and_a_warning(process, source):
    output, warning = process(source)
    assert gains(output)[0] > 10
    np.testing.assert_allclose(output[:, 1], NOISE[:, 1], atol=1e-6)
    assert warning.count("the right ear has no measured threshold, so it gets no gain") == 1


@pytest.mark.parametrize("source", SOURCES)
def test_asking_for_it_is_refused(cli, source, tmp_path):
    result = cli("process", "in.wav", "out.wav", *source.split(), "--ear", "right")
    assert result.status == 1
    assert "no measured threshold for the right ear" in result.err
    assert not (tmp_path / "out.wav").exists()


def test_it_is_still_limited(process):
    output, _ = process("--audiogram left.csv --limit 80")
    assert np.abs(output).max() == pytest.approx(0.1, rel=1e-3)


def test_an_audiogram_that_names_no_ear_applies_to_both(process):
    output, warning = process("--audiogram unnamed.csv")
    assert gains(output).min() > 10
    assert not warning


def test_one_pair_of_microphones_for_both_ears_draws_a_warning(process):
    output, warning = process("--audiogram left.csv --mics 1,0")
    assert "feeds both ears" in warning
    np.testing.assert_allclose(output[:, 1], NOISE[:, 1], atol=1e-6)
    assert not process("--audiogram left.csv --mics 1,0 --ear left")[1]


@pytest.mark.parametrize("source", ["left.csv", "audiogram.json", "aid.json"])
def test_it_is_shown_as_missing_and_read_back_so(cli, source, tmp_path):
    printed = cli("audiogram", source, "--json").out
    assert json.loads(printed) == {
        "left": {"frequencies": [500, 4000], "levels": [80, 100]},
        "right": None,
    }
    assert cli("audiogram", source).out.splitlines()[-1].split() == ["4000", "100.0", "-"]
    (tmp_path / "printed.json").write_text(printed)
    with pytest.warns(UserWarning, match="right ear has no measured threshold"):
        assert read_audiogram("printed.json").right is None


def test_it_is_not_drawn():
    (axes,) = audiogram_figure({"right": LOSS}).axes
    assert [line.get_label() for line in axes.lines] == ["right"]
    assert axes.get_title() == "The left ear was not measured"
