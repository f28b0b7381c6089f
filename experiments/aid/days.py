"""Endless random stretches of a day, with the kind of scene at each moment, to fit `Programme` to.

None of their talkers, noises, music or rooms is among those of `everyday.py`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import soundfile
import soxr
from jaxtyping import Float, Int

from experiments.common import data_file
from experiments.scene import heads
from experiments.scene.rooms import RATE, Room, heard
from jaxhear import read_audio
from jaxhear.aid.programme import KINDS
from jaxhear.dsp.levels import power_at

SAMPLES = 320 * 512
STEADY = (
    *("noises/airplane", "noises/boiling_water", "noises/busy_street", "noises/cafe"),
    *("noises/ceiling_fan", "noises/construction_site", "noises/crowd", "noises/dryer"),
    *("noises/highway", "noises/laboratory", "noises/laundry_room", "noises/office"),
    *("noises/rain_on_umbrella", "noises/slide_projector", "noises/subway_station"),
    *("noises/train", "noises/wind", "events/helicopter", "events/rain", "events/sea_waves"),
)
EVENTS = (
    *("events/baby_cry", "events/clock_tick", "events/dog_bark", "events/person_sneeze"),
    *("events/rooster", "noises/birds", "noises/paper", "noises/typewriter"),
    "noises/walk_on_gravel",
)
STORIES = {
    # What sounds first, and what joins it or, after a "/", takes its place: how often.
    "voice": 5,
    "ahead": 1,
    "event": 1.5,
    "ahead / voice": 1,
    "voice / ahead": 0.5,
    "noise": 2,
    "music": 6,
    "alarm": 3,
    "voice ahead": 5,
    "noise ahead": 6,
    "music ahead": 3,
    "event ahead": 1,
    "ahead noise": 0.5,
    "noise voice": 2.5,
    "noise alarm": 1.5,
    "ahead alarm": 0.5,
    "noise / voice": 0.5,
    "noise / music": 0.5,
    "voice / music": 0.5,
    "music / noise": 0.5,
    "voice / noise": 0.5,
    "alarm / noise": 0.3,
}
ALIKE = {"music": 3.0, "noise": 3.0, "voice": 1.5, "noise ahead": 2.0}
"""The hardest to tell apart. In these, half of the noises are babble, and many have little bass."""

Signal = Float[np.ndarray, " samples"]


class Places(NamedTuple):
    """A head in a room: the responses to a place within 30° of ahead, and to some further out."""

    ahead: Float[np.ndarray, "taps 6"]
    others: list[Float[np.ndarray, "taps 6"]]

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Places":
        head = heads.invented(rng)
        room = Room.draw(rng)
        room = room._replace(reverberation_time=rng.uniform(0.16, 0.7) * (rng.random() > 0.25))
        azimuths = [rng.triangular(-30, 0, 30), rng.choice([-1, 1]) * rng.uniform(35, 60)]
        azimuths += [*rng.uniform(50, 310, 3)]
        ahead, *others = (room.responses(head, x, rng.uniform(0.8, 1.9))[0] for x in azimuths)
        return cls(ahead.astype("f"), [x.astype("f") for x in others])


def music_in(folder: Path) -> list[Signal]:
    """Two stretches of each piece, of half a minute or more, among the Ogg files under `folder`."""
    stretches = []
    for path in sorted(folder.rglob("*.ogg")):
        with soundfile.SoundFile(path) as file:
            for share in (0.2, 0.6) if file.frames > 30 * file.samplerate else ():
                file.seek(int(share * file.frames))
                sound = file.read(12 * file.samplerate, "float32", always_2d=True).mean(axis=1)
                stretches.append(soxr.resample(sound, file.samplerate, RATE))
    return [sound for sound in stretches if sound.std() > 1e-3]


class Days:
    """Draws the sounds, their places and levels, and when each starts."""

    def __init__(self, places: list[Places], music: list[Signal], talkers: slice) -> None:
        def read(names: Sequence[str]) -> list[Signal]:
            return [read_audio(data_file(f"corpus/{x}.flac")).samples[:, 0] for x in names]

        files = sorted(data_file("corpus/talkers").iterdir())[talkers]
        self.talkers = read([f"talkers/{file.stem}" for file in files])
        self.places, self.music, self.steady, self.events = (
            places,
            music,
            *map(read, (STEADY, EVENTS)),
        )

    def draw(
        self, seed: int, channels: list[int], stories: dict[str, float]
    ) -> tuple[Float[np.ndarray, "samples channels"], Int[np.ndarray, " samples"], str]:
        """What the microphones hear, the index of the kind at each sample, and the story."""
        self.rng = rng = np.random.default_rng(seed)
        self.is_hard = stories is ALIKE
        story = rng.choice([*stories], p=np.divide([*stories.values()], sum(stories.values())))
        names, places = story.replace("/", "").split(), self.places[rng.integers(len(self.places))]
        change = int(
            rng.uniform(1, 6) * RATE * (len(names) == 2) * ("/" in story or rng.random() < 0.6)
        )
        late, level = np.arange(SAMPLES) >= change, rng.uniform(52, 80)
        spans = [~late if "/" in story else late | True, late]
        louder = {"noise voice": (0, 15), "noise alarm": (0, 25), "ahead alarm": (3, 20)}
        louder |= {"noise ahead": (-6, 18), "voice ahead": (-5, 8)}
        levels = [level, level + rng.uniform(*louder.get(story, (-6, 6)))]

        in_front = rng.random() < 0.35
        floor = power_at(rng.uniform(10, 43)) ** 0.5 * (rng.random() < 0.6)
        mixture = floor * np.stack([self._coloured(self._white(), 0.98) for _ in channels], 1)
        for name, span, level in zip(names, spans, levels, strict=False):
            order = [places.others[k] for k in rng.permutation(len(places.others))]
            is_ahead = name == "ahead" or ("ahead" not in names and len(names) == 1 and in_front)
            responses = (
                [places.ahead]
                if is_ahead
                else order[: 1 + 2 * (name == "noise" and rng.random() < 0.5)]
            )
            source = self._source(name, alone=len(names) == 1)
            sound = sum(
                heard(np.roll(source, span.argmax() + k * RATE) * span, response[:, channels])
                for k, response in enumerate(responses)
            )
            mixture += sound * power_at(level) ** 0.5 / (sound[span, 0].std() + 1e-9)
        mixture *= 10 ** (rng.choice([0, 0.5]) * rng.normal(size=len(channels)) / 20)
        if self.is_hard and rng.random() < 0.6:
            cut = scipy.signal.butter(2, rng.uniform(120, 550), "highpass", fs=RATE)
            mixture = scipy.signal.lfilter(*cut, mixture, axis=0)
        after = names[-1:] if "/" in story else names
        kinds = [kind_of(each, len(channels)) for each in (names[:1], after)]
        return mixture.astype("f"), np.where(late, kinds[1], kinds[0]), story

    def _source(self, name: str, alone: bool) -> Signal:
        rng = self.rng
        if name == "alarm":
            return self._alarm()
        if name == "noise":
            return self._noise()
        sound = self._excerpt({"music": self.music, "event": self.events}.get(name, self.talkers))
        if name == "music" and rng.random() < 0.5:
            sound = sum(self._wavering(sound) for _ in range(rng.integers(1, 4)))
        if name in ("ahead", "voice") and rng.random() < (0.5 if alone else 0.3):  # A long pause.
            start = rng.uniform(1.5, 7) * RATE
            edges = start + np.cumsum([0, 0.03, rng.uniform(0.4, 3), 0.03]) * RATE
            sound = sound * np.interp(np.arange(SAMPLES), edges, [1, 0, 0, 1]).astype("f")
        return sound

    def _noise(self) -> Signal:
        if self.is_hard and self.rng.random() < 0.5:
            gains = 10 ** (self.rng.normal(0, 3, self.rng.integers(4, 11)) / 20)
            return sum(gain * self._excerpt(self.talkers) for gain in gains)
        kind = self.rng.random()
        if kind < 0.2:
            return sum(self._excerpt(self.talkers) for _ in range(self.rng.integers(4, 9)))
        if kind < 0.3:
            return self._coloured(self._white(), 0.99)
        noise = self._coloured(self._excerpt(self.steady), 0.95)
        if kind < 0.55:  # Traffic: an engine whose speed drifts, and a level that comes and goes.
            drift = np.interp(np.arange(SAMPLES), np.linspace(0, SAMPLES, 6), self.rng.random(6))
            firing = np.cumsum(self.rng.uniform(25, 90) * (1 + 0.3 * drift)) / RATE % 1
            engine = self._coloured(firing - 0.5, 0.9) * self.rng.uniform(0.2, 1)
            return (self._coloured(noise, 0.97) + engine) * (0.5 + drift[::-1])
        return noise

    def _wavering(self, sound: Signal) -> Signal:
        """With a vibrato, and a little late, as from one more player of a part."""
        rng, places = self.rng, np.arange(SAMPLES)
        rate, depth = 2 * np.pi * rng.uniform(4.5, 7) / RATE, rng.uniform(0.003, 0.02)
        late = depth / rate * np.sin(rate * places + rng.uniform(0, 7)) + rng.uniform(0, 800)
        return np.interp(places - late, places, sound).astype("f")

    def _alarm(self) -> Signal:
        """A tone that is steady, swept or in two pitches, with overtones or not, and may beep."""
        rng, time = self.rng, np.arange(SAMPLES) / RATE
        cycle = time * np.exp(rng.uniform(np.log(0.15), np.log(5))) % 1
        octaves = rng.choice(5, p=[0.5, 0.15, 0.1, 0.1, 0.15])
        octaves = [0 * cycle, np.sin(np.pi * cycle) ** 2, cycle, abs(2 * cycle - 1), cycle > 0.5][
            octaves
        ]
        highest = 1800 if octaves.any() and rng.random() < 0.8 else 4500
        pitch = np.exp(rng.uniform(np.log(400), np.log(highest))) * 2 ** (
            -rng.uniform(0.2, 1.3) * octaves
        )
        pitch = pitch * (1.5 if pitch.min() < 300 else 1)
        phase, slope, step = (
            2 * np.pi * np.cumsum(pitch) / RATE,
            rng.choice([1, 2, 3, 30]),
            rng.integers(1, 3),
        )
        orders = np.arange(1.0, min(7800 / pitch.max(), 8), step)
        tone = sum(k**-slope * np.sin((k * phase % (2 * np.pi)).astype("f")) for k in orders)
        if rng.random() < (0.15 if octaves.any() else 0.6):
            beeps = time / rng.uniform(0.15, 1.2)
            is_on = (beeps % 1 < rng.uniform(0.35, 0.7)) & (beeps % rng.choice([1, 4, 5]) < 3)
            tone *= scipy.ndimage.uniform_filter1d(is_on.astype("f"), rng.choice([1, 80]))
        return tone.astype("f")

    def _excerpt(self, sounds: list[Signal]) -> Signal:
        sound = sounds[self.rng.integers(len(sounds))]
        sound = np.resize(np.roll(sound, -self.rng.integers(len(sound))), int(1.2 * SAMPLES))
        sound = soxr.resample(sound, self.rng.uniform(0.85, 1.18), 1, "LQ")
        return self._coloured(sound[:SAMPLES], 0.6)

    def _white(self) -> Signal:
        return self.rng.standard_normal(SAMPLES, "f")

    def _coloured(self, sound: Signal, most: float) -> Signal:
        zero, pole = (
            self.rng.uniform(-0.4, 0.5),
            most * self.rng.random() ** 0.5 * self.rng.choice([0, 1, 1]),
        )
        sound = scipy.signal.lfilter([1, -zero], [1, -pole], sound)
        return (sound / (sound.std() + 1e-9)).astype("f")


def kind_of(names: list[str], microphones: int) -> int:
    """One microphone cannot tell where a talker is, nor part two voices."""
    if "alarm" in names:
        kind = "alarm"
    elif len(names) == 1:
        kind = names[0] if names[0] in KINDS else "quiet"
    elif microphones == 1:
        kind = "quiet" if "voice" in names and "ahead" in names else "speech-in-noise"
    else:
        kind = "speech-in-noise" if "ahead" in names else "speech-elsewhere"
    return KINDS.index(kind)
