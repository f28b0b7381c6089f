import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, Compensator, at_level, process
from jaxhear.ear import loudness, sii
from jaxhear.models import hlc
from jaxhear.models.hlc.bands import speech_thirds
from jaxhear.models.hlc.optimised import SPEECH_LEVELS, Prices, optimise_gains

RATE = 16000
HZ = np.fft.rfftfreq(8000, 1 / RATE)
FREQUENCIES = Audiogram.standard("N3").frequencies


def like_speech(level, gains=(0,) * 10):
    """Steady noise with the spectrum of speech, after these gains in the bands."""
    octaves = np.log2(HZ + 1e-3)
    thirds = np.interp(octaves, np.log2(62.5) + np.arange(25) / 3, speech_thirds(level))
    levels = thirds - 10 * np.log10(0.2316 * HZ + 1) - 100 - 200 * (HZ < 140)
    levels += np.interp(octaves, np.log2(hlc.BAND_CENTRES), gains)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(HZ)))
    return np.fft.irfft(10 ** (levels / 20) * phases) * 8000


@pytest.mark.parametrize("name", ["N2", "N4", "N6", "S1", "S3"])
def test_speech_is_more_intelligible_and_no_louder_than_normal(name):
    ear = Audiogram.standard(name)
    table = np.asarray(optimise_gains(ear))
    assert (table >= 0).all() and (np.abs(np.diff(table, axis=0) + 7.5) <= 7.5).all()
    for level, gains in zip(SPEECH_LEVELS, table, strict=True):
        assert loudness(like_speech(level, gains), RATE, ear) < loudness(like_speech(level), RATE)
    before, after = (sii(like_speech(50, x), RATE, ear) for x in (0 * table[0], table[0]))
    assert after > before + 0.03


def test_loudness_alone_holds_the_gain_back_when_gain_is_cheap():
    ear, free = Audiogram.standard("N2"), Prices(gain=1e-5, slope=1e-5, compression=1e-6)
    gains = np.asarray(optimise_gains(ear, free))[0]
    aided, normal = loudness(like_speech(54, gains), RATE, ear), loudness(like_speech(54), RATE)
    assert aided == pytest.approx(float(normal), rel=0.15)


def test_a_normal_ear_gets_no_gain_and_a_dead_one_a_finite_gain():
    normal, dead = (optimise_gains(Audiogram(FREQUENCIES, np.full(10, x))) for x in (-10, 140))
    assert normal.max() < 1e-3 and np.isfinite(dead).all()


@pytest.mark.slow
def test_the_gains_have_a_gradient_under_batch():
    def total(levels):
        return Compensator(
            Audiogram(FREQUENCIES, levels), RATE, rule="optimised"
        ).compensation.table.sum()

    levels = Audiogram.standard("N4").levels[None] + np.float32([[0], [0.25], [-0.25]])
    totals, slopes = jaxhear.batch(jax.value_and_grad(total))(levels)
    assert slopes[0].sum() == pytest.approx(2 * float(totals[1] - totals[2]), rel=0.02)


def test_the_stage_follows_its_table_which_is_saved(tmp_path):
    table = np.array([[30.0], [20], [12], [6]]) + np.arange(10)
    aid = Compensator(Audiogram.standard("N3"), RATE, rule="optimised", table=table)
    jaxhear.save(aid, tmp_path / "aid.json")
    stage = jaxhear.load(tmp_path / "aid.json").compensation
    for level, gains in ((20, table[0]), (61.5, table[:2].mean(axis=0)), (120, table[3])):
        np.testing.assert_allclose(
            stage.gains(jnp.asarray(hlc.speech_levels(level), float)), gains, atol=1e-3
        )
    with pytest.raises(ValueError, match="four levels by ten bands"):
        Compensator(Audiogram.standard("N3"), RATE, rule="camfit", table=table)


@pytest.mark.parametrize("name", ["N1", "N3", "N5", "N7", "S2"])
def test_real_speech_gets_about_the_gains_of_nal_nl2(name, data):
    from experiments.hlc.targets import nal_nl2, on_speech

    ear, targets = nal_nl2()[name]
    default, optimised = (
        on_speech(Compensator(ear, RATE, rule=rule, limit=140.0), "vctk_p226_m")[0] - targets
        for rule in ("restoration", "optimised")
    )
    assert np.sqrt(np.mean(optimised[:, :-1] ** 2)) < 6
    assert default.max() < 12


def test_the_command_takes_the_rule(cli, tmp_path):
    sound, files = at_level(like_speech(65), 65.0), [tmp_path / "in.wav", tmp_path / "out.wav"]
    jaxhear.write_audio(files[0], sound, RATE)
    options = "--audiogram", "N3", "--no-denoise", "--output-level", 100
    assert cli("process", *files, *options, "--rule", "optimised").status == 0
    expected = process(Compensator(Audiogram.standard("N3"), RATE, rule="optimised"), sound)
    np.testing.assert_allclose(jaxhear.read_audio(files[1]).samples[:, 0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_preferred_gains_show_the_thresholds_under_this_rule():
    truth = jaxhear.listener.Listener.with_audiogram(Audiogram.standard("N4"), rule="optimised")
    hz, levels = np.tile(hlc.BAND_CENTRES, 3), [hlc.speech_levels(x) for x in SPEECH_LEVELS[:3]]
    liked = jaxhear.PreferredGains(hz, np.ravel(levels), np.ravel(truth.speech_gains), sd=1.0)
    fitted = jaxhear.fit_hearing(liked, rule="optimised", taste_sd=0)
    np.testing.assert_allclose(fitted.listener.speech_gains, truth.speech_gains, atol=2)
    assert np.abs(fitted.listener.thresholds - truth.thresholds)[1:].mean() < 3
