"""The denoiser beside logmmse and noisereduce, on talkers and noises left out of its fit.

python -m experiments.logpower.denoising [NAME ...] picks among the functions that end this file.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import logmmse
import noisereduce
import numpy as np
import scipy.signal
import soxr
from matplotlib import colormaps
from pesq import pesq
from pystoi import stoi

import jaxhear
from experiments.common import data_file, keep_figure, print_table, recording
from experiments.logpower import corpus
from experiments.logpower.corpus import RATE, Signal, unit
from jaxhear import Denoiser
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.plots.figures import new_figure

SIZE, SNR = 10 * RATE, 5.0
OTHER_NOISES = ("kitchen_dishes", "babble_restaurant", "car_60mph")


class Clip(NamedTuple):
    """`sample` is the ten seconds of the recording that come before `noise`."""

    name: str
    clean: Signal
    noise: Signal
    sample: Signal

    @property
    def noisy(self) -> Signal:
        return self.clean + self.noise


def clips() -> list[Clip]:
    """Each noise with a LibriSpeech talker, and then each with a VCTK one."""
    noises = corpus.noises("report") | {name: recording(f"noise/{name}") for name in OTHER_NOISES}
    noises["strings"] = recording("speech/music_brahms_strings")
    read = [x for x in corpus.talkers("report") if len(x) >= SIZE]
    studio = [recording(f"speech/{name}") for name in ("vctk_p225_f", "vctk_p226_m")]
    talkers = [read[k % len(read)] for k in range(len(noises))]
    talkers += [studio[k % 2][k // 2 * SIZE :] for k in range(len(noises))]
    found = []
    for talker, (name, sound) in zip(talkers, 2 * [*noises.items()], strict=True):
        sound = np.resize(sound, 2 * SIZE)
        sound = sound * np.float32(0.03 * 10 ** (-SNR / 20) / sound[SIZE:].std())
        found.append(Clip(name, 0.03 * unit(talker[:SIZE]), sound[SIZE:], sound[:SIZE]))
    return found


def denoised(noisy: Signal, rate: int = RATE, **settings: object) -> Signal:
    return np.asarray(jaxhear.process(Denoiser(rate, **settings), noisy))


METHODS: dict[str, Callable[[Clip], Signal]] = {
    "noisy": lambda clip: clip.noisy,
    "noisereduce": lambda clip: noisereduce.reduce_noise(clip.noisy, RATE),
    "noisereduce, sample": lambda c: noisereduce.reduce_noise(c.noisy, RATE, True, c.sample),
    "logmmse": lambda clip: np.pad(logmmse.logmmse(clip.noisy, RATE), (0, SIZE))[:SIZE],
    "low latency, no network": lambda clip: denoised(clip.noisy, low_latency=True, network=False),
    "low latency": lambda clip: denoised(clip.noisy, low_latency=True),
    "no network": lambda clip: denoised(clip.noisy, network=False),
    "default": lambda clip: denoised(clip.noisy),
    "with the sample": lambda clip: denoised(clip.noisy, noise=clip.sample),
}
OURS = ("no network", "default", "with the sample")


def scores(clean: Signal, output: Signal) -> list[float]:
    return [pesq(RATE, clean, output, "wb"), stoi(clean, output, RATE), si_sdr(clean, output)]


def methods() -> None:
    """Every method on average, and ours in each noise."""
    every = clips()
    results = {
        name: np.array([scores(clip.clean, method(clip)) for clip in every])
        for name, method in METHODS.items()
    }
    rows = [[name, *table.mean(axis=0)] for name, table in results.items()]
    print_table(["method", "PESQ", "STOI", "SI-SDR (dB)"], rows, digits=3)
    means = np.stack([results[name][:, 2].reshape(2, -1).mean(axis=0) for name in OURS], axis=1)
    rows = [[clip.name, *row] for clip, row in zip(every, means, strict=False)]
    print_table(["SI-SDR (dB)", *OURS], rows, digits=1)


def conditions() -> None:
    """SI-SDR at other ratios and rates, and with samples that fit badly."""
    every, rows = clips()[::2], []

    def row(label: str, snr: float = SNR, rate: int = RATE) -> list[object]:
        results = []
        for clip in every:
            gain = 10 ** ((SNR - snr) / 20)
            sounds = clip.clean, clip.clean + gain * clip.noise, (gain or 1) * clip.sample
            clean, noisy, sample = (soxr.resample(x, RATE, rate) for x in sounds)
            settings = {"network": False}, {}, {"noise": sample}
            results.append([si_sdr(clean, denoised(noisy, rate, **each)) for each in settings])
        return [label, *np.mean(results, axis=0)]

    rows += [row(f"{snr:g} dB", snr) for snr in (-5, SNR, 15, 25)] + [row("no noise", np.inf)]
    rows += [row(f"{rate / 1000:g} kHz", rate=rate) for rate in (8000, 44100)]
    print_table(["SI-SDR (dB)", *OURS], rows, digits=1)

    samples: dict[str, Callable[[int], Signal]] = {
        "10 s": lambda k: every[k].sample,
        "2 s": lambda k: every[k].sample[: 2 * RATE],
        "20 dB too loud": lambda k: 10 * every[k].sample,
        "20 dB too quiet": lambda k: every[k].sample / 10,
        "of another noise": lambda k: every[k - 1].sample,
    }
    without, rows = [si_sdr(clip.clean, denoised(clip.noisy)) for clip in every], []
    for label, sample in samples.items():
        found = [si_sdr(c.clean, denoised(c.noisy, noise=sample(k))) for k, c in enumerate(every)]
        gains = np.subtract(found, without)
        rows.append([label, gains.mean(), gains.min()])
    print_table(["sample", "mean gain in SI-SDR (dB)", "worst clip"], rows, digits=1)


def voicebank() -> None:
    """Test pairs of VoiceBank-DEMAND, on which nothing was fitted or chosen."""
    folders = (sorted(data_file(f"voicebank/{kind}").iterdir()) for kind in ("clean", "noisy"))
    pairs = [
        [jaxhear.read_audio(file, RATE).samples[:, 0] for file in files]
        for files in zip(*folders, strict=True)
    ]
    longest, rows = max(len(clean) for clean, _ in pairs), []
    for name in ("noisy", "low latency, no network", "low latency", "default"):
        results = []
        for clean, noisy in pairs:  # One length compiles once.
            padded = np.pad(noisy, (0, longest - len(noisy)))
            output = METHODS[name](Clip(name, padded, 0 * padded, padded))
            results.append(scores(clean, output[: len(clean)]))
        rows.append([name, *np.mean(results, axis=0)])
    print_table([f"{len(pairs)} pairs", "PESQ", "STOI", "SI-SDR (dB)"], rows, digits=3)


def speed() -> None:
    """In processor time, summed over the cores."""
    clip, rows = clips()[0], []
    choices = {"network": False}, {}, {"noise": clip.sample}, {"low_latency": True}
    for name, settings in zip((*OURS, "low latency"), choices, strict=True):
        model, seconds = Denoiser(RATE, **settings), []
        for _ in range(8):
            start = time.process_time()
            jaxhear.process(model, clip.noisy).block_until_ready()
            seconds.append(time.process_time() - start)
        rows.append([name, SIZE / RATE / np.median(seconds[1:])])
    print_table(["method", "times real time"], rows, digits=0)


def figure() -> None:
    clip = next(clip for clip in clips()[::-1] if clip.name == "typewriter")
    shown = {"Clean": clip.clean, "With a typewriter": clip.noisy}
    shown |= {"Denoised": denoised(clip.noisy), "With a sample": METHODS[OURS[2]](clip)}
    drawing, axes = new_figure(2, 2, size=(7.0, 3.4), sharex=True, sharey=True)
    for panel, (name, audio) in zip(axes.flat, shown.items(), strict=True):
        hertz, seconds, power = scipy.signal.spectrogram(audio[: 4 * RATE], RATE, "hann", 256, 0)
        level = 10 * np.log10(power / clip.clean.var() + 1e-15)
        panel.pcolormesh(
            seconds, hertz / 1000, level, vmin=-70, vmax=-20, cmap=colormaps["magma"].resampled(6)
        )
        panel.set(title=name, xlabel="Time (s)", ylabel="Frequency (kHz)")
        panel.label_outer()
    keep_figure("denoiser", drawing)


if __name__ == "__main__":
    np.seterr(all="warn", under="ignore")  # Importing logmmse makes NumPy raise on underflow.
    for part in (methods, conditions, voicebank, speed, figure):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
