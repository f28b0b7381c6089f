"""The default and the optimised rule beside pyclarity's CAMFIT and NAL-R, on held-out speech."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from experiments.common import TALKERS, keep_figure, print_table
from experiments.hlc.clips import LEVELS, RATE, Clip, clips
from experiments.hlc.targets import BANDS, nal_nl2, on_speech
from experiments.judges import for_clarity
from jaxhear import Audiogram, Compensator, process, sound_level
from jaxhear.ear import haspi, hasqi, loudness
from jaxhear.models.hlc import UNCOUPLED
from jaxhear.plots.figures import new_figure
from tests.reference import other_aids

LOSSES, COUNT, TAPS = ("N2", "N3", "N4", "S1", "S2", "S3"), 36, 220

Aid = Callable[[np.ndarray, Audiogram], np.ndarray]


def ours(**settings: object) -> Aid:
    return lambda sound, ear: np.asarray(process(Compensator(ear, RATE, **settings), sound))


def peer(aid: Callable[..., np.ndarray], delay: int = 0) -> Aid:
    def aided(sound: np.ndarray, audiogram: Audiogram) -> np.ndarray:
        ear = for_clarity(audiogram)
        return np.float32(aid(sound, RATE, ear.frequencies, ear.levels)[delay:][: len(sound)])

    return aided


AIDS: dict[str, Aid] = {
    "the default": ours(),
    "`optimised`": ours(rule="optimised"),
    "CAMFIT": peer(other_aids.camfit_in_frames),
    "NAL-R": peer(other_aids.nal_r, TAPS // 2),
    "`UNCOUPLED`": ours(**UNCOUPLED),
    "unaided": lambda sound, ear: sound,
}
MATCHED = list(AIDS)[1:4]


def as_loud_as(sones: float, sound: np.ndarray, ear: Audiogram) -> np.ndarray:
    def excess(decibels: float) -> float:
        return np.log(loudness(sound * 10 ** (decibels / 20), RATE, ear) / sones)

    return sound * 10 ** (brentq(excess, -60, 60, xtol=0.05) / 20)


def scores(clip: Clip) -> list[list[float]]:
    """For each aid, HASPI, HASQI, the loudness over a normal ear's unaided, and the level."""
    ear, normal = Audiogram.standard(clip.loss), loudness(clip.sound, RATE)
    aided = {label: aid(clip.sound, ear) for label, aid in AIDS.items()}
    sones = loudness(aided["the default"], RATE, ear)
    return [
        [
            *(index(clip.speech, x, RATE, ear) for index in (haspi, hasqi)),
            loudness(x, RATE, ear) / normal,
            sound_level(x),
        ]
        for x in [*aided.values(), *(as_loud_as(sones, aided[label], ear) for label in MATCHED)]
    ]


def draw_gains() -> None:
    audiogram, targets = nal_nl2()["N3"]
    gains = {
        label: on_speech(Compensator(audiogram, RATE, rule=rule), TALKERS[0])[0]
        for label, rule in (("default", "restoration"), ("optimised",) * 2, ("CAMFIT", "camfit"))
    } | {"NAL-NL2": targets}
    figure, panels = new_figure(1, 3, size=(9, 3), sharey=True)
    for index, (axes, level) in enumerate(zip(panels, LEVELS, strict=True)):
        for (label, each), style in zip(gains.items(), ("o-", "--", "-.", ":"), strict=True):
            axes.semilogx(BANDS / 1000, each[index], style, label=label, ms=4)
        axes.set(title=f"Speech at {level:g} dB SPL", xlabel="Frequency (kHz)")
        axes.set_xticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
        axes.minorticks_off()
    panels[0].set(ylabel="Gain (dB)")
    panels[2].legend()
    keep_figure("hlc_gains", figure)


def main() -> None:
    draw_gains()
    labels = [*AIDS, *(f"{label}, as loud as the default" for label in MATCHED)]
    found = np.array([[*map(scores, clips("report", COUNT, LOSSES, noisy=x))] for x in (0, 1)])
    errors = np.std(found - found[:, :, :1], axis=1, ddof=1) / np.sqrt(COUNT)
    rows = [
        [label, *(x for *scored, level in means for x in (*scored, f"{level:.0f}"))]
        for label, means in zip(labels, found.mean(axis=1).swapaxes(0, 1), strict=True)
    ]
    each = ["HASQI", "loudness", "dB SPL"]
    print_table(["aid", "quiet: HASPI", *each, "noise: HASPI", *each], rows)
    rows = [[label, *errors[:, i, :2].ravel()] for i, label in enumerate(labels)]
    print_table(
        ["error of the difference", "quiet: HASPI", "HASQI", "noise: HASPI", "HASQI"], rows, 3
    )


if __name__ == "__main__":
    main()
