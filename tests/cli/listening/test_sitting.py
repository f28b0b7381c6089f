"""The test's logic, judged by the samples that it hands out and the files that it writes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import welch

import jaxhear
from jaxhear.cli.listening.headphones import read_headphones
from jaxhear.cli.listening.playback import SAMPLE_RATE, Playback, Recording, read_recording
from jaxhear.cli.listening.questions import next_pair
from jaxhear.cli.listening.sitting import OutOfDateError
from jaxhear.models.hlc.bands import SPEECH_THIRDS

pytestmark = pytest.mark.slow

N3 = {250: 35, 500: 35, 1000: 40, 2000: 50, 3000: 55, 4000: 60, 6000: 65, 8000: 65}
MILD = dict.fromkeys(N3, 12.5)
DEAF = dict.fromkeys(N3, 200)
# The HDA 200's reference levels of ISO 389-8, less those of ISO 389-7.
OVER_FREE_FIELD = dict(zip(N3, [6.6, 6.6, 3.1, 5.8, 8.3, 14.9, 12.7, 4.9], strict=True))


def choose(sitting, choice):
    question = sitting.state("tune")["question"]
    sounds = [sitting.sound("tune", question, name) for name in "AB"]
    sitting.answer("tune", question, choice)
    return sounds


def passages(samples):
    """The soft, normal and loud one, each of two seconds after a gap."""
    return samples.reshape(3, -1, 2)[:, -2 * SAMPLE_RATE :].astype(float)


def speech_shaped_noise():
    """Steady, with the spectrum of the average speech for which a setting's gains are stated."""
    hz = np.fft.rfftfreq(2 * SAMPLE_RATE, 1 / SAMPLE_RATE).clip(1)
    thirds = np.interp(3 * np.log2(hz / 62.5), range(25), SPEECH_THIRDS, -100, -100)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(hz)))
    noise = np.fft.irfft(10 ** (thirds / 20) / np.sqrt(hz) * phases)
    return noise / noise.std()


def decibels(power):
    return 10 * np.log10(power)


def test_a_loss_is_found_in_steps_of_at_most_15_db(sit, take, largest_rise, rows):
    sitting = sit(calibration=110.0)
    played = take(sitting, "right", N3)
    assert largest_rise(played) == 15
    assert [(r["ear"], float(r["frequency"]), float(r["level"])) for r in rows("tones")] == played
    assert {row["calibrated"] for row in rows("tones")} == {"1"}
    ear = sitting.state("result")["ears"]["right"]
    np.testing.assert_allclose(ear["levels"], list(N3.values()), atol=5)
    assert max(ear["sd"]) < 5


@pytest.mark.parametrize(("calibration", "ceiling", "most"), [(120.0, 70.0, 70), (65.0, 110.0, 61)])
def test_one_who_hears_nothing_is_led_to_the_ceiling_or_full_scale_and_no_further(
    sit, take, calibration, ceiling, most
):
    played = take(sit(calibration, ceiling, tones=4), "left", DEAF)
    normal = jaxhear.models.hlc.normal_threshold
    assert most - 1.1 < max(level + float(normal(hz)) for _, hz, level in played) <= most
    assert len(played) < 30


def test_beeps_do_not_click():
    sound = Playback(None, 85.0).beeps("left", 250.0, 70.0)[:, 0].astype(float)
    power = np.abs(np.fft.rfft(np.pad(sound, 1000))) ** 2
    above = np.fft.rfftfreq(len(sound) + 2000, 1 / SAMPLE_RATE) > 500
    assert decibels(power[above].sum() / power.sum()) < -65


def test_a_sound_past_the_ceiling_is_refused():
    for level in (83.0, np.nan):
        with pytest.raises(ValueError, match="would pass the ceiling"):
            Playback(None, 85.0).beeps("left", 1000.0, level)


def test_a_resumed_test_goes_on_as_if_unbroken(sit, take, folder):
    unbroken = take(sit(), "left", N3, most=8)
    folder.rename(folder.with_name("first"))
    assert take(sit(), "left", N3, most=5) + take(sit(), "left", N3, most=3) == unbroken
    assert sit().state("start")["resume_at"] == "left"
    shutil.rmtree(folder)
    sitting = sit(tones=3)
    take(sitting, "left", MILD)
    assert sitting.state("start")["resume_at"] == "right"
    assert sitting.skip("right")["step"] == sit(tones=3).state("start")["resume_at"] == "tune"


