"""How quickly chosen tones find real ears, and chosen comparisons a taste, in simulation."""

import numpy as np

from experiments.common import print_table, recording
from experiments.listener.answers import (
    chooses_a,
    gain_meter,
    hears,
    hughson_westlake,
    rms,
    with_random_taste,
)
from experiments.listener.ears import FREQUENCIES, is_impaired, nhanes_ears
from jaxhear import Audiogram, Thresholds, Tones, fit_hearing

RATE = 16000
EARS, TASTES = 120, 12
TONES, COMPARISONS = (15, 20, 30), (0, 10, 20, 30)
TASTE_DB = 8.0


def tone_test(ear: np.ndarray, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """The errors and the standard deviations after each number of `TONES`."""
    answers, results = [], []
    for count in range(max(TONES) + 1):
        fit = fit_hearing(Tones(*zip(*answers, strict=True)))
        if count in TONES:
            results.append((fit.audiogram.at(FREQUENCIES) - ear, fit.sd_at(FREQUENCIES)))
        frequency, level = fit.next_tone(FREQUENCIES)
        answers.append((frequency, level, hears(ear[FREQUENCIES.index(frequency)], level, rng)))
    return results


def compare_with_staircase(ears: np.ndarray, rng: np.random.Generator) -> None:
    errors, sds = np.abs([tone_test(ear, rng) for ear in ears]).transpose(2, 1, 0, 3)
    rows: list[list[object]] = [
        ["chosen tones", count, error.mean(), 100 * np.mean(error < 1.96 * sd)]
        for count, error, sd in zip(TONES, errors, sds, strict=True)
    ]
    found, tones = np.array([[hughson_westlake(x, rng) for x in ear] for ear in ears]).T
    rows.append(["Hughson-Westlake", round(tones.sum(0).mean()), np.abs(found.T - ears).mean(), ""])
    print_table(["method", "tones", "mean error (dB)", "95 % intervals cover (%)"], rows, digits=1)


def tune_by_choices(ears: np.ndarray, rng: np.random.Generator) -> None:
    measure, distances = gain_meter(recording("speech/vctk_p225_f")[: 2 * RATE], RATE), []
    for ear in ears:
        truth = Audiogram(FREQUENCIES, ear)
        liked = measure(with_random_taste(truth, RATE, TASTE_DB, measure, rng))
        evidence, course = [Thresholds(FREQUENCIES, ear)], []
        for count in range(max(COMPARISONS) + 1):
            fit = fit_hearing(*evidence)
            if count in COMPARISONS:
                course.append(rms(measure(fit.compensator(RATE)) - liked))
            comparison = fit.next_comparison()
            a, b = (measure(setting.compensator(RATE)) for setting in comparison)
            evidence.append(comparison.answer(chooses_a(liked, a, b, rng)))
        distances.append(course)
    summary = zip(COMPARISONS, np.mean(distances, 0), np.max(distances, 0), strict=True)
    print_table(["comparisons", "mean distance (dB RMS)", "worst"], list(map(list, summary)), 1)


def main() -> None:
    rng, ears = np.random.default_rng(0), nhanes_ears("report")
    ears = rng.permutation(ears[is_impaired(ears)])
    compare_with_staircase(ears[:EARS], rng)
    tune_by_choices(ears[:TASTES], rng)


if __name__ == "__main__":
    main()
