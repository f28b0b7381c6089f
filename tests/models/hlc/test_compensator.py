import jax
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, Compensator, at_level, process, sound_level
from jaxhear.models import hlc
from jaxhear.models.hlc.audiogram import normal_threshold
from jaxhear.models.hlc.bands import BAND_CENTRES

RATE = 16000
N3 = Audiogram.standard("N3")
NOISE = np.random.default_rng(0).normal(size=RATE)


def tone(frequency, level):
    return at_level(np.sin(2 * np.pi * frequency / RATE * np.arange(RATE)), level)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_normal_hearing_returns_the_input_within_8_ms(rate):
    compensator = Compensator(Audiogram([500, 4000], [0, -10]), rate)
    np.testing.assert_allclose(process(compensator, 0.3 * NOISE), 0.3 * NOISE, atol=5e-6)
    assert (compensator.latency + compensator.block_size) / rate <= 0.008


def test_the_free_energy_is_the_gain_filters_and_a_plain_fit_leaves_it():
    model, sound = Compensator(N3, RATE, **hlc.UNCOUPLED), 0.01 * NOISE
    outputs = jaxhear.run(model, model.blocks(sound))[1]
    levels = np.asarray(outputs.compensation.band_level) - normal_threshold(BAND_CENTRES)[None]
    alone = jaxhear.run(model.compensation.gain_filter, levels)[1]
    np.testing.assert_allclose(outputs.free_energy, alone.free_energy, atol=1e-2)
    with pytest.warns(UserWarning, match="none of its parameters.*fit_hearing"):
        assert jaxhear.fit(model, sound).model is model


@pytest.mark.parametrize(("frequency", "level", "strength"), [(1000, 50, 1.0), (4000, 70, 0.5)])
def test_a_tone_is_heard_at_its_normal_loudness(frequency, level, strength):
    compensator = Compensator(N3, RATE, strength=strength, **hlc.UNCOUPLED)
    output = process(compensator, tone(frequency, float(level)))
    threshold, normal = {1000: (40, 2.4), 4000: (60, -5.4)}[frequency]
    restoring = threshold * (1 - (level - normal) / 105)
    assert float(sound_level(output[8000:-500])) == pytest.approx(
        level + strength * restoring, abs=1
    )


def test_the_default_gains_are_shares_of_restoration_at_the_coupled_levels():
    stage = Compensator(N3, RATE, gain_ceiling=100.0).compensation
    centres = np.array(hlc.BAND_CENTRES)
    spectrum = 1e-3 * np.exp(-stage.bank.frequencies / 1000)
    outputs = jaxhear.run(stage, np.tile(np.float32(spectrum), (250, 1)))[1]
    levels, gains = np.asarray(outputs.band_level[-1]), np.asarray(outputs.band_gain[-1])
    heard = 10 * np.log10(np.asarray(stage.coupling) @ 10 ** (levels / 10))
    thresholds = N3.at(centres) - stage.restraint * np.maximum(N3.at(centres) - 125 / 3, 0)
    restoring = thresholds * (1 - (heard - hlc.normal_threshold(centres)) / 105)
    np.testing.assert_allclose(gains, stage.shares * restoring, atol=0.2)
    np.testing.assert_allclose(stage.gains(outputs.band_level[-1]), gains, atol=0.01)
    per_bin = 20 * np.log10(np.asarray(outputs.gain[-1]))
    np.testing.assert_allclose(per_bin[[0, 1, 4, 8]], [0, 0, gains[0], gains[0]], atol=0.01)


def test_a_louder_audible_sound_never_comes_out_softer():
    levels = np.float32(np.arange(13, 125)[:, None] + np.zeros(10))
    for loss in (30, 70, 120):
        stage = Compensator(Audiogram([1000], [loss]), RATE).compensation
        assert (np.diff(levels + jax.vmap(stage.gains)(levels), axis=0) > 0).all()


def test_a_door_slam_after_silence_stays_under_the_limit():
    slam = np.r_[np.zeros(8000), 3 * NOISE[:8000] * np.exp(-np.arange(8000) / 800)]
    peak = np.abs(process(Compensator(Audiogram.standard("N6"), RATE, limit=105.0), slam)).max()
    assert 104 < 100 + 20 * np.log10(peak) <= 105 + 1e-5


def test_the_limiter_turns_a_tone_down_without_distorting_it():
    output = np.asarray(process(jaxhear.Limiter(RATE, 64, 100.0), tone(1000, 120.0)))[8000:]
    spectrum = np.abs(np.fft.rfft(output)) ** 2
    assert spectrum[500] > 0.9999 * spectrum.sum()
    assert np.abs(output).max() == pytest.approx(1, abs=1e-3)


