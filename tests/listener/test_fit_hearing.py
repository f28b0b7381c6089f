import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import entr, logsumexp, ndtr
from scipy.stats import multivariate_normal

import jaxhear
from experiments.listener import answers as simulated
from experiments.listener.ears import FREQUENCIES, is_impaired, nhanes_ears
from jaxhear import Audiogram, Choices, LoudnessRatings, PreferredGains, Thresholds, Tones
from jaxhear import fit_hearing as fit
from jaxhear.listener import Listener, Observations
from jaxhear.models.hlc import BAND_CENTRES, normal_threshold
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES, population

pytestmark = pytest.mark.usefixtures("optimised")

N3 = Audiogram.standard("N3")
HZ = np.array([500, 500, 1000, 1000, 1000, 4000, 4000, 4000])
LEVELS = np.array([10.0, 30, 20, 40, 30, 30, 60, 45])
HEARD = np.array([0, 1, 0, 1, 1, 0, 1, 0])


@pytest.fixture(scope="module")
def sampled():
    """The posterior of the tones above, as draws from the prior with their weights."""
    rng, (weights, means, covariances) = np.random.default_rng(0), population()
    counts = rng.multinomial(200_000, weights)
    ears = np.concatenate(list(map(rng.multivariate_normal, means, covariances, counts)))
    chances = 0.02 + 0.96 * ndtr((LEVELS - at(ears, HZ)) / 4)
    likelihood = np.where(HEARD, chances, 1 - chances).prod(axis=1)
    return ears, likelihood / likelihood.sum(), likelihood.mean()


def at(ears, frequencies):
    return ears[..., [AUDIOMETRIC_FREQUENCIES.index(hz) for hz in frequencies]]


def test_tones_give_the_posterior_that_sampling_gives(sampled):
    (ears, weights, evidence), fitted = sampled, fit(Tones(HZ, LEVELS, HEARD))
    mean = weights @ ears
    sd = np.sqrt(weights @ (ears - mean) ** 2)
    np.testing.assert_allclose(fitted.audiogram.levels, mean, atol=1.5)
    np.testing.assert_allclose(fitted.sd_at(AUDIOMETRIC_FREQUENCIES), sd, rtol=0.25)
    assert 0 < fitted.free_energy + np.log(evidence) < 0.3
    heard = weights @ (0.02 + 0.96 * ndtr((np.array([25, 50]) - at(ears, [750, 3000])) / 4))
    np.testing.assert_allclose(fitted.probability_heard([750, 3000], [25, 50]), heard, atol=0.05)


def test_the_next_tone_is_about_the_most_informative(sampled):
    (ears, weights, _), offered = sampled, (500, 2000, 6000)
    likely = weights > 1e-7

    def information(hz, level):
        chances = 0.02 + 0.96 * ndtr((level - at(ears[likely], [hz])[:, 0]) / 4)
        overall = weights[likely] @ chances
        each = entr(chances) + entr(1 - chances)
        return entr(overall) + entr(1 - overall) - weights[likely] @ each

    fitted = fit(Tones(HZ, LEVELS, HEARD))
    best = max(information(hz, level) for hz in offered for level in range(0, 90, 3))
    assert information(*fitted.next_tone(frequencies=offered)) > 0.95 * best
    assert fitted.next_tone(offered, highest=[10, -20, -20]) == (500, 10)
    with pytest.raises(ValueError, match="no tone to choose"):
        fitted.next_tone(offered, lowest=50, highest=40)


def test_a_measured_audiogram_gives_the_exact_gaussian_mixture():
    measured, chosen = np.array([35.0, 50, 65]), at(np.eye(11), [500, 2000, 6000]).T
    scores, means = [], []
    for weight, mean, covariance in zip(*population(), strict=True):
        spread = chosen @ covariance @ chosen.T + 16 * np.eye(3)
        scores.append(np.log(weight) + multivariate_normal.logpdf(measured, chosen @ mean, spread))
        means.append(
            mean + covariance @ chosen.T @ np.linalg.solve(spread, measured - chosen @ mean)
        )
    fitted, total = fit(Audiogram([500, 2000, 6000], measured)), logsumexp(scores)
    np.testing.assert_allclose(fitted.free_energy, -total, atol=2e-3)
    np.testing.assert_allclose(fitted.audiogram.levels, np.exp(scores - total) @ means, atol=0.05)


def test_no_response_is_a_bound():
    measured, bounded = (fit(Thresholds([1000, 4000], [90, 80], [1, yes])) for yes in (1, 0))
    assert measured.audiogram.at(4000) < 85 < 95 < bounded.audiogram.at(4000)
    assert bounded.sd_at(4000) > 2 * measured.sd_at(4000)


