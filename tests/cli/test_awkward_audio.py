"""Every command gives finite output of the right length for the signals that break filters."""

import json

import numpy as np
import pytest

from jaxhear import read_audio, write_audio
from tests.io.test_audio_formats import RECORDINGS

pytestmark = pytest.mark.slow


def awkward(rate):
    """All but the last are equally long, so that they compile once."""
    noise = np.random.default_rng(0).normal(0, 0.1, (rate // 4, 2))
    return {
        "leading silence": np.r_[0 * noise, noise],
        "zeros": np.r_[0 * noise, 0 * noise],
        "constant": np.r_[noise, 0 * noise + 0.5],
        "constant throughout": np.full((2 * len(noise), 2), 0.37),
        "tone": np.sin(np.arange(2 * len(noise)) * 2 * np.pi * 1000 / rate)[:, None] * [1, 1],
        "one silent channel": np.r_[noise, noise] * [1, 0],
        "short": noise[:3],
    }


@pytest.fixture
def signals(rate, tmp_path, monkeypatch, optimised):
    """The samples of each file in the folder `in`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    write_audio("path.wav", np.r_[np.zeros(20), 0.03, -0.03, np.zeros(20)], 16000)
    for name, samples in awkward(rate).items():
        write_audio(f"in/{name}.wav", samples, rate)
    return awkward(rate)


@pytest.mark.parametrize(
    ("command", "rate", "channels"),
    [
        ("process --audiogram N4 --mics 0,1 --feedback-path path.wav", 44100, 1),
        ("denoise --method logpower", 192000, 2),
        ("denoise --method tvar", 22050, 2),
        ("denoise --method tvar-paper --noise-variance 0.01", 8000, 2),
        ("denoise --method loco", 48000, 1),
        ("denoise --method wola-loco", 11025, 1),
        ("denoise --method elko", 96000, 1),
    ],
)
def test_audio_out(cli, signals, command, rate, channels):
    result = cli(*command.split(), "in", "out")
    warned = [line.split(": ")[1] for line in result.err.splitlines()]
    faulty = ["in/one silent channel.wav", "in/tone.wav"] if "--mics" in command else []
    assert (result.status, warned) == (0, faulty)
    for name, samples in signals.items():
        output, output_rate = read_audio(f"out/{name}.wav")
        assert (output.shape, output_rate) == ((len(samples), channels), rate)
        assert np.abs(output).max() <= 4 * np.abs(samples).max() + 0.6 * samples.any()


@pytest.mark.parametrize(
    ("command", "rate"), [("track", 44100), ("feedback --path path.wav --over-limit 5", 32000)]
)
def test_arrays_out(cli, signals, command, rate):
    for name, samples in signals.items():
        assert cli(*command.split(), f"in/{name}.wav", "out.npz").status == 0
        with np.load("out.npz") as arrays:
            assert all(np.isfinite(array).all() for array in arrays.values()), name
            assert arrays["times"][-1] == pytest.approx(len(samples) / rate, abs=0.06)
            assert len(arrays.get("signal", samples)) == len(samples)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("rate", [8000])
def test_audiogram_out(cli, signals):
    for name in signals:
        result = cli("fit", f"in/{name}.wav:1", f"in/{name}.wav:1", "model.json", "--json")
        assert result.status == 0, result.err
        assert np.isfinite([json.loads(result.out)[key] for key in ("levels", "sd")]).all()


def test_every_file_in_a_folder_is_processed_or_reported(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    files = {f"{name}.{name}": RECORDINGS[name] for name in ("m4a", "webm", "opus")}
    files |= {"unnamed": RECORDINGS["m4a"], "bad.m4a": b"?", "notes.txt": b"?", ".a.wav": b"?"}
    for name, data in files.items():
        (tmp_path / "in" / name).write_bytes(data)
    result = cli("denoise", "in", "out", "--method", "elko")
    lengths = {path.stem: len(read_audio(path).samples) for path in tmp_path.glob("out/*")}
    assert lengths == dict.fromkeys(["m4a", "webm", "opus", "unnamed"], 24000)
    assert result.status == 1
    assert "bad.m4a is not audio" in result.err
    assert "not audio files: .a.wav, notes.txt." in result.err
