"""Files as recorders, phones and browsers leave them."""

import io
import struct
import warnings

import av
import numpy as np
import pytest
import scipy
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from jaxhear import read_audio, write_audio
from jaxhear.io.audio import AudioFile, decoding, writing

pytestmark = pytest.mark.filterwarnings("error")

RATE = 48000
TIME = np.arange(3 * RATE) / RATE
TONES = np.float32(0.3 * np.sin(2 * np.pi * TIME[:, None] * [[440, 700]]))
NOISE_THEN_TONES = np.r_[np.random.default_rng(0).uniform(-0.5, 0.5, (9000, 2)), TONES]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("audio")


def by_soundfile(samples, kind, subtype=None, rate=RATE, **settings):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=kind, **settings)
    return file.getvalue()


def by_av(samples, muxer, codec, rate=RATE, **options):
    with av.open(file := io.BytesIO(), "w", muxer, container_options=options) as container:
        layout = ["mono", "stereo"][samples.shape[1] - 1]
        track = container.add_stream(codec, rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.float32(samples).reshape(1, -1), "flt", layout)
        frame.sample_rate, frame.pts = rate, 0
        container.mux(track.encode(frame) + track.encode(None))
    return file.getvalue()


def decoded_by_av(data):
    with av.open(io.BytesIO(data)) as container:
        return np.hstack([frame.to_ndarray() for frame in container.decode(audio=0)]).T


def read(folder, data, name="sound"):
    (folder / name).write_bytes(data)
    return read_audio(folder / name).samples


def without_first_frame(mp3):
    """The first frame holds the length. The next starts with the same two bytes."""
    return mp3[mp3.index(mp3[:2], mp3.index(b"LAME") + 36) :]


def with_data_size(wav, size):
    at = wav.index(b"data") + 4
    return wav[:4] + struct.pack("<I", size) + wav[8:at] + struct.pack("<I", size) + wav[at + 4 :]


VARIABLE = by_soundfile(NOISE_THEN_TONES, "MP3", bitrate_mode="VARIABLE", compression_level=0.2)
SHORT = TONES[:24000]
COVER_ART = b"ID3\3\0\0\0\4\0\0" + np.random.default_rng(0).bytes(1 << 16)
RECORDINGS = {
    "m4a": by_av(SHORT, "ipod", "aac"),
    "lossless.m4a": by_av(SHORT, "ipod", "alac"),
    "webm": by_av(SHORT, "webm", "libopus"),
    "live.webm": by_av(SHORT, "webm", "libopus", live="1"),
    "opus": by_av(SHORT, "opus", "libopus"),
}


@given(st.integers(500, 70000))
def test_chunks_of_a_variable_rate_mp3_equal_one_whole_read(folder, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "CHUNK_SAMPLES", size)
        samples = read(folder, VARIABLE)
    with soundfile.SoundFile(folder / "sound") as whole:
        np.testing.assert_allclose(samples, whole.read(dtype="float32"), rtol=0, atol=1e-6)


def test_a_flac_of_unknown_length_is_read_whole(folder):
    flac = bytearray(by_soundfile(TONES, "FLAC", "PCM_24"))
    flac[22:26] = bytes(4)
    np.testing.assert_allclose(read(folder, flac), TONES, atol=1e-6)
    assert AudioFile(folder / "sound").length == len(TONES)


@given(
    rate=st.sampled_from([8000, 11025, 16000, 22050, 32000, 44100, 48000]),
    channels=st.integers(1, 2),
    length=st.integers(10000, 16000),
    mode=st.sampled_from(["VARIABLE", "CONSTANT"]),
    before=st.sampled_from([b"", b"ID3\3\0\0\0\0\1\0" + b"\xff\xfb" * 64]),
    after=st.sampled_from([b"", b"TAG" + bytes(125), b"APETAGEX" + bytes(range(256))]),
)
def test_an_mp3_with_no_length_header_is_read_whole(
    folder, rate, channels, length, mode, before, after
):
    sound = NOISE_THEN_TONES[6000:][:length, :channels]
    mp3 = by_soundfile(sound, "MP3", rate=rate, bitrate_mode=mode, compression_level=0.3)
    mp3 = without_first_frame(mp3) if b"LAME" in mp3[:200] else mp3
    samples = read(folder, before + mp3 + after)
    assert length <= len(samples) == AudioFile(folder / "sound").length
    np.testing.assert_allclose(samples, decoded_by_av(mp3), atol=1e-4)