def test_no_tones_give_the_population_and_missing_answers_count_for_nothing():
    weights, means, _ = population()
    for nothing in (fit(Tones([], [], [])), fit(Tones([1000], [30], [np.nan]))):
        np.testing.assert_allclose(nothing.audiogram.levels, weights @ means, atol=1e-3)
        assert abs(nothing.free_energy) < 1e-4
    parts = (
        Tones(HZ[:3], LEVELS[:3], HEARD[:3]),
        Tones(np.nan, 5, 1),
        Tones(HZ[3:], LEVELS[3:], HEARD[3:]),
    )
    whole = fit(Tones(HZ, LEVELS, HEARD))
    np.testing.assert_allclose(fit(*parts).audiogram.levels, whole.audiogram.levels, atol=1e-2)


def test_adding_trials_compiles_nothing(caplog):
    def trial(count):
        fitted = fit(Tones(*(np.resize(x, count) for x in (HZ, LEVELS, HEARD))))
        return fitted.next_tone(), fitted.sd_at(1000.0), fitted.probability_heard(1000.0, 30.0)

    trial(0)
    with jax.log_compiles():
        for count in (1, 16, 17, 300):
            trial(count)
    assert "ompil" not in caplog.text


@pytest.mark.slow
def test_listeners_fit_under_batch_and_the_free_energy_has_a_gradient():
    levels = LEVELS + np.array([[0.0], [20.0]])
    both = jaxhear.batch(fit)(Tones(np.stack([HZ] * 2), levels, np.stack([HEARD] * 2)))
    alone = fit(Tones(HZ, levels[1], HEARD))
    np.testing.assert_allclose(both.audiogram.levels[1], alone.audiogram.levels, atol=0.05)
    np.testing.assert_allclose(both.sd_at([700, 3000])[1], alone.sd_at([700, 3000]), atol=0.05)

    def energy(offset):
        return fit(Tones(HZ, LEVELS + offset, HEARD)).free_energy

    slope = (energy(11.0) - energy(9.0)) / 2
    np.testing.assert_allclose(jax.grad(energy)(10.0), slope, rtol=0.05)


def test_thirty_chosen_tones_find_real_impaired_ears(data):
    rng, ears, errors, sds = np.random.default_rng(0), nhanes_ears("report"), [], []
    for ear in ears[is_impaired(ears)][:120:12]:
        answers = []
        for _ in range(30):
            hz, level = fit(*answers, Tones()).next_tone(FREQUENCIES)
            answers.append(
                Tones(hz, level, simulated.hears(ear[FREQUENCIES.index(hz)], level, rng))
            )
        errors.append(np.abs(fit(*answers).audiogram.at(FREQUENCIES) - ear))
        sds.append(fit(*answers).sd_at(FREQUENCIES))
    assert np.mean(errors) <= 3.3
    assert 0.87 <= np.mean(np.array(errors) < 1.96 * np.array(sds)) <= 0.99


def test_real_answers_are_predicted(data):
    losses = []
    for _, rows in pd.read_csv(data / "listeners/tones_yesno.csv").groupby("listener"):
        seen, unseen = rows[::2], rows[1::2]
        fitted = fit(Tones(seen.frequency, seen.level, seen.heard))
        asked = (np.resize(column, 64) for column in (unseen.frequency, unseen.level))
        chances = np.asarray(fitted.probability_heard(*asked))[: len(unseen)]
        losses.append(-np.log(np.where(unseen.heard, chances, 1 - chances)).mean())
    assert np.mean(losses) <= 0.55


def test_real_ratings_tell_the_deaf_ear_from_the_hearing_one(data):
    ratings = pd.read_csv(data / "listeners/loudness_ratings.csv").set_index("listener")
    thresholds = {}
    for person in ("S051", "S053"):
        rows = ratings.loc[person]
        fitted = fit(LoudnessRatings(rows.frequency, rows.level_spl, rows.category))
        thresholds[person] = fitted.audiogram.at(1000)
    # At 1 kHz the first hears 20 dB SPL, and the second cannot hear 60.
    assert thresholds["S051"] < 20 < 55 < thresholds["S053"]


def test_the_chances_of_the_categories_add_up_to_one():
    ratings, listener = (
        LoudnessRatings(1000, 70, np.arange(1, 8), categories=7),
        Listener([40] * 11),
    )
    chances = np.exp(jax.vmap(lambda row: row.log_likelihood(listener))(ratings))
    np.testing.assert_allclose(chances.sum(), 1, rtol=1e-5)


