import numpy as np
import pytest
import soundfile


def test_a_tone_is_found_at_its_power_and_plotted(cli, tmp_path):
    tone = 0.2 * np.sin(2 * np.pi * 1000 * np.arange(8000) / 8000)
    tone[:2000] = 0
    soundfile.write(tmp_path / "in.wav", np.c_[tone, 0 * tone], 8000)
    result = cli("track", tmp_path / "in.wav", tmp_path / "out.npz", "--plot", tmp_path / "out.png")
    assert result.status == 0 and "averaged" in result.err
    found = np.load(tmp_path / "out.npz")
    assert set(found) == {"mean", "variance", "frequencies", "times", "free_energy"}
    assert all(np.isfinite(array).all() for array in found.values())
    assert found["variance"].shape == (len(found["times"]), len(found["frequencies"]))
    assert found["frequencies"][found["mean"][40].argmax()] == 1000
    assert found["mean"][40].max() == pytest.approx(np.log(0.1**2 * 2 / 3), abs=0.5)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_clip_shorter_than_a_frame_gives_one_frame(cli, tmp_path):
    soundfile.write(tmp_path / "in.wav", np.full(10, 0.5), 192000)
    options = "--online", "--precision", 5, "--plot", tmp_path / "out.png"
    assert cli("track", tmp_path / "in.wav", tmp_path / "out.npz", *options).status == 0
    mean = np.load(tmp_path / "out.npz")["mean"]
    assert len(mean) == 1 and np.isfinite(mean).all()


def test_mistakes_leave_no_output(cli, tmp_path):
    source, output = tmp_path / "in.wav", tmp_path / "out.npz"
    soundfile.write(source, np.zeros(100), 8000)
    assert "also an input" in cli("track", f"{source}:0", source).err
    assert "positive" in cli("track", source, output, "--precision", 0).err
    assert "figure format" in cli("track", source, output, "--plot", tmp_path / "a.txt").err
    assert not output.exists()


def test_paper_preset_gives_the_authors_spectrum(cli, data, tmp_path):
    speech, rate = soundfile.read(data / "logpower/woman.wav", start=15999, stop=95999)
    soundfile.write(tmp_path / "in.wav", speech, rate)
    assert cli("track", tmp_path / "in.wav", tmp_path / "out.npz", "--preset", "paper").status == 0
    stored = data / "logpower/woman_logpower_inferred.csv"
    authors = np.loadtxt(stored, delimiter=",", skiprows=1)[:, 1:]
    gap = np.abs(np.load(tmp_path / "out.npz")["mean"] - authors)
    assert np.median(gap[authors > np.log(1e-8 / 8)]) < 0.05