def test_an_mp3_with_no_length_header_is_truncated_only_if_it_ends_within_a_frame(folder):
    with pytest.warns(UserWarning, match="truncated"):
        read(folder, without_first_frame(VARIABLE)[:-20])


@pytest.mark.parametrize("kind", ["MP3", "OGG"])
def test_files_joined_end_to_end_are_read_whole_or_refused(folder, kind):
    first, second = by_soundfile(SHORT, kind), by_soundfile(SHORT / 3, kind)
    samples = read(folder, first + second)
    assert len(samples) == pytest.approx(2 * len(SHORT), abs=5000 * (kind == "MP3"))
    assert samples[-15000:-5000].std() == pytest.approx(SHORT.std() / 3, rel=0.05)
    with pytest.raises(ValueError, match=r"sample rate .* change"):
        read(folder, first + by_soundfile(SHORT, kind, rate=16000))


def test_the_links_of_an_ogg_file_sound_as_they_do_alone(folder):
    links = [by_soundfile(NOISE_THEN_TONES, "OGG", compression_level=x) for x in (0.1, 0.9)]
    alone = [soundfile.read(io.BytesIO(link), dtype="float32")[0] for link in links]
    np.testing.assert_array_equal(read(folder, b"".join(links)), np.concatenate(alone))
    for whole in (b"".join(links), links[1]):
        with pytest.warns(UserWarning, match="truncated"):
            read(folder, whole[:-200])  # Within the last page.


def test_a_tag_between_mp3_files_is_no_damage_but_a_hole_is(folder):
    mp3 = by_soundfile(SHORT, "MP3")
    joined = read(folder, 2 * (COVER_ART + mp3))
    assert len(joined) == pytest.approx(2 * len(SHORT), abs=5000)
    assert np.abs(joined).max() < 1.2 * SHORT.max()
    holed = bytearray(without_first_frame(VARIABLE))
    holed[20000:21500] = bytes(1500)
    with pytest.warns(UserWarning, match="damaged"):
        read(folder, holed)


def test_aac_behind_an_id3_tag_is_read(folder):
    aac = by_av(SHORT, "adts", "aac")
    np.testing.assert_array_equal(read(folder, COVER_ART + aac), decoded_by_av(aac))


def test_an_opus_file_is_written_as_opus_at_the_rates_that_it_holds(tmp_path):
    write_audio(tmp_path / "a.opus", SHORT, RATE)
    with av.open(tmp_path / "a.opus") as container:
        assert container.streams.audio[0].codec_context.name == "opus"
    samples = read_audio(tmp_path / "a.opus").samples
    assert np.sum(samples * SHORT) == pytest.approx(np.sum(SHORT**2), rel=0.05)
    with pytest.raises(ValueError, match="48 kHz, not 44100 Hz"):
        write_audio(tmp_path / "b.opus", SHORT, 44100)
    with pytest.raises(ValueError, match="choose from OPUS"):
        write_audio(tmp_path / "b.opus", SHORT, RATE, "VORBIS")


@given(
    subtype=st.sampled_from(["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"]),
    kind=st.sampled_from(["WAV", "WAVEX"]),
    frames=st.integers(4, 2000).map(lambda n: 2 * n),
    channels=st.integers(1, 2),
    size=st.sampled_from([0, 0x7FFF_FFFF, 0xFFFF_FFFF]),
)
def test_a_streamed_wav_is_read_whole(folder, subtype, kind, frames, channels, size):
    wav = by_soundfile(NOISE_THEN_TONES[:frames, :channels], kind, subtype)
    expected = soundfile.read(io.BytesIO(wav), dtype="float32", always_2d=True)[0]
    np.testing.assert_array_equal(read(folder, with_data_size(wav, size)), expected)


def test_what_follows_the_samples_of_a_wav_is_never_played(folder):
    comment = b"LIST\x0c\0\0\0INFOICMT\0\0\0\0"
    wav = by_soundfile(SHORT, "WAV", "FLOAT")
    for tag in (comment, COVER_ART, b"TAG" + bytes(125)):
        np.testing.assert_array_equal(read(folder, wav + tag), SHORT)
    with pytest.raises(ValueError, match="no samples"):
        read(folder, by_soundfile(SHORT[:0], "WAV") + comment)
    with pytest.warns(UserWarning, match="bytes that its header does not count"):
        read(folder, with_data_size(wav, 8000))


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_phone_recording_is_read_in_time_and_at_its_level(folder, name):
    samples = read(folder, RECORDINGS[name], f"a.{name}")
    assert len(samples) == pytest.approx(len(SHORT), abs=960 * (name == "live.webm"))
    match = scipy.signal.correlate(samples[:, 1], SHORT[:, 1])[len(SHORT) - 1 :]
    assert match.argmax() == 0
    assert match[0] == pytest.approx(np.sum(SHORT[:, 1] ** 2), rel=0.03)
    np.testing.assert_array_equal(read_audio(f"{folder}/a.{name}:1").samples, samples[:, 1:])


