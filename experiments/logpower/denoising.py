"""The denoiser beside logmmse and noisereduce, on talkers and noises left out of its fit."""

from collections.abc import Callable, Iterator

import logmmse
import noisereduce
import numpy as np
import scipy.signal
import soxr
from jaxtyping import Float
from pesq import pesq
from pystoi import stoi

import jaxhear
from experiments.common import keep_figure, print_table, recording
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.logpower import Denoiser
from jaxhear.plots.figures import new_figure

RATE, SIZE, SNR = 16000, 20 * 16000, 5.0
TALKERS = {"vctk_p225_f": 25 * RATE, "vctk_p226_m": 45 * RATE}
NOISES = ("white", "kitchen_dishes", "babble_restaurant", "car_60mph")
Signal = Float[np.ndarray, " samples"]


def methods() -> dict[str, Callable[[Signal], Signal]]:
    default, low_latency = Denoiser(RATE), Denoiser(RATE, low_latency=True)
    return {
        "noisy": lambda x: x,
        "noisereduce": lambda x: noisereduce.reduce_noise(x, RATE),
        "logmmse": by_logmmse,
        "jaxhear": lambda x: np.asarray(jaxhear.process(default, x)),
        "jaxhear, low latency": lambda x: np.asarray(jaxhear.process(low_latency, x)),
    }


def by_logmmse(noisy: Signal) -> Signal:
    output = logmmse.logmmse(noisy, RATE)
    return np.pad(output, (0, len(noisy) - len(output)))


def mixture(clean: Signal, noise_name: str) -> Signal:
    white = np.random.default_rng(0).normal(size=SIZE)
    noise = white if noise_name == "white" else recording(f"noise/{noise_name}")[-SIZE:]
    return (clean + noise * clean.std() / noise.std() * 10 ** (-SNR / 20)).astype(np.float32)


def scores(clean: Signal, output: Signal) -> list[float]:
    return [pesq(RATE, clean, output, "wb"), stoi(clean, output, RATE), si_sdr(clean, output)]


def summary(rows: list[list[float]]) -> str:
    return "{:.2f} / {:.3f} / {:.1f}".format(*np.mean(rows, axis=0))


def at_other_rates(clean: Signal) -> Iterator[list[object]]:
    noisy = mixture(clean, "kitchen_dishes")
    for rate in (8000, RATE, 44100):
        wanted, heard = (soxr.resample(x, RATE, rate) for x in (clean, noisy))
        output = np.asarray(jaxhear.process(Denoiser(rate), heard))
        before, after = (
            f"{stoi(wanted, x, rate):.3f} / {si_sdr(wanted, x):.1f}" for x in (heard, output)
        )
        yield [f"{rate} Hz", f"{before} to {after}"]


def main() -> None:
    np.seterr(all="warn", under="ignore")  # Importing logmmse makes NumPy raise on underflow.
    talkers = [recording(f"speech/{name}")[start : start + SIZE] for name, start in TALKERS.items()]
    noisy = {name: [mixture(clean, name) for clean in talkers] for name in NOISES}
    figure, axes = new_figure(3, 2, size=(13.0, 8.0), sharex=True, sharey=True)
    shown, rows = {"clean": talkers[0]}, []
    for name, method in methods().items():
        outputs = {noise: list(map(method, noisy[noise])) for noise in NOISES}
        results = [list(map(scores, talkers, outputs[noise])) for noise in NOISES]
        rows.append([name, *map(summary, results), summary([r for rs in results for r in rs])])
        shown[name] = outputs["kitchen_dishes"][0]
        if name.startswith("jaxhear"):
            print(f"{name}, clean speech: {summary([scores(x, method(x)) for x in talkers])}")
    print_table(["PESQ / STOI / SI-SDR (dB)", *NOISES, "mean"], rows)

    print_table(["kitchen_dishes at", "STOI / SI-SDR (dB)"], list(at_other_rates(talkers[0])))

    for panel, (name, audio) in zip(axes.flat, shown.items(), strict=True):
        hertz, seconds, power = scipy.signal.spectrogram(audio[: 6 * RATE], RATE, "hann", 512, 384)
        level = 10 * np.log10(power / talkers[0].var() + 1e-15)
        panel.pcolormesh(seconds, hertz / 1000, level, vmin=-75, vmax=-15, cmap="magma")
        panel.set(title=name, xlabel="Time (s)", ylabel="Frequency (kHz)")
        panel.label_outer()
    keep_figure("logpower_denoising", figure)


if __name__ == "__main__":
    main()