def test_a_folder_from_the_second_release_resumes(sit, take, rows, folder):
    shutil.copytree(Path(__file__).with_name("released"), folder)
    before = rows("tones"), rows("choices")
    sitting = sit(105.0, tones=6)
    state = sitting.state("start")
    assert (state["resume_at"], state["comparisons"]["done"]) == ("tune", 1)
    assert [state["ears"][ear]["answers"] for ear in ("right", "left")] == [6, 5]
    assert (rows("tones"), rows("choices")) == before
    assert take(sitting, "left", MILD, most=1) == [("left", 6000, 22)]  # It awaited its answer.


def test_undoing_restores_the_answers_and_the_model(sit, take, folder):
    def saved():
        return {path.name: path.read_text() for path in [*folder.glob("*.csv"), sitting.model]}

    sitting = sit()
    take(sitting, "left", MILD, most=4), take(sitting, "right", MILD, most=4)
    for step, slip in [
        ("left", lambda: take(sitting, "left", DEAF, most=1)),
        ("tune", lambda: choose(sitting, "A")),
    ]:
        before = saved()
        slip()
        assert saved() != before
        revision = sitting.state(step)["revision"]
        question = sitting.undo(step, revision)["question"]
        assert saved() == before
        with pytest.raises(OutOfDateError, match="moved on"):
            sitting.undo(step, revision)
    with pytest.raises(OutOfDateError, match="Listen to it first"):
        sitting.answer("tune", question, "B")
    with pytest.raises(ValueError, match="no answer to take back"):
        sitting.undo("tune", sitting.state("tune")["revision"])


def test_a_rise_is_measured_from_tones_whose_answers_were_taken_back(
    sit, take, measure, largest_rise
):
    keen = dict.fromkeys(N3, -20)
    played = take(sit(), "left", keen, most=8)
    for action, times in [("undo", 7), ("redo", 1)]:
        sitting = sit()
        played.append(measure(sitting.sound("left", sitting.state("left")["question"], "tone")))
        for _ in range(times):
            getattr(sitting, action)("left", sitting.state("left")["revision"])
        again = take(sit(), "left", keen if action == "undo" else DEAF, most=6)
        played += again
    assert largest_rise(played) == 15
    assert min(level for _, _, level in again) < 30  # where a first test would have started


def test_redoing_an_ear_clears_it_and_the_tuning_and_leaves_the_other(sit, take, rows, folder):
    sitting = sit(tones=3)
    take(sitting, "left", MILD), take(sitting, "right", MILD), choose(sitting, "A")
    kept = [row for row in rows("tones") if row["ear"] == "right"]
    state = sitting.redo("left", sitting.skip("tune")["revision"])
    assert (rows("tones"), rows("choices"), state["next"]) == (kept, [], "tune")
    assert jaxhear.load(folder / "model.json").left is None
    sitting.redo("right", state["revision"])
    assert not [*folder.glob("*.csv"), *folder.glob("model.json")]
    assert sit().state("start")["resume_at"] == "right"


def test_a_recording_is_kept_or_said_to_be_lost(sit, take, voice, folder):
    sitting = sit()
    sitting.keep(Recording("mine.wav", voice.excerpts, voice.speech[::-1]))
    take(sitting, "left", MILD, most=2)
    before, after = sitting.state("tune"), sit(recording=None).state("tune")
    assert after == before and after["recording"] == "mine.wav"
    (folder / "kept-recording.wav").unlink()
    state = sit(recording=None).state("tune")
    assert (state["lost_recording"], "demo" in state["recording"]) == ("mine.wav", True)