def test_a_tag_that_is_not_utf_8_does_no_harm(folder):
    assert b"Lavf" in RECORDINGS["m4a"]
    assert len(read(folder, RECORDINGS["m4a"].replace(b"Lavf", b"L\xe9vf"))) == len(SHORT)


def test_a_long_recording_comes_in_bounded_chunks(folder):
    (folder / "long").write_bytes(by_av(TONES, "ipod", "alac"))
    chunks = list(AudioFile(folder / "long").chunks())
    assert max(map(len, chunks)) < 70000
    np.testing.assert_allclose(np.concatenate(chunks), TONES, atol=1e-4)


@pytest.mark.parametrize("name", ["m4a", "webm"])
def test_a_truncated_recording_is_reported(folder, name):
    with pytest.raises((ValueError, UserWarning), match="truncated"):
        read(folder, RECORDINGS[name][: len(RECORDINGS[name]) // 3])


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile real.m4a\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.m4a\n#EXT-X-ENDLIST\n",
        "#EXTftyp\n#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.m4a\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_is_not_followed(folder, playlist, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "real.m4a").write_bytes(RECORDINGS["m4a"])
    for name in ("list.m4a", "list.m3u8"):
        with pytest.raises(ValueError, match="not audio"):
            read(folder, playlist.encode(), name)


def test_deep_nesting_and_too_many_tracks_are_refused(folder):
    nested = b"".join(struct.pack(">I4s", 8 * depth, b"moov") for depth in range(10**5, 0, -1))
    with av.open(crowded := io.BytesIO(), "w", "matroska") as container:
        tracks = [container.add_stream("flac", RATE, layout="mono") for _ in range(33)]
        for track in tracks:
            frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), "s16", "mono")
            frame.sample_rate = RATE
            container.mux(track.encode(frame) + track.encode(None))
    for data, cause in ((nested, "not audio"), (crowded.getvalue(), "the limit is 32")):
        with pytest.raises(ValueError, match=cause):
            read(folder, data)


DAMAGEABLE = RECORDINGS | {
    "mp3": without_first_frame(by_soundfile(SHORT, "MP3")),
    "wav": with_data_size(by_soundfile(SHORT[:200], "WAV"), 0),
}


@pytest.mark.parametrize("name", DAMAGEABLE)
@given(
    st.lists(st.tuples(st.integers(-900, 900), st.integers(0, 255)), max_size=4), st.floats(0, 2)
)
def test_a_damaged_file_gives_finite_samples_or_an_error_with_its_name(folder, name, changes, kept):
    data = bytearray(DAMAGEABLE[name])
    for position, byte in changes:
        data[position % len(data)] = byte
    with warnings.catch_warnings(action="ignore"):
        try:
            assert np.isfinite(read(folder, data[: int(kept * len(data))], "hurt")).all()
        except ValueError as error:
            assert "hurt" in str(error)


@pytest.mark.parametrize("subtype", ["FLOAT", "DOUBLE", "PCM_16", "PCM_24"])
def test_a_wav_that_outgrows_its_header_becomes_rf64(tmp_path, monkeypatch, subtype):
    write_audio(tmp_path / "small.wav", TONES, RATE, subtype)
    monkeypatch.setattr(writing, "_MOST_BYTES", {"WAV": 1_200_000, "AIFF": 1_200_000})
    write_audio(tmp_path / "large.wav", TONES, RATE, subtype)
    with pytest.raises(ValueError, match=r"AIFF .* more than 4 GiB"):
        write_audio(tmp_path / "large.aiff", TONES, RATE, subtype)
    formats = {path.name: soundfile.info(path).format for path in tmp_path.iterdir()}
    assert formats == {"small.wav": "WAV", "large.wav": "RF64"}
    np.testing.assert_array_equal(*(read_audio(tmp_path / name).samples for name in formats))


def test_a_rate_that_flac_cannot_hold_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"FLAC cannot hold .* 96001 Hz. Write a WAV"):
        write_audio(tmp_path / "a.flac", SHORT, 96001)
    assert not list(tmp_path.iterdir())
