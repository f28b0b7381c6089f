"""What the ceiling of `jaxhear listen` costs its tuning, for simulated listeners."""

import numpy as np

from experiments.common import print_table
from experiments.listener.answers import chooses_a, rms
from experiments.listener.ears import FREQUENCIES, is_impaired, nhanes_ears
from jaxhear import Audiogram, Thresholds, fit_hearing
from jaxhear.cli.listening.playback import DEMO_VOICE, Playback, read_recording
from jaxhear.cli.listening.questions import next_pair
from jaxhear.listener import Choices, Listener

EARS, COMPARISONS, TASTE_DB = 8, 30, 8.0
PLAYBACK = Playback(calibration=None, ceiling=85.0)


def gains(ear: np.ndarray, taste: np.ndarray | tuple[float, ...] = (0.0, 0.0, 0.0)) -> np.ndarray:
    return np.asarray(
        Listener.with_audiogram(Audiogram(FREQUENCIES, ear), taste=taste).speech_gains
    )


def liked_gains(ear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those of a taste that is `TASTE_DB` RMS from the prescription, in a random direction."""
    taste = rng.normal(size=3) * [1, 1 / 1.6, 1 / 12]
    for _ in range(3):
        taste *= TASTE_DB / rms(gains(ear, taste) - gains(ear))
    return gains(ear, taste)


def tune(
    ear: np.ndarray, liked: np.ndarray, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The mean dB that the ceiling took from the loud speech, and the distance at the end.

    The last result is that distance without its mean, which a volume control would mend.
    """
    voice, evidence, taken = read_recording(DEMO_VOICE, ""), [Thresholds(FREQUENCIES, ear)], []
    for number in range(COMPARISONS):
        pair = next_pair({"left": fit_hearing(*evidence)}, voice, PLAYBACK, number)
        a, b = pair.gains["left"]
        evidence.append(Choices(a, b, chooses_a(liked, a, b, rng)))
        taken.append(pair.turned_down[-1])
    error = np.asarray(fit_hearing(*evidence).listener.speech_gains) - liked
    return np.mean(taken), rms(error), error.std()


def main() -> None:
    rng, ears = np.random.default_rng(0), nhanes_ears("report")
    listeners = [
        (ear, liked_gains(ear, rng)) for ear in rng.permutation(ears[is_impaired(ears)])[:EARS]
    ]
    taken, distance, in_shape = np.mean([tune(*each, rng) for each in listeners], axis=0)
    before = np.mean([np.std(liked - gains(ear)) for ear, liked in listeners])
    rows: list[list[object]] = [[0, TASTE_DB, before], [COMPARISONS, distance, in_shape]]
    print_table(["comparisons", "distance (dB RMS)", "apart from volume"], rows, digits=1)
    print(f"The ceiling took {taken:.0f} dB from the loud speech, on average.")


if __name__ == "__main__":
    main()