@pytest.mark.slow
def test_preferred_gains_show_thresholds_and_recruitment():
    hz, spl = (x.ravel() for x in np.meshgrid(BAND_CENTRES[1:9], [35.0, 50, 65, 80]))
    level, threshold = spl - np.asarray(normal_threshold(hz)), np.asarray(N3.at(hz))
    stage = jaxhear.Compensator(N3, 16000).compensation
    shortfall, shares = np.maximum(50 - spl, 0), np.interp(hz, BAND_CENTRES, stage.shares)
    aided = threshold - float(stage.restraint) * np.maximum(threshold - 125 / 3, 0)
    restoring = aided * (1 - (level + shortfall) / 90) * 0.98**shortfall
    fitted = fit(PreferredGains(hz, spl, shares * restoring, sd=1.0), taste_sd=0)
    np.testing.assert_allclose(fitted.audiogram.at(hz), threshold, atol=2)
    assert abs(fitted.listener.recruitment - 90) < 3


@pytest.mark.parametrize("rule", ["restoration", "nal-r"])
@pytest.mark.slow
def test_the_compensator_gives_the_gains_that_the_listener_likes(rule, tmp_path):
    listener = Listener.with_audiogram(N3, recruitment=95.0, taste=(-3, 2, 0.1), rule=rule)
    jaxhear.save(listener.compensator(16000), tmp_path / "aid.json")
    aid = jaxhear.load(tmp_path / "aid.json")
    tone = jaxhear.at_level(np.sin(np.arange(16000) * np.pi / 8), 60.0)
    last = jax.tree.map(lambda x: x[-2], jaxhear.run(aid, aid.blocks(tone))[1].compensation)
    np.testing.assert_allclose(last.band_gain[3], listener.band_gains(last.band_level)[3], atol=0.1)
    assert isinstance(aid.hearing, Audiogram)


@pytest.mark.slow
def test_thirty_chosen_comparisons_find_a_taste():
    rng, gains = np.random.default_rng(0), lambda setting: setting.speech_gains
    liked = np.asarray(gains(Listener.with_audiogram(N3, taste=(-6, 3.6, 0.42))))
    evidence = [N3, Choices([], [], [])]
    assert simulated.rms(gains(fit(*evidence).listener) - liked) > 7.5
    for _ in range(30):
        comparison = fit(*evidence).next_comparison()
        a, b = (np.asarray(gains(setting)) for setting in comparison)
        evidence.append(comparison.answer(simulated.chooses_a(liked, a, b, rng)))
    assert simulated.rms(gains(fit(*evidence).listener) - liked) < 3


@pytest.mark.slow
def test_a_taste_beyond_any_compensator_still_gives_settings_that_play():
    evidence, offered = [N3, Choices([], [], [])], []
    for _ in range(30):
        comparison = fit(*evidence).next_comparison()
        evidence.append(comparison.answer(comparison.a.taste[2] > comparison.b.taste[2]))
        offered += comparison
    most = max(offered, key=lambda setting: setting.taste[2])
    assert most.compensator(8000).compensation.compression == pytest.approx(0.99)


STAIRCASE = np.meshgrid([500, 1000, 2000, 4000], [40, 50, 60, 70, 80])


@pytest.mark.parametrize(
    "evidence",
    [
        lambda: Tones(1000, [60, 80], False),
        lambda: Tones(*map(np.ravel, STAIRCASE), np.arange(20) == 17),  # with one slip
        lambda: Tones(*map(np.ravel, STAIRCASE), STAIRCASE[1].ravel() < 60),  # yes for no
        lambda: Tones(*map(np.ravel, STAIRCASE), np.arange(20) % 3 == 0, guess=1 / 3),
        lambda: LoudnessRatings(*map(np.ravel, STAIRCASE), 1),
        lambda: Thresholds([500, 2000], 110, False),
    ],
)
def test_an_ear_that_heard_nothing_is_not_measured(evidence):
    with pytest.warns(UserWarning, match="heard nothing|contradict") as caught:
        fitted = fit(evidence())
        aid = fitted.compensator(16000)
    assert "heard nothing" in str(caught[-1].message) and not fitted.measured
    assert not aid.hearing.levels.any() and not fitted.cautious.speech_gains.any()


