import numpy as np
import pytest
import soundfile

from jaxhear.models.feedback import ALGORITHMS
from jaxhear.scenes.paths import synthetic_path

PATHS = np.stack([synthetic_path(16000), -synthetic_path(16000), np.zeros(104)], axis=1)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = np.random.default_rng(0).normal(scale=0.1, size=96000)
    soundfile.write("source.wav", source, 16000, "FLOAT")
    soundfile.write("paths.wav", PATHS, 16000, "FLOAT")
    return source


def test_the_estimates_follow_a_change_of_path(cli, files, tmp_path):
    options = "--path paths.wav:0 --change-to paths.wav:1 --over-limit 5 --ramp 1 --plot out.png"
    result = cli("feedback", "source.wav", "out.npz", *options.split())
    assert result.status == 0
    assert "Added stable gain" in result.out
    assert (tmp_path / "out.png").stat().st_size > 10_000
    with np.load("out.npz") as out:
        times, estimates, signal = out["times"], out["estimates"], out["signal"]
    assert np.diff(times).max() <= 0.1
    for time, path in zip((2.9, 6.0), PATHS.T, strict=False):
        error = estimates[times <= time][-1, :104] - path
        assert np.linalg.norm(error) < 0.15 * np.linalg.norm(path)
    assert np.std((signal - files)[-8000:]) < 0.2 * files.std()


def test_help_names_every_algorithm(cli):
    text = "".join(cli("feedback", "--help").out.split())
    assert ",".join(ALGORITHMS) in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("out.npz --path paths.wav", "choose one with paths.wav:N"),
        ("out.npz --path paths.wav:2", "all zeros"),
        ("out.npz --path paths.wav:0 --algorithm rls", "choose from"),
        ("out.npz --path paths.wav:0 --delay 0.001", "forward delay"),
        ("out.npz --path paths.wav:0 --over-limit nan", "--over-limit"),
        ("paths.wav --path paths.wav:0", "also an input"),
    ],
)
def test_mistakes_give_one_message(cli, files, tmp_path, options, message):
    result = cli("feedback", "source.wav", *options.split())
    assert result.status == 1
    assert message in result.err
    assert not (tmp_path / "out.npz").exists()
