"""Every method gives finite audio of the right length for the signals that break filters."""

import numpy as np
import pytest

from jaxhear import read_audio, write_audio

RATE = 8000
NOISE = np.random.default_rng(0).normal(0, 0.1, (3000, 2))
SIGNALS = {
    "leading silence": np.r_[np.zeros((3000, 2)), NOISE],
    "zeros": np.zeros((3000, 2)),
    "constant": np.r_[NOISE, np.full((5000, 2), 0.5)],
    "constant throughout": np.full((5000, 2), 0.37),
    "tone": np.sin(np.arange(6000) * np.pi / 4)[:, None] * [1, 1],
    "one silent channel": NOISE * [1, 0],
    "short": NOISE[:3],
}


@pytest.mark.parametrize(
    ("command", "channels"),
    [
        ("process --audiogram N4 --mics 0,1 --feedback-path path.wav", 1),
        *((f"denoise --method {method}", 2) for method in ("logpower", "tvar", "tvar-paper")),
        *((f"denoise --method {method}", 1) for method in ("loco", "wola-loco", "elko")),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_awkward_signals(cli, tmp_path, monkeypatch, command, channels):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    write_audio("path.wav", np.r_[np.zeros(20), 0.03, -0.03, np.zeros(20)], 16000)
    for name, samples in SIGNALS.items():
        write_audio(f"in/{name}.wav", samples, RATE)
    result = cli(*command.split(), "in", "out")
    assert (result.status, result.err) == (0, "")
    for name, samples in SIGNALS.items():
        output, rate = read_audio(f"out/{name}.wav")
        assert (output.shape, rate) == ((len(samples), channels), RATE)
        assert np.abs(output).max() <= 4 * np.abs(samples).max() + 0.6 * samples.any()
