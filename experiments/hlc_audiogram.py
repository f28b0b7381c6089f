"""How well `fit_audiogram` recovers random audiograms, and whether its intervals are honest."""

import numpy as np

from experiments.common import TALKERS, print_table, recording
from jaxhear import Audiogram, Compensator, at_level, fit_audiogram, process
from jaxhear.models.hlc import BAND_CENTRES

RATE = 16000
SPEECH_BANDS = slice(1, 8)  # 500 to 4000 Hz


def mixed_speech(talker: str, rng: np.random.Generator) -> np.ndarray:
    """15 s, a third each at 50, 65 and 80 dB SPL."""
    speech = recording(f"speech/{talker}")
    thirds = np.resize(np.roll(speech, rng.integers(len(speech))), (3, 5 * RATE))
    return np.concatenate(
        [at_level(x, level) for x, level in zip(thirds, (50.0, 65.0, 80.0), strict=True)]
    )


def with_noisy_gains(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gain errors of 3 dB, drawn anew every quarter second in each of three wide bands."""
    spectrum, frequencies = np.fft.rfft(audio), np.fft.rfftfreq(len(audio), 1 / RATE)
    noisy, knots = np.zeros(len(audio)), np.arange(0, len(audio) + 1, RATE // 4)
    for band in range(3):
        part = np.fft.irfft(spectrum * (np.digitize(frequencies, (900, 2500)) == band))
        errors = np.interp(np.arange(len(audio)), knots, rng.normal(0, 3, len(knots)))
        noisy += part * 10 ** (errors / 20)
    return noisy


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for label, trials in (("exact", 8), ("noisy", 32)):
        errors, sds = [], []
        for trial in range(trials):
            truth = np.clip(rng.uniform(10, 70) + np.cumsum(rng.normal(2, 10, 10)), 5, 100)
            speech = mixed_speech(TALKERS[trial % 4], rng)
            preferred = np.asarray(
                process(Compensator(Audiogram(BAND_CENTRES, truth), RATE), speech)
            )
            preferred = with_noisy_gains(preferred, rng) if label == "noisy" else preferred
            fitted = fit_audiogram(speech, preferred, RATE)
            errors.append((np.asarray(fitted.audiogram.levels) - truth)[SPEECH_BANDS])
            sds.append(fitted.sd[SPEECH_BANDS])
        covered = 100 * np.mean(np.abs(errors) < 1.96 * np.array(sds))
        rows.append([label, trials, np.abs(errors).max(), np.median(sds), covered])
    print_table(["gains", "fits", "worst error (dB)", "median sd (dB)", "95 % cover (%)"], rows)


if __name__ == "__main__":
    main()
