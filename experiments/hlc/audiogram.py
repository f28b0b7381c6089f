"""How well `fit_audiogram` finds the audiogram behind other aids, and whether it is honest.

The fit's priors were chosen on another draw of talkers and of the listeners' other ears. Its
starting points were chosen on these cases.
"""

import json
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from experiments.common import data_file, print_table, recording
from jaxhear import Audiogram, Compensator, at_level, fit_audiogram, process, read_audio
from jaxhear.models.hlc import BAND_CENTRES
from tests.reference import other_aids

SIX = np.array([250.0, 500, 1000, 2000, 4000, 6000])
LISTENERS, RATES = 10, (16000, 44100, 16000, 24000, 16000)


class Trial(NamedTuple):
    speech: np.ndarray
    rate: int
    truth: Audiogram
    rng: np.random.Generator


def ours(trial: Trial) -> np.ndarray:
    return np.asarray(process(Compensator(trial.truth, trial.rate), trial.speech))


def nal_r(trial: Trial) -> np.ndarray:
    return other_aids.nal_r(trial.speech, trial.rate, trial.truth.frequencies, trial.truth.levels)


def camfit(trial: Trial, centres: tuple[float, ...] | None = None) -> np.ndarray:
    """With an attack of 2 to 40 ms, a release of 40 to 600 ms, either crossover, gated or not."""
    times = np.exp(trial.rng.uniform(np.log([0.002, 0.04]), np.log([0.04, 0.6])))
    design = trial.rng.choice(["fir", "iir"]), trial.rng.random() < 0.5
    ear = trial.truth.frequencies, trial.truth.levels
    return other_aids.camfit(trial.speech, trial.rate, *ear, *times, *design, centres)


def in_babble(trial: Trial) -> np.ndarray:
    aided = camfit(trial)
    babble = np.resize(recording("noise/babble_restaurant", trial.rate), len(aided))
    return aided + 0.1 * aided.std() * babble / babble.std()


def unsteady(trial: Trial) -> np.ndarray:
    """Our output with gain errors of 3 dB, drawn anew every quarter second in three wide bands."""
    audio = ours(trial)
    spectrum, frequencies = np.fft.rfft(audio), np.fft.rfftfreq(len(audio), 1 / trial.rate)
    noisy, knots = np.zeros(len(audio)), np.arange(0, len(audio) + 1, trial.rate // 4)
    for band in range(3):
        part = np.fft.irfft(spectrum * (np.digitize(frequencies, (900, 2500)) == band))
        errors = np.interp(np.arange(len(audio)), knots, trial.rng.normal(0, 3, len(knots)))
        noisy += part * 10 ** (errors / 20)
    return noisy


AIDS: dict[str, tuple[Callable[[Trial], np.ndarray], str]] = {
    "ours": (ours, "restoration"),
    "ours, 6 dB too loud": (lambda trial: 2 * ours(trial), "restoration"),
    "ours, unsteady": (unsteady, "restoration"),
    "pyclarity's NAL-R": (nal_r, "nal-r"),
    "pyclarity's CAMFIT": (camfit, "camfit"),
    "CAMFIT in four bands": (lambda trial: camfit(trial, (350, 1000, 2200, 5000)), "camfit"),
    "CAMFIT, babble 20 dB down": (in_babble, "camfit"),
}


def trials() -> list[Trial]:
    """Clarity listeners, each with 12 s of another talker: a third each at 50, 65 and 80 dB SPL."""
    people = [*json.loads(data_file("audiograms/clarity_listeners.json").read_text()).values()]
    talkers, rng, found = (
        sorted(data_file("corpus/talkers").iterdir()),
        np.random.default_rng(1),
        [],
    )
    for index, person in enumerate(rng.choice(people[10:], LISTENERS, replace=False)):
        rate = RATES[index % len(RATES)]
        thirds = np.resize(read_audio(rng.choice(talkers), rate).samples, (3, 4 * rate))
        speech = np.concatenate([at_level(x, 50.0 + 15 * i) for i, x in enumerate(thirds)])
        truth = Audiogram(person["audiogram_cfs"], person["audiogram_levels_l"])
        found.append(Trial(speech, rate, truth, rng))
    return found


def octave_levels(audio: np.ndarray, rate: int) -> np.ndarray:
    """From 250 to 4000 Hz, in each third of the recording."""
    thirds = np.reshape(audio[: 12 * rate], (3, -1))
    frequencies, powers = signal.welch(thirds, rate, nperseg=rate // 16)
    return 10 * np.log10(powers @ (np.abs(np.log2((frequencies[:, None] + 1) / SIX[:5])) < 0.5))


def score(trial: Trial, aid: Callable[[Trial], np.ndarray], rule: str) -> dict[str, float]:
    """Fit the aid's output, up to 2 s early or late, cut short and resampled to 48 kHz."""
    liked, delay = aid(trial), int(trial.rng.uniform(-2, 2) * trial.rate)
    moved = np.r_[np.zeros(max(delay, 0)), liked[max(-delay, 0) : -trial.rate // 3]]
    copy, start = soxr.resample(moved, trial.rate, 48000), time.process_time()
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        fitted = fit_audiogram(trial.speech, copy, trial.rate, preferred_rate=48000)
    seconds = time.process_time() - start
    errors = np.asarray(fitted.audiogram.at(SIX) - trial.truth.at(SIX))
    sd = np.interp(SIX, BAND_CENTRES, fitted.sd)
    alike = np.asarray(process(fitted.compensator, trial.speech))
    unlike = octave_levels(alike, trial.rate) - octave_levels(liked, trial.rate)
    return {
        "error": np.sqrt(np.mean(errors**2)),
        "sd": np.median(sd),
        "covered": np.sum(np.abs(errors) < 1.96 * sd),
        "rule": fitted.rule.startswith(rule),
        "warned": any("calibration" in str(doubt.message) for doubt in doubts),
        "unlike": np.sqrt(np.mean(unlike**2)),
        "seconds": seconds,
    }


def main() -> None:
    rows, cases, seconds = [], trials(), []
    for label, (aid, rule) in AIDS.items():
        scores = [score(trial, aid, rule) for trial in cases]
        each = {key: np.array([one[key] for one in scores]) for key in scores[0]}
        errors, covered = each["error"], each["covered"]
        sizes = errors.mean(), errors.max(), np.median(each["sd"])
        counts = np.sum(covered >= 5), each["rule"].sum(), each["warned"].sum()
        rows.append([label, *sizes, *map(int, counts), each["unlike"].mean()])
        seconds += [*each["seconds"]]
    header = ["aid", "mean error", "worst", "sd", "covered", "rule found", "warned", "unlike"]
    print_table(header, rows, digits=1)
    print(f"Median processor time of a fit: {np.median(seconds):.1f} s")


if __name__ == "__main__":
    main()
