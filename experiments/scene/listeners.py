"""Better-ear HASPI of 20 Clarity listeners in the rooms of reverberant.py, and its level."""

import json

import numpy as np

from experiments.common import data_file, print_table
from experiments.judges import for_clarity
from experiments.scene.reverberant import scenes
from experiments.scene.rooms import FRONT_MICROPHONES, RATE
from jaxhear import Audiogram, BinauralAid, Ears, at_level, process, read_audiogram, sound_level
from jaxhear.ear import haspi
from tests.reference import other_aids

LISTENERS, SECONDS, TAPS = 20, 3, 220


def prescribed(sound: np.ndarray, audiogram: Audiogram) -> dict[str, np.ndarray]:
    """One front microphone through pyclarity's rules."""
    ear = for_clarity(audiogram)
    linear = other_aids.nal_r(sound, RATE, ear.frequencies, ear.levels, TAPS)
    return {
        "unaided": sound,
        "NAL-R": linear[TAPS // 2 :][: len(sound)],
        "CAMFIT": other_aids.camfit_in_frames(sound, RATE, ear.frequencies, ear.levels),
    }


def versions(mixture: np.ndarray, ears: Ears, part: slice) -> dict[str, np.ndarray]:
    """Both ears' sound in this part of the recording."""
    left, right = map(prescribed, mixture[:, FRONT_MICROPHONES].T, (ears.left, ears.right))
    sounds = {name: np.stack([left[name], right[name]], axis=1)[part] for name in left}
    ours = np.asarray(process(BinauralAid(ears, RATE, canceller=False), mixture))[part]
    matched = map(at_level, sounds["CAMFIT"].T, sound_level(ours))
    return sounds | {"CAMFIT at our level": np.stack(list(matched), 1), "`BinauralAid`": ours}


def main() -> None:
    file = data_file("audiograms/clarity_listeners.json")
    names = list(json.loads(file.read_text()))[::4][:LISTENERS]
    results: dict[str, list[tuple[float, float]]] = {}
    for name, recording in zip(names, scenes(LISTENERS, 0), strict=True):
        ears = read_audiogram(file, name)
        part = slice(recording.start, recording.start + SECONDS * RATE)
        clean = np.stack([at_level(ear, 65.0) for ear in recording.early[part].T], axis=1)
        for label, sound in versions(recording.mixture, ears, part).items():
            scores = haspi(clean, sound, RATE, ears), sound_level(sound).mean()
            results.setdefault(label, []).append((float(scores[0]), float(scores[1])))
    rows = []
    for label, values in results.items():
        (score, level), error = np.mean(values, 0), np.std(values, 0, ddof=1)[0] / LISTENERS**0.5
        rows.append([label, score, error, f"{level:.1f}"])
    print_table(["", "better-ear HASPI", "standard error", "output (dB SPL)"], rows)


if __name__ == "__main__":
    main()