def test_the_gain_stays_under_its_ceiling():
    aid = Compensator(Audiogram.standard("N7"), RATE, gain_ceiling=30.0, expansion=0.0)
    output = process(aid, tone(1000, 20.0))
    assert float(sound_level(output[8000:-500])) == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize("name", ["N1", "N3", "N7", "S2"])
def test_the_gain_stops_rising_below_soft_speech(name):
    def gain(noise, level, **settings):
        aid = Compensator(Audiogram.standard(name), RATE, **settings)
        return sound_level(process(aid, at_level(noise, level))[4000:]) - level

    for noise in (NOISE, np.convolve(NOISE, 0.95 ** np.arange(99), "same")):
        assert gain(noise, 30.0) < gain(noise, 45.0) - 0.1
        held = [gain(noise, level, expansion=0.0) for level in (20.0, 40.0)]
        np.testing.assert_allclose(*held, atol=0.1)


def test_a_fit_keeps_the_time_constants_and_shares_in_range_but_any_can_be_saved(tmp_path):
    wild = Compensator(N3, RATE, attack=1e-4, release=1e-3, shares=1.8)
    jaxhear.save(wild, tmp_path / "aid.json")
    stage = jaxhear.load(tmp_path / "aid.json").compensation
    np.testing.assert_allclose([stage.attack, stage.release, stage.shares], [1e-4, 1e-3, 1.8])

    def chosen(stage):
        return stage.attack, stage.release, stage.shares

    def pull(sign):
        def loss(stage, _):
            return sign * sum(jax.numpy.log(x) for x in chosen(stage))

        return chosen(jaxhear.fit(stage, NOISE, loss=loss, trainable=chosen, steps=30).model)

    np.testing.assert_allclose(pull(1), [0.002, 0.03, 0.2], rtol=0.05)
    np.testing.assert_allclose(pull(-1), [0.2, 3, 1.15], rtol=0.05)


@pytest.mark.parametrize("name", ["N3", "N6", "S2"])
def test_nal_r_matches_pyclarity(name):
    judges = pytest.importorskip("experiments.judges")
    from clarity.enhancer.nalr import NALR

    audiogram = Audiogram.standard(name)
    taps, _ = NALR(512, RATE).build(judges.for_clarity(audiogram))
    for frequency in (750, 1500, 3000, 5000):
        gain = sound_level(process(Compensator.nal_r(audiogram, RATE), tone(frequency, 50.0))) - 50
        expected = 20 * np.log10(np.abs(np.fft.rfft(taps, RATE)[frequency]))
        assert float(gain) == pytest.approx(expected, abs=0.3)


def test_audiograms_match_the_published_tables(data):
    header, *rows = (
        line.split(",") for line in (data / "audiograms/bisgaard2010.csv").read_text().split()
    )
    for name, *levels in rows:
        np.testing.assert_array_equal(Audiogram.standard(name).frequencies, np.float32(header[1:]))
        np.testing.assert_array_equal(Audiogram.standard(name).levels, np.float32(levels))
    iso = np.loadtxt(data / "audiograms/iso389_7_free_field.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        Audiogram(iso[:, 0], np.full(len(iso), 10)).to_spl(), iso[:, 1] + 10, atol=1e-4
    )


def test_bad_settings_and_arrays_are_named():
    with pytest.raises(ValueError, match="strength must be between 0 and 1"):
        Compensator(N3, RATE, strength=1.5)
    with pytest.raises(ValueError, match="a row and a column for each"):
        Compensator(N3, RATE, coupling=np.ones(10))
    with pytest.raises(ValueError, match="must hear itself"):
        Compensator(N3, RATE, coupling=1 - np.eye(10))
    with pytest.raises(ValueError, match="ascend"):
        Audiogram([1000, 500], [10, 20])
    with pytest.raises(ValueError, match="transpose a channels-first"):
        process(Compensator(N3, RATE), np.zeros((2, 640000)))
    with pytest.raises(ValueError, match=r"processor\.blocks"):
        jaxhear.run(Compensator(N3, RATE), NOISE)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_fit_is_wide_where_the_recording_says_nothing():
    spectrum = np.fft.rfft(NOISE) * (np.fft.rfftfreq(RATE, 1 / RATE) < 1800)
    recording = at_level(np.fft.irfft(spectrum) * np.hanning(RATE), 65.0)
    fitted = jaxhear.fit_audiogram(recording, process(Compensator(N3, RATE), recording), RATE)
    np.testing.assert_allclose(fitted.audiogram.levels[:5], N3.at(hlc.BAND_CENTRES[:5]), atol=0.5)
    assert (fitted.sd[:5] < 1.5).all()
    assert (fitted.sd[7:] > 10).all()
