"""The TVAR enhancer learns its noise from a noisy recording, and where its free energy misleads."""

import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Float

import jaxhear
from experiments.common import keep_figure, print_table, recording
from jaxhear import TVAREnhancer
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.plots.figures import new_figure

RATE, SECONDS = 8000, 3
CONDITIONS = [("white", 13), ("white", 5), ("white", 0), ("city_traffic", 5), ("kitchen_dishes", 5)]
FACTORS = np.logspace(-2, 2, 13)
PARAMETERS = {
    "noise_variance": lambda model: model.noise_variance,
    "process_rate": lambda model: model.estimator.process_rate,
    "coefficient_variances": lambda model: model.estimator.coefficient_variances,
}
Signal = Float[np.ndarray, " samples"]


def mixture(noise: str, snr: float) -> tuple[Signal, Signal, float]:
    """A held-out talker, the same in the noise, and the variance of that noise."""
    clean = recording("speech/vctk_p226_m", RATE)[RATE:][: SECONDS * RATE]
    white = np.random.default_rng(0).normal(size=len(clean))
    added = white if noise == "white" else recording(f"noise/{noise}", RATE)[: len(clean)]
    variance = float(clean.var() / 10 ** (snr / 10))
    return clean, np.float32(clean + added * (variance / added.var()) ** 0.5), variance


def scores(model: TVAREnhancer, clean: Signal, noisy: Signal) -> tuple[float, float]:
    """The free energy of a sample, and the SI-SDR."""
    speech = np.asarray(jaxhear.process(model, noisy))
    return float(jaxhear.free_energy(model, noisy)) / len(noisy), float(si_sdr(clean, speech))


def fits() -> None:
    rows = []
    for noise, snr in CONDITIONS:
        clean, noisy, variance = mixture(noise, snr)
        models = [TVAREnhancer(RATE), TVAREnhancer(RATE, noise_variance=variance)]
        for factor in (0.01, 100):
            start = TVAREnhancer(RATE, noise_variance=factor * variance)
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                models += [start, jaxhear.fit(start, noisy).model]
        found = float(models[-1].noise_variance) / variance
        rows.append([f"{noise}, {snr} dB", *(scores(m, clean, noisy)[1] for m in models), found])
    starts = ["100 times too low", "fitted", "100 times too high", "fitted", "variance / truth"]
    print_table(["noise", "inferred", "true variance", *starts], rows)


def with_the_priors() -> None:
    """What is lost when the priors of the speech are fitted along with the noise."""
    rows = []
    for noise, snr in (CONDITIONS[1], CONDITIONS[-1]):
        clean, noisy, variance = mixture(noise, snr)
        start = TVAREnhancer(RATE, noise_variance=variance)
        fitted = jaxhear.fit(start, noisy, loss=jaxhear.free_energy, steps=30).model
        rows.append([f"{noise}, {snr} dB", scores(fitted, clean, noisy)[1]])
    print_table(["noise", "fitted with the priors"], rows)


def sweeps() -> None:
    """Each parameter from a hundredth to a hundred times its true or default value."""
    figure, axes = new_figure(1, len(PARAMETERS), size=(8, 3), sharey=True)
    rows = []
    for ax, (name, where) in zip(axes, PARAMETERS.items(), strict=True):
        rows.append([f"`{name}`"])
        for noise, snr in (CONDITIONS[1], *CONDITIONS[3:]):
            clean, noisy, variance = mixture(noise, snr)
            usual = TVAREnhancer(RATE, noise_variance=variance)
            models = [eqx.tree_at(where, usual, float(x) * where(usual)) for x in FACTORS]
            energy, quality = np.transpose([scores(model, clean, noisy) for model in models])
            lowest, middle = energy.argmin(), len(FACTORS) // 2
            (line,) = ax.plot(energy - energy[lowest], quality, ".-", label=noise.replace("_", " "))
            ax.plot(0, quality[lowest], "o", color=line.get_color(), fillstyle="none", markersize=9)
            rows[-1].append(quality[lowest] - quality[middle])
        ax.set_xscale("symlog", linthresh=0.01)
        ax.set(title=name, xlim=(-0.002, None))
    axes[0].set(ylabel="SI-SDR (dB)")
    axes[1].set(xlabel="Free energy over the lowest (nats a sample)")
    figure.legend(*axes[0].get_legend_handles_labels(), ncols=3, loc="outside upper right")
    keep_figure("tvar_noise", figure)
    print_table(["dB gained at the lowest free energy", "white", "traffic", "kitchen"], rows)


if __name__ == "__main__":
    sweeps()
    fits()
    with_the_priors()