def test_a_wide_interval_means_less_gain(sampled):
    (ears, weights, _), fitted = sampled, fit(Tones(HZ, LEVELS, HEARD))
    low = np.quantile(at(ears, [2000]), 0.05, axis=0, weights=weights, method="inverted_cdf")
    with pytest.warns(UserWarning, match="evidence is thin at .*2000"):
        aid = fitted.compensator(16000)
    np.testing.assert_allclose(aid.hearing.at([2000]), low + 10, atol=2.5)
    assert (fitted.cautious.speech_gains <= fitted.listener.speech_gains + 0.1).all()
    a, b = fitted.next_comparison()
    np.testing.assert_array_equal([a.thresholds, b.thresholds], [aid.hearing.levels] * 2)


@pytest.mark.parametrize("name", ["N1", "N3", "N6", "S2"])
def test_a_full_test_loses_no_gain(name):
    with warnings.catch_warnings(action="error"):
        fitted = fit(Audiogram.standard(name))
        fitted.compensator(16000)
    np.testing.assert_allclose(
        fitted.cautious.speech_gains, fitted.listener.speech_gains, atol=0.01
    )


def test_the_gains_that_a_person_set_are_kept_although_their_thresholds_are_unsure():
    hz, spl = (x.ravel() for x in np.meshgrid(BAND_CENTRES[1:9], [50.0, 65, 80]))
    truth = Listener.with_audiogram(N3)
    fitted = fit(
        PreferredGains(hz, spl, jax.vmap(lambda r: r._liked(truth))(PreferredGains(hz, spl, 0)))
    )
    assert fitted.cautious.threshold(1000.0) < fitted.listener.threshold(1000.0) - 3
    assert simulated.rms((fitted.cautious.speech_gains - truth.speech_gains)[:, 1:9]) < 2


def test_the_next_tone_stays_at_100_db_unless_more_is_allowed():
    fitted = fit(Thresholds([500, 1000, 4000], [105, 115, 120]))
    assert fitted.next_tone().level <= 100 < fitted.next_tone(highest=120).level


@pytest.mark.slow
def test_always_choosing_a_adds_no_gain_and_draws_a_warning():
    normal = Audiogram(AUDIOMETRIC_FREQUENCIES, [0] * 11)
    evidence = [normal, Choices([], [], [])]
    with pytest.warns(UserWarning, match="same letter|contradict") as caught:
        for _ in range(20):
            evidence.append(fit(*evidence).next_comparison().answer(True))
    assert any("same letter" in str(each.message) for each in caught)

    quiet = np.zeros((3, len(BAND_CENTRES)))
    louder_first = [Choices(quiet + x + 5, quiet + x, True) for x in range(0, 30, 3)]
    for choices in (evidence[1:], louder_first):
        with pytest.warns(UserWarning, match="same letter|contradict"):
            fitted = fit(normal, *choices)
        assert fitted.cautious.speech_gains.max() < 3
    assert fitted.listener.speech_gains.mean() > 10


def test_masked_entries_are_missing():
    tones = Tones(1000, [20, 90], np.ma.array([True, False], mask=[False, True]))
    np.testing.assert_array_equal(tones.heard, [1, np.nan])


def test_contradictory_answers_draw_a_warning():
    with pytest.warns(UserWarning, match="contradict the fitted listener"):
        fitted = fit(Tones(1000, [20, 70] * 10, [1, 0] * 10))
    assert fitted.unexplained == pytest.approx(0.5)
    with warnings.catch_warnings(action="error"):
        fit(Tones(HZ, LEVELS, HEARD))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Tones([1, 2], [30, 40], [1, 0]), "`frequency` must be from 125 to 8000 Hz"),
        (lambda: Tones([1000], [30, 40], [1, 0]), "a value for each observation"),
        (lambda: Tones([1000], [30], [2]), "`heard` must be True or False"),
        (lambda: Tones([1000], [30], ["yes"]), "not all numbers"),
        (lambda: Tones([1000], [np.inf], [1]), "`level` must be"),
        (lambda: LoudnessRatings(1000, 60, 0), "whole number from 1 to 11"),
        (lambda: Choices(np.zeros(3), np.zeros(3), True), "gains of shape"),
        (lambda: fit([Tones()]), "Unpack a list"),
        (lambda: fit(rule="dsl"), "no rule 'dsl'"),
    ],
)
def test_bad_evidence_is_refused_with_its_cause(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_a_likelihood_that_is_not_one_finite_number_is_refused():
    class Broken(Observations):
        value: jax.Array = jaxhear.parameter()

        def log_likelihood(self, listener):
            return jnp.log(self.value - listener.threshold(1000.0))

    with pytest.raises(ValueError, match="not finite"):
        fit(Broken([20.0]))
    with pytest.raises(ValueError, match="For many listeners, use `batch"):
        fit(Broken([[20.0, 30.0]]))
