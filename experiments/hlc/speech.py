"""Loudness restoration beside pyclarity's NAL-R and CAMFIT on real speech, with their levels."""

import itertools

import numpy as np

from experiments.common import TALKERS, print_table, recording
from experiments.judges import for_clarity, haspi, hasqi
from jaxhear import Audiogram, Compensator, at_level, process, sound_level
from tests.reference import other_aids

RATE, SECONDS, TAPS = 16000, 2.5, 220
LOSSES, LEVELS = ("N3", "N4", "S2"), (50.0, 65.0, 80.0)


def versions(speech: np.ndarray, audiogram: Audiogram) -> dict[str, np.ndarray]:
    ear = for_clarity(audiogram)
    ours = np.asarray(process(Compensator(audiogram, RATE), speech))
    linear = other_aids.nal_r(speech, RATE, ear.frequencies, ear.levels, TAPS)
    linear = linear[TAPS // 2 :][: len(speech)]
    camfit = other_aids.camfit(speech, RATE, ear.frequencies, ear.levels)
    return {
        "unaided": speech,
        "`Compensator`": ours,
        "NAL-R": linear,
        "NAL-R at our level": at_level(linear, sound_level(ours)),
        "CAMFIT": camfit,
    }


def main() -> None:
    # The defaults were chosen on the first four seconds of three talkers; these are the last.
    clips = [recording(f"speech/{talker}")[-int(SECONDS * RATE) :] for talker in TALKERS]
    scores: dict[str, list[list[float]]] = {}
    for (row, level), (column, name) in itertools.product(enumerate(LEVELS), enumerate(LOSSES)):
        audiogram = Audiogram.standard(name)
        speech = np.asarray(at_level(clips[(row + column) % len(clips)], level))
        for label, aided in versions(speech, audiogram).items():
            judged = haspi(speech, aided, audiogram), hasqi(speech, aided, audiogram)
            scores.setdefault(label, []).append([*judged, float(sound_level(aided))])
    rows = []
    for label, values in scores.items():
        by_level = np.reshape(values, (len(LEVELS), -1, 3)).mean(axis=1)
        mean = by_level.mean(axis=0)
        errors = np.std(np.subtract(values, scores["`Compensator`"]), axis=0, ddof=1)
        errors /= np.sqrt(len(values))
        means = [f"{mean[i]:.2f} ± {errors[i]:.2f}".removesuffix(" ± 0.00") for i in (0, 1)]
        rows.append([label, f"{mean[2]:.1f}", *means, *by_level[:, 0]])
    by_input = [f"HASPI at {level:g}" for level in LEVELS]
    print_table(["", "output, dB SPL", "HASPI", "HASQI", *by_input], rows)


if __name__ == "__main__":
    main()
