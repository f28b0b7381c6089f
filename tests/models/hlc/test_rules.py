import jax
import numpy as np
import pytest

from jaxhear import Audiogram, Compensator, HearingAid, at_level, process, sound_level
from jaxhear.models import hlc
from jaxhear.models.hlc import rules

RATE = 16000
N3 = Audiogram.standard("N3")
CENTRES = np.array(hlc.BAND_CENTRES)
SPEECH = hlc.speech_levels()


def flat(level):
    return Audiogram(CENTRES, np.full(10, level))


def gain_of_a_tone(system, frequency, level):
    tone = at_level(np.sin(2 * np.pi * frequency / RATE * np.arange(RATE)), level)
    return float(sound_level(process(system, tone)[8000:-500])) - level


def test_nal_r_follows_a_notch_at_3_khz():
    notch = Audiogram(CENTRES, [40, 40, 40, 40, 40, 40, 70, 40, 40, 40])
    expected = [1.4, 10.4, 19.4, 19.4, 17.4, 25.7, 16.4, 16.4]
    gains = np.asarray(rules.nal_r(notch, SPEECH))
    np.testing.assert_allclose(gains[[0, 1, 3, 4, 5, 6, 7, 8]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "added"),
    [(60, [0] * 6), (80, [4] * 6), (95, [11, 10, 7, 6, 5, 5]), (110, [21, 17, 10, 7, 4, 4])],
)
def test_nal_rp_adds_its_published_table(loss, added):
    more = np.asarray(rules.nal_rp(flat(loss), SPEECH) - rules.nal_r(flat(loss), SPEECH))
    np.testing.assert_allclose(more[[0, 1, 3, 4, 5, 8]], added, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "gains"),
    [(15, [0, 0, 0]), (35, [15, 9, 0]), (50, [30, 18, 2.51]), (80, [50, 41, 17.5])],
)
def test_fig6_at_its_three_levels(loss, gains):
    levels = np.outer([20.0, 40, 65, 80, 95, 110], np.ones(10))
    expected = np.interp(levels, [40, 65, 95], gains)
    np.testing.assert_allclose(rules.fig6(flat(loss), levels), expected, atol=0.01)


@pytest.mark.parametrize("name", ["N1", "N3", "N6", "S2"])
def test_the_rules_match_pyclarity(name):
    judges = pytest.importorskip("experiments.judges")
    from clarity.enhancer.gha.gainrule_camfit import gainrule_camfit_linear
    from clarity.enhancer.gha.gha_utils import get_gaintable
    from clarity.enhancer.nalr import NALR

    theirs = judges.for_clarity(Audiogram.standard(name))
    ours = Audiogram(theirs.frequencies, theirs.levels)
    response = 20 * np.log10(np.abs(np.fft.rfft(NALR(1000, RATE).build(theirs)[0], RATE)))
    shared = [0, 1, 3, 5, 7, 8]
    gains = np.asarray(rules.nal_rp(ours, SPEECH))[shared]
    np.testing.assert_allclose(gains, response[CENTRES[shared].astype(int)], atol=0.6)

    table = get_gaintable(theirs, theirs, np.zeros(9), 0, 0, 200)
    speech = [59.0, 58.6, 60.3, 55.6, 51.0, 46.7, 44.2, 42.6, 42.0]  # In pyclarity's bands.
    bands, levels = rules.Bands(table["frequencies"], speech), np.outer(table["levels"], np.ones(9))
    gains = np.asarray(rules.camfit(ours, levels, bands))
    # Above the minima of speech. pyclarity interpolates the normal threshold in Hz, not octaves.
    np.testing.assert_allclose(gains[35:], table["sGt"][:9].T[35:], atol=0.2)
    linear = gainrule_camfit_linear(theirs, theirs, table)[3][:, 0]
    np.testing.assert_allclose(rules.camfit_linear(ours, levels[0], bands), linear, atol=0.01)


def test_the_speech_in_the_bands_adds_up():
    assert 10 * np.log10(np.sum(10 ** (hlc.speech_levels(70.0) / 10))) == pytest.approx(70, abs=0.5)


@pytest.mark.parametrize("rule", rules.PRESCRIPTIONS.values())
def test_a_rule_has_gradients_and_leaves_a_normal_ear_alone(rule):
    total = jax.jit(jax.value_and_grad(lambda h: rule(Audiogram(CENTRES, h), SPEECH).sum()))
    loss, step = np.linspace(33, 97, 10, dtype=np.float32), np.float32(0.05)
    slope = (total(loss + step)[0] - total(loss - step)[0]) / (2 * step)
    assert float(total(loss)[1].sum()) == pytest.approx(float(slope), rel=0.01)
    assert total(0 * loss)[0] == 0
    assert np.isfinite(total(0 * loss + 40)[1]).all()


def test_a_tone_gets_the_prescribed_gain_within_the_limits():
    def gain(level, **settings):
        return gain_of_a_tone(Compensator(flat(50), RATE, rule="fig6", **settings), 2000, level)

    assert gain(40.0) == pytest.approx(30, abs=0.5)
    assert gain(65.0) == pytest.approx(18, abs=0.5)
    assert gain(65.0, strength=0.5) == pytest.approx(9, abs=0.5)
    assert gain(40.0, knee=65.0) == pytest.approx(18, abs=0.5)
    assert gain(40.0, gain_ceiling=20.0) == pytest.approx(20, abs=0.5)
    assert gain(65.0, band_limit=75.0) == pytest.approx(10, abs=1)  # Some leaks to other bands.


def test_a_taste_adds_to_the_rule_under_its_ceiling():
    plain = Compensator(N3, RATE, gain_ceiling=45.0, expansion=0.0)
    base = gain_of_a_tone(plain, 4000, 70.0)
    expected = base + 3 - 2 * 2 - 0.2 * (70 - SPEECH[7])
    assert gain_of_a_tone(plain.adjusted(3.0, -2.0, 0.2), 4000, 70.0) == pytest.approx(
        expected, abs=0.5
    )
    assert gain_of_a_tone(plain.adjusted(30.0), 4000, 30.0) == pytest.approx(45, abs=0.1)


def test_the_aid_takes_a_rule_and_mistakes_are_named():
    assert HearingAid(N3, RATE, rule="nal-rp").compensation.rule == "nal-rp"
    with pytest.raises(ValueError, match="no rule 'dsl': use restoration, nal-r"):
        Compensator(N3, RATE, rule="dsl")
    with pytest.raises(TypeError, match="needs one ear's Audiogram"):
        Compensator(hlc.LinearLoss(2.0, -100.0), RATE, rule="fig6")
    with pytest.raises(TypeError, match="no band gains"):
        Compensator.nal_r(N3, RATE).adjusted(3.0)
