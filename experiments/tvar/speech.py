"""The TVAR paper's speech enhancement beside the default method, on its sentence and on others."""

import numpy as np
import scipy.signal
from jaxtyping import Float
from pesq import pesq
from pystoi import stoi

from experiments.common import TALKERS, keep_figure, print_table, recording
from jaxhear.metrics.fidelity import snr
from jaxhear.models.tvar import enhance
from jaxhear.plots.figures import new_figure

Signal = Float[np.ndarray, " samples"]
PRESETS = ("paper", "default")
NOISES = ("car_60mph", "city_traffic", "kitchen_dishes", "babble_restaurant")
PAPER_SHARES = (32.2, 54.3, 10.7, 1.2, 0.5)


def gain(clean: Signal, noisy: Signal, estimate: Signal) -> float:
    return float(snr(clean, estimate) - snr(clean, noisy))


def excerpt(name: str, rate: int) -> Signal:
    """The last four seconds."""
    return recording(name, rate)[-4 * rate :]


def scaled(noise: Signal, clean: Signal, level: float) -> Signal:
    return noise * np.sqrt(np.mean(clean**2) / np.mean(noise**2) / 10 ** (level / 10))


def papers_sentence() -> None:
    clean, noisy = (recording(f"tvar/speech_{name}", 8000) for name in ("clean", "noisy"))
    known = [enhance(noisy, 8000, preset=preset, noise_variance=1e-4) for preset in PRESETS]
    inferred = [enhance(noisy, 8000, preset=preset) for preset in PRESETS]
    rows = [
        [name, *(gain(clean, noisy, result.audio) for result in results)]
        for name, results in (("given", known), ("inferred", inferred))
    ]
    print_table(["noise variance", *(f"{preset} (dB)" for preset in PRESETS)], rows)
    winners = known[0].probabilities.argmax(-1).ravel()[: len(noisy) // 60]
    shares = 100 * np.bincount(winners, minlength=5) / len(winners)
    header = ["% of frames", "RW", "AR(1)", "AR(2)", "TVAR(1)", "TVAR(2)"]
    print_table(header, [["the paper", *PAPER_SHARES], ["here", *shares]], 1)

    figure, axes = new_figure(2, 2, size=(11, 6), sharex=True, sharey=True)
    signals = clean, noisy, *(result.audio for result in known)
    for ax, name, signal in zip(axes.flat, ("clean", "noisy", *PRESETS), signals, strict=True):
        hz, seconds, density = scipy.signal.spectrogram(signal, 8000, "hann", 256, 224)
        image = ax.pcolormesh(seconds, hz, 10 * np.log10(density + 1e-20), vmin=-100, vmax=-40)
        ax.set_title(name)
    figure.supxlabel("time (s)")
    figure.supylabel("frequency (Hz)")
    figure.colorbar(image, ax=axes, label="dB / Hz")
    keep_figure("tvar_speech", figure)


def other_talkers() -> None:
    rng, rows = np.random.default_rng(0), []
    for talker in TALKERS:
        clean = excerpt(f"speech/{talker}", 8000)
        rows.append([talker])
        for level in 13.36, 5.0:
            noise = scaled(rng.normal(size=len(clean)), clean, level)
            for preset in PRESETS:
                result = enhance(clean + noise, 8000, preset=preset, noise_variance=noise.var())
                rows[-1].append(gain(clean, clean + noise, result.audio))
    print_table(["talker", *(f"{p} at {n} dB" for n in (13.36, 5) for p in PRESETS)], rows)


def real_noises() -> None:
    rows = []
    for name in NOISES:
        found = []
        for talker in TALKERS:
            clean = excerpt(f"speech/{talker}", 16000)
            noisy = clean + scaled(recording(f"noise/{name}")[16000:80000], clean, 5.0)
            signals = noisy, *(enhance(noisy, 16000, preset=preset).audio for preset in PRESETS)
            found.append(
                [gain(clean, noisy, signal) for signal in signals[1:]]
                + [pesq(16000, clean, signal, "wb") for signal in signals[::2]]
                + [stoi(clean, signal, 16000) for signal in signals[::2]]
            )
        rows.append([name, *np.mean(found, axis=0)])
    measures = [f"{measure} {of}" for measure in ("PESQ", "STOI") for of in ("noisy", "default")]
    print_table(["noise", *(f"{preset} (dB)" for preset in PRESETS), *measures], rows)


def main() -> None:
    papers_sentence()
    other_talkers()
    real_noises()


if __name__ == "__main__":
    main()
