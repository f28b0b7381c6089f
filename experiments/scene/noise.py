"""One microphone learns its noise from a noisy recording, or chooses it among saved noises."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

import jaxhear
from experiments.common import keep_figure, print_table
from experiments.logpower import corpus
from jaxhear import HiddenMarkovSource, SceneModel
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.plots.figures import new_figure

BANK = jaxhear.FilterBank(corpus.RATE, hop=0.016, delay=0.032)
SAMPLES, LEVEL, TALKERS_EACH = 6 * corpus.RATE, 0.02, 3
METHODS = ["default", "`fit_noise`", "`choose_noise`", "the best saved", "a saved one at random"]


@eqx.filter_jit
def separate(scene: SceneModel, audio: Float[Array, " samples"]) -> tuple[Array, Array]:
    """The talker, and the free energy of a sample."""
    _, spectra = BANK.analyse(BANK.init(), audio.reshape(-1, BANK.block_size))
    _, outputs = jaxhear.run(scene, spectra[:, None])
    _, blocks = BANK.synthesise(BANK.init(), outputs.spectra[:, 0])
    return blocks.ravel()[BANK.latency :], outputs.free_energy.sum() / len(audio)


def scores(scene: SceneModel, clean: corpus.Signal, noisy: corpus.Signal) -> tuple[float, float]:
    """The free energy of a sample, and the gain in SI-SDR."""
    speech, energy = map(np.asarray, separate(scene, noisy))
    clean, noisy = clean[: len(speech)], noisy[: len(speech)]
    return float(energy), float(si_sdr(clean, speech) - si_sdr(clean, noisy))


def main() -> None:
    talkers = [
        LEVEL * corpus.unit(x[:SAMPLES]) for x in corpus.talkers("report") if len(x) >= SAMPLES
    ]
    noises, scene = corpus.noises("report"), SceneModel(BANK, 1)
    samples = [LEVEL * corpus.unit(x[SAMPLES:][: 10 * corpus.RATE]) for x in noises.values()]
    saved = [HiddenMarkovSource.from_audio(x, BANK, states=8) for x in samples]
    with_saved = [SceneModel(BANK, 1, noise=noise) for noise in saved]
    for snr in (5, 15):
        points, right = [], 0
        for index, noise in enumerate(noises.values()):
            for turn in range(TALKERS_EACH):
                clean = talkers[(TALKERS_EACH * index + turn) % len(talkers)]
                noisy = clean + LEVEL * 10 ** (-snr / 20) * corpus.unit(noise[:SAMPLES])
                choice = scene.choose_noise(noisy, saved)
                models = [scene, scene.fit_noise(noisy), choice.model, *with_saved]
                points.append([scores(model, clean, noisy) for model in models])
                right += choice.best == index
        energy, gain = np.moveaxis(points, -1, 0)
        gains = np.c_[gain[:, :3], gain[:, 3:].max(1), gain[:, 3:].mean(1)]
        means = gains.reshape(len(noises), TALKERS_EACH, -1).mean(1)
        rows = [[name, *row] for name, row in zip(noises, means, strict=True)]
        print(f"{len(talkers)} talkers. The true noise was chosen {right} of {len(gains)} times.")
        rows += [["mean", *gains.mean(0)], ["worst", *gains.min(0)]]
        print_table([f"noise, at {snr} dB", *METHODS], rows, 1)
        if snr == 5:
            draw(energy - energy[:, :1], gain - gain[:, :1])


def draw(
    energy: Float[np.ndarray, "clips models"], gain: Float[np.ndarray, "clips models"]
) -> None:
    figure, axes = new_figure(1, 2, size=(8, 3.2), sharey=True)
    axes[0].plot(energy[:, 1], gain[:, 1], "o", markersize=4)
    axes[1].plot(energy[:, 3:].ravel(), gain[:, 3:].ravel(), ".", color="0.7", label="saved noises")
    axes[1].plot(energy[:, 2], gain[:, 2], "o", markersize=4, label="chosen")
    for ax, title in zip(axes, ("fit_noise", "choose_noise"), strict=True):
        ax.axhline(0, color="0.3", linewidth=0.6)
        ax.axvline(0, color="0.3", linewidth=0.6)
        ax.set(title=title, xlabel="Free energy less the default's (nats a sample)")
    axes[0].set(ylabel="SI-SDR less the default's (dB)")
    axes[1].legend()
    keep_figure("scene_noise", figure)


if __name__ == "__main__":
    main()
