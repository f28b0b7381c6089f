import contextlib
import resource
import warnings

import numpy as np
import pytest
import soundfile

from jaxhear import Audiogram, read_audio, save, write_audio
from jaxhear.io.audio import audio_writer, read_response
from jaxhear.io.files import array_writer, atomic

TONE = 0.5 * np.sin(np.arange(32000) * 0.1)


@pytest.mark.parametrize(
    ("name", "subtype", "tolerance"),
    [
        ("a.wav", "PCM_U8", 0.01),
        ("é.WAV", "PCM_16", 1e-4),
        ("a.wav", "PCM_32", 1e-6),
        ("a.wav", None, 1e-6),
        ("a.Flac", None, 1e-6),
        ("a.ogg", None, 0.1),
        ("a.mp3", None, 0.1),
    ],
)
@pytest.mark.filterwarnings("error")
def test_round_trip(tmp_path, name, subtype, tolerance):
    write_audio(tmp_path / name, np.c_[0 * TONE, TONE], 16000, subtype)
    samples, rate = read_audio(f"{tmp_path / name}:1")
    assert rate == 16000
    np.testing.assert_allclose(samples[:, 0], TONE, atol=tolerance)


@pytest.mark.parametrize("suffix", ["wav", "aiff", "flac", "ogg", "mp3"])
def test_a_truncated_file_is_reported(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    write_audio(path, np.random.default_rng(0).uniform(-0.3, 0.3, 64000), 16000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with (
        pytest.raises((ValueError, UserWarning), match=f"cut.{suffix}.*truncated"),
        warnings.catch_warnings(action="error"),
    ):
        read_audio(path)


def test_bad_files_are_refused_by_name(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.wav").write_text("not a sound")
    soundfile.write(tmp_path / "none.wav", np.zeros(0), 16000)
    soundfile.write(tmp_path / "nan.wav", [0, 0, np.nan], 16000, "FLOAT")
    soundfile.write(tmp_path / "slow.wav", TONE, 100)
    causes = {
        "empty": "empty",
        "text": "not audio",
        "none": "no samples",
        "nan": "sample 2",
        "slow": "100 Hz",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}.wav.*{cause}"):
            read_audio(tmp_path / f"{name}.wav")
    with pytest.raises(ValueError, match="no channel 1"):
        read_audio(f"{tmp_path}/nan.wav:1")


def test_clipping_or_an_interruption_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.flac"
    path.write_text("old")
    with pytest.raises(ValueError, match="would clip"):
        write_audio(path, 3 * TONE, 16000)
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@contextlib.contextmanager
def room_for(size):
    """No file can grow beyond `size` bytes, as on a disk that is then full."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def write_arrays(path):
    with array_writer(path) as append:
        append(tone=TONE)


WRITERS = {
    f"a.{suffix}": lambda path: write_audio(path, TONE, 16000)
    for suffix in ("flac", "ogg", "mp3", "wav")
} | {
    "adpcm.wav": lambda path: write_audio(path, TONE, 16000, "IMA_ADPCM"),
    "a.npz": write_arrays,
    "a.json": lambda path: save(Audiogram.standard("N3"), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(tmp_path, name):
    WRITERS[name](tmp_path / name)
    good = (tmp_path / name).read_bytes()
    for size in (5, len(good) // 2, len(good) - 100, len(good) - 1):
        with pytest.raises(OSError, match=r"disk full|too large"), room_for(size):
            WRITERS[name](tmp_path / name)
        assert [file.read_bytes() for file in tmp_path.iterdir()] == [good]


@pytest.mark.parametrize("suffix", ["flac", "ogg", "mp3"])
def test_a_disk_that_was_full_for_a_while_leaves_no_file(tmp_path, suffix):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, 64000)
    with pytest.raises(OSError), audio_writer(tmp_path / f"a.{suffix}", 16000, 1) as write:
        write(noise)
        with room_for(5):
            write(noise)
        write(noise)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rate", [8000, 44100])
def test_a_resampled_response_keeps_its_gain(tmp_path, rate):
    taps = np.r_[np.zeros(40), 0.9 ** np.arange(60) * np.sin(np.arange(60))] / 10
    write_audio(tmp_path / "path.wav", taps, 16000)
    resampled = read_response(tmp_path / "path.wav", rate)[:, 0]
    gains = [np.abs(np.fft.rfft(h, n))[500:3000] for h, n in ((taps, 16000), (resampled, rate))]
    np.testing.assert_allclose(*gains, rtol=0.05)
