"""The binaural aid with a talker up to 30° from ahead, on heads and in rooms that were held out.

One interferer is as loud as the talker, and at least 20° further out. In half of the scenes it
starts 2 s early. The measures are taken while the talker speaks, against its early sound.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy
from jaxtyping import Float
from pystoi import stoi

from experiments.common import data_file, print_table
from experiments.scene import heads
from experiments.scene.reverberant import MUSIC, NOISES, ONLY_NOISE_REDUCTION, talkers
from experiments.scene.rooms import (
    EARLY,
    LEVEL,
    MICROPHONE_NOISE,
    RATE,
    Recording,
    Room,
    excerpt,
    heard,
)
from jaxhear import BinauralAid, process, read_audio
from jaxhear.dsp.levels import power_at
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.scenes.head import sphere_responses

SAMPLES, TURN = 7 * RATE, 4 * RATE

Response = Float[np.ndarray, "taps channels"]
Places = list[tuple[Response, Response]]
"""The talker's response and the interferer's, and a second such pair if the head turns."""


def simulated(
    head: heads.Head, seed: int, *, closest: bool = False, turns: bool = False
) -> Iterator[Places]:
    """Twelve shoebox rooms.

    With `closest`, the interferer is 20° beyond the talker, and the reverberation is raised to 3 dB
    over the direct sound. With `turns`, the talker goes 20° or more across, and all else with it.
    """
    rng = np.random.default_rng(seed)
    for azimuth in np.resize([0, 10, 20, 30], 12):
        room, side, distances = Room.draw(rng), rng.choice([-1, 1]), rng.uniform(1, 1.9, 2)
        other = rng.uniform(azimuth + 20 + 40 * turns, 120) * rng.choice([-1, 1])
        azimuths = side * np.array([azimuth, azimuth + 20 if closest else other])
        respond = functools.partial(_response, room, head, closest)
        turned = [azimuths, azimuths - side * max(azimuth + 10, 20)][: 1 + turns]
        yield [tuple(map(respond, places, distances)) for places in turned]


def _response(room: Room, head: heads.Head, raised: bool, *place: float) -> Response:
    whole = room.responses(head, *place)[0]
    if not raised:
        return whole
    direct = room._replace(reverberation_time=0).responses(head, *place)[0]
    direct = np.pad(direct, [(0, len(whole) - len(direct)), (0, 0)])
    return direct + (whole - direct) * 2**0.5 * np.linalg.norm(direct) / np.linalg.norm(
        whole - direct
    )


def cafeteria(talker: str, others: str) -> Iterator[Places]:
    def response(place: str) -> Response:
        return scipy.signal.resample_poly(heads.in_the_cafeteria(place), RATE, heads.FINE_RATE)

    return ([(response(talker), response(other))] for other in others * 3)


def measured(
    folders: list[str], pairs: list[tuple[int, int]], order: list[int]
) -> Iterator[Places]:
    for folder, pair in itertools.product(folders, pairs):
        files = [data_file(f"rooms/{folder}/az{azimuth}.flac") for azimuth in pair]
        yield [tuple(read_audio(file, RATE).samples[:RATE, order] for file in files)]


def conditions() -> dict[str, Iterable[Places]]:
    ball = np.stack(list(sphere_responses(range(0, 360, 5), heads.FINE_RATE).values()))
    head, beyond = heads.from_the_cafeteria(), [(30, 60), (-30, -60), (30, -60), (-30, 90)]
    return {
        "shoeboxes, the cafeteria's head": simulated(head, 0),
        "shoeboxes, a sphere": simulated(ball, 1),
        "the closest spacing, the cafeteria's head": simulated(head, 2, closest=True),
        "the closest spacing, a sphere": simulated(ball, 3, closest=True),
        "the cafeteria's head turns": simulated(head, 4, turns=True),
        "the cafeteria, talker ahead": cafeteria("A", "BCDEF"),
        "the cafeteria, talker at 30°": cafeteria("B", "CDEF"),
        "Leuven, four microphones": measured(["leuven"] * 3, beyond, [0, 2, 1, 3]),
        "Surrey, two microphones": measured(
            [f"surrey/{room}" for room in "ABCD"],
            [(0, 30), (-15, -45), (30, 60), (15, -75)],
            [0, 1],
        ),
    }


def recordings(scenes: Iterable[Places], voices: list[str]) -> Iterator[Recording]:
    """Half of the interferers are voices, a third are noises, and the rest are music."""
    rng = np.random.default_rng(0)
    for index, places in enumerate(scenes):
        talker, other = rng.choice(voices, 2, replace=False)
        kinds = [other, rng.choice(NOISES), other, MUSIC, other, rng.choice(NOISES)]
        start = 2 * RATE * int(rng.random() < 0.5)
        speech = np.pad(excerpt(rng, talker, SAMPLES - start), (start, 0))
        noise = excerpt(rng, kinds[(index + index // 12 + index // 4) % 6], SAMPLES)
        own, others = zip(*places, strict=True)
        early = [x[: np.abs(x).argmax(axis=0).min() + round(EARLY * RATE)] for x in own]
        whole, early, noise = map(_turning, (speech, speech, noise), (own, early, others))
        fronts = [0, whole.shape[1] // 2]
        gains = [power_at(LEVEL) ** 0.5 / x[start:, fronts].std() for x in (whole, noise)]
        hiss = power_at(MICROPHONE_NOISE) ** 0.5 * rng.normal(size=whole.shape)
        mixture = gains[0] * whole + gains[1] * noise + hiss
        yield Recording(mixture.astype("f"), (gains[0] * early[:, fronts]).astype("f"), start)


def _turning(sound: np.ndarray, responses: list[Response]) -> np.ndarray:
    after = np.clip((np.arange(SAMPLES) - TURN) / (0.3 * RATE), 0, 1)
    return sum(map(heard, sound * [1 - after, after] if responses[1:] else [sound], responses))


def binaural_aid(mixture: np.ndarray, programme: str = "auto") -> np.ndarray:
    settings = ONLY_NOISE_REDUCTION | {"microphones": mixture.shape[1] // 2}
    return np.asarray(process(BinauralAid(None, RATE, programme=programme, **settings), mixture))


def score(recording: Recording, device: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For the input and the output, the ears' mean of STOI, SI-SDR and the talker's level in dB.

    That level is of the part of the sound that is coherent with the talker's.
    """
    mixture, early, start = recording

    def measures(x: np.ndarray, y: np.ndarray) -> list[float]:
        return [stoi(x, y, RATE), float(si_sdr(x, y)), 20 * np.log10(abs(x @ y) / (x @ x))]

    sounds = mixture[:, [0, mixture.shape[1] // 2]], device(mixture)
    return np.mean([list(map(measures, early[start:].T, y[start:].T)) for y in sounds], axis=1)


def summary(name: str, scores: Float[np.ndarray, "scenes 2 3"]) -> list[object]:
    gains = scores[:, 1] - scores[:, 0]
    (index, ratio, level), worst = gains.mean(axis=0), gains.min(axis=0)
    indices = (f"{x:.3f}" for x in (scores[:, 0, 0].mean(), index, worst[0]))
    return [name, len(scores), *indices, ratio, level, worst[2]]


def main() -> None:
    sounds = {name: list(recordings(scenes, talkers())) for name, scenes in conditions().items()}
    header = ["STOI of the input", "gain", "least gain", "SI-SDR gain", "talker's level", "lowest"]
    for programme in ("speech-in-noise", "auto"):
        aid = functools.partial(binaural_aid, programme=programme)
        rows = [summary(name, np.array([score(x, aid) for x in sounds[name]])) for name in sounds]
        print_table([programme, "scenes", *header], rows, 1)


if __name__ == "__main__":
    main()