def test_headphones_set_the_tones_and_the_speech_and_are_saved(sit, take, cli, folder, voice):
    def spectrum(samples):
        hz, density = welch(samples[:, 0], SAMPLE_RATE, nperseg=4800)
        return decibels(density[np.isin(hz, list(OVER_FREE_FIELD))])

    hda200 = read_headphones("HDA 200")
    table = read_headphones(",".join(map("{}:{}".format, hda200.frequencies, hda200.levels)))
    sitting = sit(110.0, headphones=table)
    # The ear is normal, but what `take` measures is against a free field.
    played = take(sitting, "left", OVER_FREE_FIELD)
    assert len({hz for _, hz, _ in played}) > 5
    np.testing.assert_allclose(sitting.state("left")["ears"]["left"]["levels"], 0, atol=5)

    fits = {"left": jaxhear.fit_hearing(jaxhear.Audiogram.standard("N1"))}
    plain, equalised = (
        next_pair(fits, voice, Playback(130.0, 110.0, each), 0) for each in (None, hda200)
    )
    lift = spectrum(equalised.sounds["A"]) - spectrum(plain.sounds["A"])
    np.testing.assert_allclose(lift[:-1], list(OVER_FREE_FIELD.values())[:-1], atol=0.5)
    np.testing.assert_array_equal(equalised.gains["left"], plain.gains["left"])

    with pytest.raises(ValueError, match="begun with --calibration 110 and --headphones") as error:
        sit(110.0)
    named = str(error.value).split("--headphones ")[1].split(", ")[0]
    assert read_headphones(named)[1:] == hda200[1:]
    assert sit(110.0, headphones=read_headphones(named)).state("left")["question"] is None
    assert cli("infer", *folder.glob("*.csv"), "--out", folder.parent / "same.json").status == 0
    assert (folder.parent / "same.json").read_text() == (folder / "model.json").read_text()


def test_a_rise_is_measured_from_a_tone_that_was_played_and_never_answered(
    sit, take, measure, largest_rise
):
    played = take(sit(ceiling=100.0), "left", DEAF, most=5)
    for ceiling in (60.0, 100.0):
        sitting = sit(ceiling=ceiling)
        played.append(measure(sitting.sound("left", sitting.state("left")["question"], "tone")))
    assert played[-1] == played[-2]
    assert largest_rise(played + take(sitting, "left", DEAF, most=6)) <= 15


def test_an_answer_counts_once_and_only_after_its_sound(sit, rows):
    sitting, other = sit(), sit()
    question = sitting.state("left")["question"]
    with pytest.raises(OutOfDateError, match="Listen to it first"):
        sitting.answer("left", question, "no")
    for each in (sitting, other):
        each.sound("left", question, "tone")
    sitting.answer("left", question, "no")
    for each in (sitting, other):
        with pytest.raises(OutOfDateError, match="moved on"):
            each.answer("left", question, "no")
        with pytest.raises(OutOfDateError, match="moved on"):
            each.sound("left", question, "tone")
    assert len(rows("tones")) == 1


def test_an_answer_that_cannot_be_saved_can_be_given_again(sit, take, rows, monkeypatch):
    sitting = sit()
    take(sitting, "left", N3, most=2)
    question = sitting.state("left")["question"]
    sitting.sound("left", question, "tone")

    def full(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full)
        sitting.answer("left", question, "yes")
    assert len(rows("tones")) == 2
    sitting.answer("left", question, "yes")
    assert len(rows("tones")) == 3


