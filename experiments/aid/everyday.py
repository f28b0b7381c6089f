"""Everyday sounds through each aid, beside the plain compensator.

No talker, noise, music or room here was in the fit of the programme, though the music and the
noises guided its design. The directions are five from 0° to 180° on a KEMAR, in turn in a room and
with none, and two places in a measured cafeteria.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float
from pystoi import stoi

from experiments.common import TALKERS, data_file, print_table, recording
from experiments.scene.heads import measured
from experiments.scene.rooms import RATE, Room, heard
from jaxhear import Audiogram, BinauralAid, FilterBank, HearingAid, at_level, process
from jaxhear.aid import Programme
from jaxhear.io.audio import read_response
from jaxhear.metrics.fidelity import si_sdr

SAMPLES = 8 * RATE
TIME = np.arange(SAMPLES) / RATE
N3 = Audiogram.standard("N3")
NORMAL = Audiogram(N3.frequencies, 0 * N3.levels)
MICROPHONES = {"one microphone": [0], "two": [0, 2], "six": [*range(6)]}
NOISES = ("car_60mph", "city_traffic", "babble_restaurant", "kitchen_dishes")
ROOM_NOISE = 35.0
PAUSE = slice(3 * RATE, 6 * RATE)
PLAIN = {"suppressor": False, "directional": False}

Signal = Float[np.ndarray, " samples"]
Sound = Float[np.ndarray, "samples channels"]


FAULTS = {
    "one side dead": lambda x: x * (np.arange(x.shape[1]) >= x.shape[1] // 2),
    "a front microphone dead": lambda x: x * (np.arange(x.shape[1]) > 0),
    "a front microphone NaN": lambda x: x * np.where(np.arange(x.shape[1]) > 0, 1, np.nan),
    "all channels alike": lambda x: x[:, [0] * x.shape[1]],
    "a front microphone inverted": lambda x: x * np.where(np.arange(x.shape[1]) > 0, 1, -1),
    "listed rear first": lambda x: x[:, [2, 1, 0, 5, 4, 3] if x.shape[1] == 6 else [1, 0]],
}


def sweep(pitch: Signal, overtones: list[float]) -> Signal:
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    return sum(size * np.sin(k * phase) for k, size in enumerate([1, *overtones], 1))


ALARMS = {
    "smoke alarm": sweep(3100 + 0 * TIME, []) * (TIME % 1 < 0.5) * (TIME % 4 < 3),
    "siren": sweep(1050 - 400 * np.cos(np.pi * TIME / 2), [0.3, 0.3]),
    "steady warning tone": sweep(1000 + 0 * TIME, []),
}


@functools.cache
def cafeteria() -> list[Sound]:
    """The first place is ahead."""
    files = [data_file(f"rooms/cafeteria/{place}.wav") for place in "ABCDEF"]
    return [read_response(file, RATE)[:, [0, 2, 4, 1, 3, 5]] for file in files]


@functools.cache
def directions() -> list[Sound]:
    room = Room.draw(np.random.default_rng(2024))
    rooms = [room._replace(reverberation_time=0.4 * (1 - k % 2)) for k in range(5)]
    simulated = [x.responses(measured(), 45 * k, 1.5)[0] for k, x in enumerate(rooms)]
    return simulated + cafeteria()[1::3]


def excerpt(name: str, index: int) -> Signal:
    return np.resize(np.roll(recording(name), -index * RATE), SAMPLES)


def placed(signal: Signal, response: Sound, level: float) -> Sound:
    return np.asarray(at_level(heard(signal, response), level))


def in_a_room(signals: list[Signal], level: float, step: int = 1) -> Iterator[Sound]:
    """The signals take turns in the directions, over a faint noise at each microphone."""
    white = np.random.default_rng(0).normal(size=(SAMPLES, 6))
    noise = np.asarray(at_level(scipy.signal.lfilter([1], [1, -0.9], white, axis=0), ROOM_NOISE))
    for index, response in enumerate(directions()[::step]):
        yield placed(signals[index % len(signals)], response, level) + noise


def played(
    sound: Sound, ear: Audiogram = N3, directional: bool = True, **settings: object
) -> Sound:
    """Through the aid that has these microphones."""
    settings |= {"canceller": False}
    if sound.shape[1] == 6:
        aid = BinauralAid(ear, RATE, scene=directional, **settings)
    else:
        aid = HearingAid(ear, RATE, microphones=sound.shape[1], beamformer=directional, **settings)
    return np.asarray(process(aid, sound)).reshape(SAMPLES, -1)


def levels(sound: Sound, seconds: float) -> Signal:
    return 10 * np.log10(np.mean(sound.reshape(-1, int(seconds * RATE * sound.shape[1])) ** 2, 1))


def over_plain(sound: Sound, seconds: float = 8.0) -> Signal:
    """In each stretch of that length in which the sound is within 10 dB of its loudest."""
    ours, plain = (levels(played(sound, **x), seconds) for x in ({}, PLAIN))
    return (ours - plain)[plain > plain.max() - 10]


def level_range(sound: Sound) -> float:
    return float(np.diff(np.percentile(levels(sound, 0.125), [5, 95]))[0])


def swell(sound: Sound, **settings: object) -> float:
    """The rise of the room's noise from its least, within the pause and once the echo has died."""
    each = levels(played(sound, **settings)[PAUSE][RATE // 2 :], 0.25)
    return float(np.max(each - np.minimum.accumulate(each)))


def in_noise(channels: list[int], others: list[str], **settings: object) -> np.ndarray:
    """The gain in STOI and in SI-SDR for a talker ahead in the cafeteria, at 0 dB, from 2 s on."""
    gains = []
    for index, other in enumerate(others):
        speech = np.roll(excerpt(f"speech/{TALKERS[index % 4]}", 0), 2 * RATE) * (TIME >= 2)
        target = placed(speech, cafeteria()[0], 64.0)[:, channels]
        sound = target + placed(excerpt(other, 3), cafeteria()[1 + index % 5], 65.0)[:, channels]
        scores = [
            [stoi(target[2 * RATE :, 0], x, RATE), si_sdr(target[2 * RATE :, 0], x)]
            for x in (y[2 * RATE :, 0] for y in (sound, played(sound, NORMAL, **settings)))
        ]
        gains.append(np.subtract(*scores[::-1]))
    return np.mean(gains, axis=0)


def column(channels: list[int]) -> Iterator[tuple[str, str]]:
    def each(signals: list[Signal], level: float, step: int = 1) -> list[Sound]:
        return [sound[:, channels] for sound in in_a_room(signals, level, step)]

    talkers = [excerpt(f"speech/{name}", 0) for name in TALKERS]
    yield "a lone talker", f"{min(over_plain(x)[0] for x in each(talkers, 65.0)):.1f}"
    for name, alarm in ALARMS.items():
        yield name, f"{min(over_plain(x, 0.5).min() for x in each([alarm], 75.0)):.1f}"
    noises = [excerpt(f"noise/{name}", 0) for name in NOISES[:3]]
    lowered = [over_plain(x)[0] for x in each(noises, 65.0)]
    yield "steady noise", f"{max(lowered):.1f} ({np.median(lowered):.1f})"

    music = each([excerpt("speech/music_brahms_strings", 3 * k) for k in range(5)], 70.0)
    widened = [level_range(played(x)) - level_range(x[:, ::3]) for x in music]
    yield "music: its range, over the input's", f"{max(widened):.1f} ({np.median(widened):.1f})"
    paused = each([x * (abs(TIME - 4.5) > 1.5) for x in talkers], 65.0, 2)
    yield "swell in a pause", f"{max(swell(x) - swell(x, **PLAIN) for x in paused):.1f}"

    in_full = Programme(FilterBank(RATE), depths=np.ones((len(Programme.KINDS), 2)))
    others = {
        "noise": [f"noise/{name}" for name in NOISES[1:]],
        "another voice": [f"speech/{name}" for name in TALKERS[::-1][:3]],
        "music": ["speech/music_brahms_strings"] * 2,
    }
    for name, sounds in others.items():
        ours, full = (in_noise(channels, sounds, programme=x) for x in ("auto", in_full))
        yield f"a talker ahead in {name}: STOI", f"{ours[0]:.3f} ({full[0]:.3f})"
        yield f"a talker ahead in {name}: SI-SDR", f"{ours[1]:.1f} ({full[1]:.1f})"


def with_faults(channels: list[int]) -> Iterator[tuple[str, str]]:
    """The level of a talker ahead at the worse ear, in quiet and in noise at 5 dB.

    It is that of the part of the output which is coherent with the talker.
    """
    talker = placed(excerpt("speech/vctk_p226_m", 0), cafeteria()[0], 65.0)[:, channels]
    noise = placed(excerpt("noise/city_traffic", 0), cafeteria()[4], 60.0)[:, channels]

    def level(sound: Sound) -> float:
        ears = played(sound, NORMAL).T
        pairs = ([scipy.signal.csd(x, ear)[1] for x in talker.T] for ear in ears)
        own = np.array([scipy.signal.welch(x)[1] for x in talker.T])
        shares = [np.max(np.sum(np.abs(x) ** 2 / own, 1) / own.sum(1)) for x in pairs]
        return 10 * np.log10(min(shares))

    for name, fault in ({"none": lambda x: x} | FAULTS).items():
        yield name, ", ".join(f"{level(fault(x)):.1f}" for x in (talker, talker + noise))


def main() -> None:
    for rows, names in ((column, [*MICROPHONES]), (with_faults, ["two", "six"])):
        columns = [dict(rows(MICROPHONES[name])) for name in names]
        print_table(["", *names], [[row, *(x[row] for x in columns)] for row in columns[0]])


if __name__ == "__main__":
    main()
