"""The binaural aid's noise reduction in rooms, against the early sound at each ear.

No sound here was in a fit. The noises and the one piece of music guided the programme's design.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from pystoi import stoi

from experiments.common import data_file, keep_figure, print_table
from experiments.scene.heads import FINE_RATE
from experiments.scene.rooms import FRONT_MICROPHONES, RATE, Recording, record
from jaxhear import BinauralAid, HearingAid, process
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.plots.figures import new_figure
from jaxhear.scenes.head import sphere_responses

NOISES = (
    "noise/kitchen_dishes",
    "noise/car_60mph",
    "noise/babble_restaurant",
    "noise/city_traffic",
)
MUSIC = "speech/music_brahms_strings"
KINDS = ("noise", "talker", "music")
SECONDS = 8.0
ONLY_NOISE_REDUCTION = {"canceller": False, "compensation": False}


def talkers() -> list[str]:
    """Those that no fit has heard."""
    return [f"corpus/talkers/{x.stem}" for x in sorted(data_file("corpus/talkers").iterdir())[226:]]


def scenes(
    count: int, seed: int, *, interferers: int = 1, **settings: object
) -> Iterator[Recording]:
    """The kinds of interferer take turns. Every recording has the same length."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        talker, other = rng.choice(talkers(), 2, replace=False)
        sounds = np.roll([NOISES[index // 3 % len(NOISES)], other, MUSIC], -index)[:interferers]
        seconds = SECONDS - settings.get("lead", 2.0)
        yield record(rng, talker, list(sounds), seconds=seconds, **settings)


def each_ear_alone(mixture: np.ndarray, behind: list[int]) -> np.ndarray:
    aid = HearingAid(None, RATE, microphones=len(behind), **ONLY_NOISE_REDUCTION)
    return np.stack([process(aid, mixture[:, np.add(k, behind)]) for k in FRONT_MICROPHONES], 1)


def both_ears(mixture: np.ndarray, behind: list[int]) -> np.ndarray:
    aid = BinauralAid(None, RATE, microphones=len(behind), **ONLY_NOISE_REDUCTION)
    return np.asarray(process(aid, mixture[:, np.add.outer(FRONT_MICROPHONES, behind).ravel()]))


DEVICES = {
    "unprocessed": lambda mixture: mixture[:, FRONT_MICROPHONES],
    "`HearingAid`, one microphone": lambda mixture: each_ear_alone(mixture, [0]),
    "`HearingAid`, two": lambda mixture: each_ear_alone(mixture, [0, 2]),
    "`BinauralAid`, one at each ear": lambda mixture: both_ears(mixture, [0]),
    "`BinauralAid`, two": lambda mixture: both_ears(mixture, [0, 2]),
    "`BinauralAid`, three": lambda mixture: both_ears(mixture, [0, 1, 2]),
}
COMPARED = [list(DEVICES)[k] for k in (0, 1, -1)]


def scores(recordings: Iterator[Recording], devices: list[str]) -> np.ndarray:
    """For each recording and device, STOI and SI-SDR while the talker speaks: the ears' mean."""

    def score(recording: Recording, device: str) -> np.ndarray:
        early, output = recording.early, DEVICES[device](recording.mixture)
        ears = zip(early[recording.start :].T, output[recording.start :].T, strict=True)
        return np.mean([[stoi(x, y, RATE), si_sdr(x, y)] for x, y in ears], axis=0)

    return np.array([[score(recording, x) for x in devices] for recording in recordings])


def draw(recording: Recording) -> None:
    figure, axes = new_figure(3, size=(7, 4.2), sharex=True)
    output = DEVICES[COMPARED[-1]](recording.mixture)
    sounds = {"Front microphone": recording.mixture, "Output": output, "Talker": recording.early}
    for ax, (name, sound) in zip(axes, sounds.items(), strict=True):
        ax.specgram(
            sound[:, 0] + 1e-6 * recording.mixture[:, 1], NFFT=512, Fs=RATE, vmin=-100, vmax=-55
        )
        ax.set(ylim=(0, 4000), ylabel="Hz")
        ax.set_title(name, loc="left", fontsize="medium")
    axes[-1].set_xlabel("Time (s)")
    keep_figure("scene", figure)


def main() -> None:
    one = scores(scenes(18, 0), list(DEVICES))
    by_kind = one.reshape(-1, len(KINDS), len(DEVICES), 2).mean(axis=0)
    rows = [
        [x, f"{one[:, k, 0].mean():.3f}", one[:, k, 1].mean(), *by_kind[:, k, 1]]
        for k, x in enumerate(DEVICES)
    ]
    print_table(["", "STOI", "SI-SDR (dB)", *(f"SI-SDR, {kind}" for kind in KINDS)], rows, 1)

    sphere = np.stack(list(sphere_responses(range(0, 360, 15), FINE_RATE).values()))
    conditions = {
        "one interferer, 2 s early": one[:, [0, 1, -1]],
        "no early start": scores(scenes(6, 1, lead=0.0), COMPARED),
        "three interferers": scores(scenes(6, 2, interferers=3), COMPARED),
        "the interferer moves": scores(scenes(6, 3, moves=True), COMPARED),
        "a spherical head": scores(scenes(6, 4, head=sphere), COMPARED),
    }
    rows = []
    for name, values in conditions.items():
        gains, margin = (values - values[:, :1]).mean(axis=0), (values[:, 2] - values[:, 1]).min(0)
        rows.append([name, *(x for a, b in (*gains[1:], margin) for x in (f"{a:.3f}", f"{b:.1f}"))])
    columns = itertools.product(("one microphone", "six", "least lead of six"), ("STOI", "dB"))
    print_table(["", *map(", ".join, columns)], rows)
    draw(list(scenes(2, 0))[-1])


if __name__ == "__main__":
    main()
