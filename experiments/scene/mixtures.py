"""Random scenes, to fit the scene model's networks to.

None of their talkers, noises or rooms is among those of the tests. The rooms are statistical: a
direct sound, some reflections and a diffuse tail, on a head that is invented for the purpose.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from experiments.common import RESULTS, data_file
from experiments.scene import heads
from experiments.scene.rooms import EARLY, FRONT_MICROPHONES, RATE, heard
from jaxhear import FilterBank, read_audio
from jaxhear.models.scene.localisation import DELAYS, interaural_phases

TALKERS = slice(226)
NOISES = (
    *("noises/airplane", "noises/birds", "noises/busy_street", "noises/cafe", "noises/crowd"),
    *("noises/laboratory", "noises/library", "noises/office", "noises/paper", "noises/wind"),
    *("noises/slide_projector", "noises/subway_station", "noises/walk_on_gravel"),
    *("noises/windshield_wipers", "events/baby_cry", "events/chainsaw", "events/clock_tick"),
    *("events/dog_bark", "events/helicopter", "events/rain", "events/sea_waves"),
)

Signal = Float[np.ndarray, " samples"]

SCENES, FRAMES, HOP = 1600, 384, 256
BINS = np.r_[1:48, 48:96:2, 98:248:6]
"""To save time, a fit takes these bins of one frame in four."""

FRONT, BEHIND = 33, 168
"""A voice may be the talker up to the first azimuth. So it may from the second on, which is how the
talker sounds if the microphones are listed rear first."""
HOLD = 1.5
"""The seconds for which a voice that has stopped is still the talker."""

DEVICES = {
    "111 111": 54,
    **{"101 101": 8, "110 110": 5, "100 100": 8, "111 000": 4, "101 000": 3, "100 000": 1},
    **{"011 111": 2, "101 111": 1, "110 111": 1, "100 111": 1},
    **{"alike": 3, "inverted": 5, "rear first": 4},
}
"""The microphones that work, or another fault, and the percentage of the scenes that have it."""

_LENGTH = FRAMES * HOP
_WINDOW = FilterBank(RATE)._windows()[0].astype("f")


class SomeBins(FilterBank):
    @property
    def frequencies(self) -> np.ndarray:
        return super().frequencies[BINS]


BANK = SomeBins(RATE, hop=0.016, delay=0.032)


class Scenes(NamedTuple):
    """What a fit is given.

    Attributes:
        spectra: The six microphones, and then the talker's early sound at each ear.
        delays: The talker's between the ears. It is infinite if no talker is in front, and NaN if
            the microphones cannot tell.
    """

    spectra: Complex[np.ndarray, "*scenes frames 8 bins"]
    delays: Float[np.ndarray, "*scenes frames"]

    def pick(self, rng: np.random.Generator) -> "Scenes":
        """One of them, which may be mirrored."""
        k = rng.integers(len(self.delays))
        if rng.random() < 0.5:
            return Scenes(self.spectra[k], self.delays[k])
        return Scenes(self.spectra[k][:, [3, 4, 5, 0, 1, 2, 7, 6]], -self.delays[k])


def scenes() -> Scenes:
    """They take 4 GB, and are kept in results/ for the next fit."""
    files = [RESULTS / f"scene_{name}.npy" for name in Scenes._fields]
    if not files[-1].exists():
        RESULTS.mkdir(exist_ok=True)
        mixtures, delays = Mixtures(np.random.default_rng(0)), np.zeros((SCENES, FRAMES), "f")
        spectra = np.lib.format.open_memmap(files[0], "w+", "F", (SCENES, FRAMES, 8, len(BINS)))
        for k in range(SCENES):
            spectra[k], delays[k] = mixtures.draw()
        np.save(files[1], delays)
    return Scenes(*(np.load(file, mmap_mode="r") for file in files))


class Listener:
    """An invented head, and a second of a diffuse sound on it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.head = scipy.signal.resample_poly(heads.invented(rng), 1, 3, axis=1).astype("f")
        self.height = rng.uniform(0, 1)
        places = np.rint(self.scattered(rng, 24) / 5).astype(int) % heads.AZIMUTHS
        noise = rng.standard_normal((24, RATE // 2 + 1, 2), "f").view("F")
        spectra = (noise * scipy.fft.rfft(self.head[places], RATE, axis=1)).sum(axis=0)
        self.diffuse = scipy.fft.irfft(spectra, axis=0) * (RATE / 48) ** 0.5

    def scattered(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
        """The azimuths that give the same delays as directions all round, above and below."""
        angles = (np.arange(count) + rng.random(count)) * 2 * np.pi / count
        sideways = np.sin(angles) * np.sqrt(1 - self.height * rng.random(count) ** 2)
        azimuths = np.degrees(np.arcsin(sideways))
        return rng.permutation(np.where(np.cos(angles) > 0, azimuths, 180 - azimuths))

    def direct(self, azimuth: float) -> Float[np.ndarray, "taps 6"]:
        return self.head[round(azimuth / 5) % heads.AZIMUTHS]

    def delay(self, azimuth: float) -> float:
        """The delay between the ears that best fits the direct sound."""
        left, right = np.fft.rfft(self.direct(azimuth)[:, FRONT_MICROPHONES].T, 512)[:, BINS]
        delays = np.linspace(DELAYS[0], DELAYS[-1], 71)
        errors = np.angle(left * right.conj()) + interaural_phases(delays, BANK.frequencies)
        return delays[np.cos(errors).sum(axis=1).argmax()]

    def responses(
        self, rng: np.random.Generator, azimuths: np.ndarray, seconds: float, ratio: float
    ) -> Float[np.ndarray, "azimuths taps 6"]:
        """As the head turns, in a room of this RT60 and this direct-to-reverberant ratio in dB."""
        time, count = np.arange(int(max(0.8 * seconds, 0.1) * RATE)) / RATE, 24
        energy = np.exp(-13.8 * time / seconds) * (time > 0.002)
        energy *= 10 ** (-ratio / 10) / energy.sum()
        diffuse = np.clip(time / rng.uniform(0.02, 0.08), 0, 1) ** 2
        discrete = energy * (1 - diffuse)
        starts = np.sort(rng.choice(len(time), count, p=discrete / discrete.sum()))
        gains = rng.exponential(size=count) ** 2 * np.exp(-np.arange(count) / 12)
        gains = np.sqrt(gains / gains.sum() * discrete.sum())
        offsets = self.scattered(rng, count) - azimuths[0]
        offsets[:2] *= rng.random(2) < 0.4  # From the floor, a table or the ceiling.
        pole = rng.uniform(0, 0.4)  # Walls and air take the high frequencies.
        responses = []
        for azimuth in azimuths:
            tail = np.roll(self.diffuse, rng.integers(RATE), axis=0)[: len(time)]
            response = tail * np.sqrt(energy * diffuse)[:, None]
            for start, gain, offset in zip(starts, gains, offsets, strict=True):
                response[start : start + self.head.shape[1]] += gain * self.direct(azimuth + offset)
            response = scipy.signal.lfilter([1 - pole / 2], [1, -pole], response, axis=0)
            response[: self.head.shape[1]] += self.direct(azimuth)
            responses.append(response)
        return np.array(responses, "f")


class Source(NamedTuple):
    """A sound from `start` to `stop`, and its azimuth before the head turns and after."""

    sound: Signal
    is_voice: bool
    azimuths: Float[np.ndarray, " 2"]
    start: int
    stop: int
    level: float
    ratio: float

    def distances(self, turn: int) -> Float[np.ndarray, " frames"]:
        """From ahead in degrees, or infinite while it cannot be the talker."""
        time = HOP * np.arange(1, FRAMES + 1)
        angles = np.abs((self.azimuths + 180) % 360 - 180)[(time > turn).astype(int)]
        speaks = self.is_voice & (time > self.start) & (time < self.stop + HOLD * RATE)
        return np.where(speaks & ((angles <= FRONT) | (angles >= BEHIND)), angles, np.inf)


class Mixtures:
    """Draws the sounds, their places and times, the room, and the device with its faults."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.listeners = rng, [Listener(rng) for _ in range(120)]
        files = sorted(data_file("corpus/talkers").iterdir())[TALKERS]
        self.talkers = [read_audio(file).samples[:, 0] for file in files]
        self.noises = [read_audio(data_file(f"corpus/{x}.flac")).samples[:, 0] for x in NOISES]
        self.hiss = rng.standard_normal((2 * _LENGTH, 6), "f")

    def draw(self) -> Scenes:
        """One scene. At each moment the talker is the voice that is nearest to ahead."""
        rng = self.rng
        listener, seconds = self.listeners[rng.integers(120)], rng.uniform(0.15, 0.85)
        sources, turn = self._sources(), int(rng.uniform(0.25, 0.75) * _LENGTH)
        distances = np.array([source.distances(turn) for source in sources])
        talker = np.where(np.isfinite(distances).any(axis=0), distances.argmin(axis=0), -1)
        device = rng.choice(list(DEVICES), p=np.array(list(DEVICES.values())) / 100)
        order, gains = self._wiring(device)
        ears = [k + np.argmax(np.isfinite(gains[k : k + 3])) for k in FRONT_MICROPHONES]

        audio, delays = np.zeros((_LENGTH, 8), "f"), np.full(FRAMES, np.inf)
        after = np.clip((np.arange(_LENGTH, dtype="f") - turn) / (0.2 * RATE) + 0.5, 0, 1)
        for k, source in enumerate(sources):
            azimuths = source.azimuths[: len(set(source.azimuths))]
            responses = listener.responses(rng, azimuths, seconds, source.ratio)[..., order]
            parts = [source.sound * x for x in ([1 - after, after] if azimuths[1:].size else [1])]
            whole = sum(map(heard, parts, responses))
            size = whole[source.start : source.stop, FRONT_MICROPHONES].std() + 1e-9
            scale = np.float32(10 ** (source.level / 20) / size)
            audio[:, :6] += scale * whole
            if (talker == k).any():
                early = sum(map(heard, parts, responses[:, : round(EARLY * RATE) + 30, ears]))
                audio[:, 6:] += scale * early * np.repeat(talker == k, HOP)[:, None]
                own = np.where(after[::HOP] > 0.5, *map(listener.delay, source.azimuths[::-1]))
                delays = np.where((talker == k) & (distances[k] <= FRONT), own, delays)
        hiss = self.hiss[rng.integers(_LENGTH) :][:_LENGTH, order]
        audio[:, :6] += 10 ** (-rng.uniform(28, 75) / 20) * hiss

        audio = np.pad(audio.T, [(0, 0), (len(_WINDOW) - HOP, 0)])
        frames = np.lib.stride_tricks.sliding_window_view(audio, len(_WINDOW), 1)[:, ::HOP]
        gains = 0.02 * np.append(gains, np.nan_to_num(gains[ears]))
        spectra = scipy.fft.rfft(frames * _WINDOW)[..., BINS].swapaxes(0, 1) * gains[:, None]
        return Scenes(spectra, delays if device[4] == "1" else np.full(FRAMES, np.nan))

    def _wiring(self, device: str) -> tuple[np.ndarray, np.ndarray]:
        """The microphone in each channel, and its gain, which is NaN if it is absent."""
        rng, order = self.rng, np.arange(6)
        gains = 10 ** (rng.choice([0, 0.2, 1]) * rng.normal(size=6) / 20)
        if device == "alike":
            return 0 * order, np.ones(6)
        if device == "inverted":
            gains[rng.choice([0, 0, 0, 1, 2])] *= -1
        elif device == "rear first":
            order = np.array([2, 1, 0, 5, 4, 3])
        else:
            gains[[x == "0" for x in device.replace(" ", "")]] = np.nan
        if not device[0].isdigit() and rng.random() < 0.25:
            gains[[1, 4]] = np.nan
        return order, gains

    def _sources(self) -> list[Source]:
        """A talker in front, and others that are mostly further out, and often not by much."""
        rng = self.rng
        azimuth = rng.normal(0, 4) if rng.random() < 0.3 else rng.uniform(-32, 32)
        turn = rng.uniform(-30, 30) * (rng.random() < 0.6) - azimuth if rng.random() < 0.25 else 0
        ratio = rng.uniform(-7, 10) if rng.random() < 0.9 else 40
        snr = rng.uniform(-6, 6) if rng.random() < 0.82 else rng.uniform(6, 40)

        def source(
            sound: Signal, is_voice: bool, place: float, level: float, late: float
        ) -> Source:
            moves = level != 0 and rng.random() < 0.08
            azimuths = 5 * np.rint(np.array([place, -place if moves else place + turn]) / 5)
            start = int((rng.random() < late) * rng.uniform(0, 2.5) * RATE)
            stop = int(rng.uniform(3, 4.5) * RATE) if rng.random() < 0.08 else _LENGTH
            sound[:start], sound[stop:] = 0, 0
            return Source(sound, is_voice, azimuths, start, stop, level, ratio + rng.normal(0, 2))

        sources = [source(self._sound(self.talkers, _LENGTH), True, azimuth, 0, 0.5)]
        count = rng.choice([1, 1, 1, 1, 1, 2, 3])
        for _ in range(count):
            is_voice, least = rng.random() < 0.55, max(abs(azimuth), abs(azimuth + turn)) + 17
            place = rng.uniform(least, least + 18 if rng.random() < 0.45 else 180)
            place *= rng.choice([-1, 1])
            if not is_voice and rng.random() < 0.12:
                place = azimuth + rng.choice([0, 15]) * rng.normal()
            sound = self._sound(self.talkers, _LENGTH) if is_voice else self._noise(_LENGTH)
            level = -snr - 10 * np.log10(count)
            sources.append(source(sound, is_voice, place, level, 0.2))
        if rng.random() < 0.15:  # A noise from all round.
            far = source(self._noise(_LENGTH), False, 90, -snr - rng.uniform(0, 15), 0)
            sources.append(far._replace(ratio=-30))
        return sources[int(rng.random() < 0.04) :]

    def _noise(self, length: int) -> Signal:
        kind = self.rng.random()
        if kind < 0.33:
            return self._coloured(self._music(length))
        if kind < 0.48:
            return self._coloured(self.rng.normal(size=length), 0.99)
        return self._sound(self.noises, length)

    def _sound(self, sounds: list[Signal], length: int) -> Signal:
        sound = sounds[self.rng.integers(len(sounds))]
        places = self.rng.integers(len(sound)) + self.rng.uniform(0.87, 1.15) * np.arange(length)
        return self._coloured(np.interp(places % len(sound), np.arange(len(sound)), sound))

    def _coloured(self, sound: Signal, most: float = 0.5) -> Signal:
        zero, pole = self.rng.uniform(-0.5, 0.6), self.rng.uniform(-0.2, most)
        sound = scipy.signal.lfilter([1, -zero], [1, -pole], sound)
        return (sound / (sound.std() + 1e-9)).astype("f")

    def _music(self, length: int) -> Signal:
        """Three voices of harmonic notes with vibrato, bowed or plucked."""
        rng, music = self.rng, np.zeros(length + 2 * RATE, "f")
        for lowest in rng.uniform([60, 130, 260], [130, 260, 520]):
            start, slope, decay = 0, rng.uniform(0.7, 2), rng.choice([0.3, 5])
            cycle = np.fft.irfft(np.append(0, rng.random(12) * np.arange(1, 13) ** -slope), 1024)
            while start < length:
                time = np.arange(int(rng.uniform(0.15, 1.5) * RATE), dtype="f") / RATE
                pitch = lowest * 2 ** (rng.integers(13) / 12)
                phase = pitch * (time + rng.uniform(0, 3e-4) * np.sin(35 * time))
                envelope = np.minimum(25 * np.minimum(time, time[::-1]), 1) * np.exp(-decay * time)
                note = cycle[(phase * 1024).astype(int) % 1024] * envelope * rng.uniform(0.3, 1)
                music[start : start + len(time)] += note
                start += int(0.85 * len(time))
        return music[:length] / music.std() + 0.03 * rng.standard_normal(length, "f")