def test_the_saved_gains_are_those_in_the_sound(sit, take, rows):
    sitting, noise = sit(120.0, 65.0, tones=5), speech_shaped_noise()
    sitting.recording = Recording("noise", noise[None], noise)
    take(sitting, "left", MILD), take(sitting, "right", N3)
    sounds = choose(sitting, "B")
    assert [(row["ear"], row["choice"]) for row in rows("choices")] == [
        ("left", "B"),
        ("right", "B"),
    ]

    def band_levels(sound):
        hz, density = welch(sound[SAMPLE_RATE // 4 : -SAMPLE_RATE // 4], SAMPLE_RATE, nperseg=2048)
        return decibels([density[abs(hz / band - 1) < 0.1].sum() for band in (500, 1000, 2000)])

    for channel, row in enumerate(rows("choices")):
        heard, saved = np.zeros((2, 2, 3, 3))
        for i, j in np.ndindex(2, 3):
            level = (50, 65, 80)[j]
            output = band_levels(passages(sounds[i])[j, :, channel]) + 120
            heard[i, j] = output - band_levels(noise) - level
            saved[i, j] = [row[f"{'ab'[i]}_{level}_{hz}"] for hz in (500, 1000, 2000)]
        assert np.sqrt(np.mean((saved[0] - saved[1]) ** 2)) > 3
        np.testing.assert_allclose(heard, saved, atol=1)
    meter = np.square(np.concatenate(sounds)).reshape(-1, SAMPLE_RATE // 40, 2).mean(axis=1)
    loudest = decibels(np.lib.stride_tricks.sliding_window_view(meter, 5, 0).mean(-1).max()) + 120
    assert 64 < loudest < 65.01


def test_a_pair_that_is_turned_down_does_not_merely_ask_for_more_level(voice):
    tones = [(hz, loss + up, up > 0) for hz, loss in N3.items() for up in (-5, 5)]
    fit = jaxhear.fit_hearing(jaxhear.Tones(*zip(*tones, strict=True)))
    liked = np.asarray(fit.listener.speech_gains)
    for number in (1, 2):
        a, b = next_pair({"left": fit}, voice, Playback(None, 75.0), number).gains["left"]
        to_a, to_b, apart = np.sqrt(np.mean(np.square([a - liked, b - liked, a - b]), axis=(1, 2)))
        assert min(to_a, to_b) > 15
        assert abs(to_a - to_b) < 2
        assert apart > 8


def test_infer_gives_the_same_model_and_a_skipped_ear_no_gain(sit, take, cli, folder):
    sitting = sit(tones=10)
    sitting.sound("right", sitting.state("right")["question"], "tone")
    take(sitting, "left", dict.fromkeys(DEAF, 65))
    a, b = choose(sitting, "A")
    assert max(np.abs(a).max(), np.abs(b).max()) < 0.9
    np.testing.assert_array_equal(a[:, 1], b[:, 1])
    result = cli("infer", *folder.glob("*.csv"), "--out", folder.parent / "inferred.json")
    assert "levels are relative" in result.err
    assert (folder.parent / "inferred.json").read_text() == (folder / "model.json").read_text()
    assert jaxhear.load(folder / "model.json").right is None


def test_an_ear_that_heard_nothing_is_not_tuned_and_gets_no_gain(sit, take, folder):
    sitting = sit(tones=4)
    take(sitting, "left", DEAF)
    state = sitting.state("tune")
    assert state["question"] is None and state["ears"]["left"]["heard_nothing"]
    assert not jaxhear.load(folder / "model.json").left.hearing.levels.any()
    take(sitting, "right", N3)
    assert jaxhear.load(folder / "model.json").left is None
    assert b"left" not in sitting.download("audiogram.csv")


def test_a_folder_that_does_not_fit_is_refused_and_left_alone(sit, take, folder):
    take(sit(calibration=105.0), "left", N3, most=2)
    saved = (folder / "tones.csv").read_text()
    for calibration in (None, 95.0):
        with pytest.raises(ValueError, match="begun with --calibration 105"):
            sit(calibration)
    for text, message in [
        (saved.replace("left", "both"), "answer 1 is not as"),
        (saved.replace(",1000,", ",1.000,"), "answer 1 is not as"),
        (saved.replace(",1000,", ",99000,"), "line 2: `frequency` must be"),
        ("frequency,level,heard\n1000,20,1\n", "was not written by"),
    ]:
        (folder / "tones.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            sit(105.0)
        assert (folder / "tones.csv").read_text() == text
    (folder / "tones.csv").write_text(saved)
    for text in ("", "[]", '{"step": "left"}'):
        (folder / "bookmark.json").write_text(text)
        with pytest.raises(ValueError, match=r"bookmark\.json is not as"):
            sit(105.0)
    (folder / "bookmark.json").unlink()
    (folder / "tones.csv").unlink()
    with pytest.raises(ValueError, match="would be replaced"):
        sit(105.0)


def test_a_recording_loses_its_pauses_and_its_offset(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, (16_000, 2))
    sound = 0.2 + np.concatenate([np.zeros((24_000, 2)), noise, np.zeros((40_000, 2))])
    soundfile.write(tmp_path / "own.wav", sound, 8000)
    (excerpt,) = read_recording(tmp_path / "own.wav", "own").excerpts
    np.testing.assert_allclose(np.sqrt(np.mean(excerpt.reshape(4, -1) ** 2, 1)), 1, atol=0.1)
    for samples, message in [(np.zeros(16_000), "silent"), (noise[:1000], "too short")]:
        soundfile.write(tmp_path / "own.wav", samples, 8000)
        with pytest.raises(ValueError, match=message):
            read_recording(tmp_path / "own.wav", "own")
