"""Each model of examples/gallery.py as a graph, and at work on data that NumPy or a person made."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import jaxhear
from examples import gallery
from experiments.common import keep_figure, print_table, recording
from jaxhear.graph import Belief, Model
from jaxhear.plots import plot_belief, plot_graph
from jaxhear.plots.figures import new_figure


class Trial(NamedTuple):
    """What a model inferred about one `quantity`, beside the truth."""

    model: Model
    quantity: str
    truth: np.ndarray
    belief: Belief

    @property
    def explained(self) -> float:
        """The share of the truth's variance, after the first tenth of the steps."""
        error = (self.truth - np.asarray(self.belief.mean))[len(self.truth) // 10 :]
        return 1 - np.mean(error**2) / self.truth.var()


def filtered(model: Model, data: object, name: str, index: int | None = None) -> Belief:
    belief = jaxhear.run(model, data)[1].beliefs[name]
    return Belief(*(np.asarray(x if index is None else x[:, index]) for x in belief))


def autoregression(coefficients: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """A row of coefficients for each step."""
    order, x = coefficients.shape[1], [0.0] * coefficients.shape[1]
    for row, innovation in zip(coefficients, innovations, strict=True):
        x.append(row @ x[: -order - 1 : -1] + innovation)
    return np.array(x[order:])


def gain(rng: np.random.Generator) -> Trial:
    """The paper's loss, 2 level - 100. The preferred gains are known for the first half."""
    level = 60 + 15 * np.sin(np.arange(300) / 9) + rng.normal(0, 2, 300)
    wanted = (level + 100) / 2 - level
    preferred = np.where(np.arange(300) < 150, wanted + rng.normal(0, 0.1, 300), np.nan)
    model = gallery.GainWithUnknownLoss()
    return Trial(model, "gain (dB)", wanted, filtered(model, (level, preferred), "gain"))


def tvar(rng: np.random.Generator) -> Trial:
    first = 1.1 + 0.5 * np.sin(np.arange(2000) / 200)
    x = autoregression(np.stack([first, np.full(2000, -0.8)], 1), rng.normal(size=2000))
    model, y = gallery.TVAR(2, 1e-4), x + rng.normal(0, 0.3, 2000)
    return Trial(model, "first coefficient", first, filtered(model, y, "theta", 0))


def log_power(rng: np.random.Generator) -> Trial:
    xi = -10 + 3 * np.sin(np.arange(400)[:, None] / [20, 30, 40])
    z = np.sqrt((np.exp(xi) + 1e-7) / 2) * (rng.normal(size=(400, 3, 2)) @ [1, 1j])
    model = gallery.LogPower(3, 10.0)
    belief = filtered(model, (z, np.full(z.shape, 1e-7)), "xi", 1)
    return Trial(model, "log-power of one bin", xi[:, 1], belief)


def feedback(rng: np.random.Generator) -> Trial:
    """The sound at the microphone comes in bursts, 26 dB above the pauses."""
    played, tap = rng.normal(0, 0.1, 2000), 0.2 * np.sin(np.arange(2000) / 300)
    echo = signal.lfilter([0, 0, -0.1, 0.05], 1, played) + tap * np.append(0, played[:-1])
    sound = rng.normal(size=2000) * np.where(np.arange(2000) % 400 < 150, 0.1, 0.005)
    model = gallery.FeedbackPath(4, 1e-5)
    return Trial(model, "second tap", tap, filtered(model, (played, echo + sound), "path", 1))


def two_sources(rng: np.random.Generator) -> Trial:
    coefficients = np.tile([[1.9, -0.95], [-0.5, -0.3]], (200, 1, 1))
    variances = np.tile([0.05, 2.0], (200, 1))
    draws = rng.normal(0, np.sqrt(variances))
    speech, noise = (autoregression(coefficients[:, k], draws[:, k]) for k in range(2))
    model, data = gallery.TwoSources(2), (speech + noise, coefficients, variances)
    return Trial(model, "first source", speech, filtered(model, data, "sources", 0))


def hierarchy(rng: np.random.Generator) -> Trial:
    theta = 0.9 * np.sin(np.arange(2000) / 100)
    y = autoregression(theta[:, None], rng.normal(size=2000)) + rng.normal(0, 0.1**0.5, 2000)
    model = gallery.HierarchicalAR(3e-3)
    return Trial(model, "coefficient", theta, filtered(model, y, "theta"))


def volatile(rng: np.random.Generator) -> Trial:
    xi = 1 + 2 * np.sin(np.arange(2000) / 100)
    x = signal.lfilter([1], [1, -1.2, 0.6, -0.1], np.exp(xi / 2) * rng.normal(size=2000))
    model, y = gallery.Volatile(0.01), x + rng.normal(0, 0.3, 2000)
    return Trial(model, "log variance", xi, filtered(model, y, "xi"))


def noisy_speech(talker: str, noise: str) -> tuple[Model, np.ndarray, np.ndarray]:
    """A model that knows other seconds of the noise, and speech at 8 kHz alone and at 0 dB."""
    speech, heard = recording(f"speech/{talker}", 8000)[:20000], recording(f"noise/{noise}", 8000)
    speech = speech * 0.02 / speech.std()
    heard = heard * 0.02 / heard[:20000].std()
    sample = heard[20000:44000].astype(float)
    lags = np.array([sample[k:] @ sample[: len(sample) - k] for k in range(5)]) / len(sample)
    coefficients = linalg.solve_toeplitz(lags[:-1], lags[1:])
    model = gallery.SpeechInColouredNoise(coefficients, lags[0] - coefficients @ lags[1:])
    return model, speech, speech + heard[:20000]


def coloured_noise(_: np.random.Generator) -> Trial:
    model, speech, mixture = noisy_speech("arctic_aew_m", NOISES[0])
    return Trial(model, "speech", speech, filtered(model, mixture, "s", 0))


def switching(rng: np.random.Generator) -> Trial:
    is_high = np.arange(1500) % 300 > 150
    coefficients = np.where(is_high[:, None], [0.3, -0.5, 0.2, -0.6], [0.9, 0, 0, 0])
    model, y = gallery.SwitchingOrder(), autoregression(coefficients, rng.normal(size=1500))
    chance = filtered(model, y, "order", 1).mean
    return Trial(model, "chance of order 4", 1.0 * is_high, Belief(chance, 0 * chance))


NOISES = ("car_60mph", "city_traffic")
SIMULATED: list[Callable[[np.random.Generator], Trial]] = [
    *(gain, tvar, log_power, feedback, two_sources, hierarchy, volatile, switching)
]


def main() -> None:
    trials = [trial(np.random.default_rng(0)) for trial in (*SIMULATED, coloured_noise)]
    rows = [[type(x.model).__name__, x.quantity, x.explained] for x in trials]
    print_table(["model", "quantity", "share of its variance explained"], rows)
    graphs, left = new_figure(3, 3, size=(14, 8))
    results, right = new_figure(3, 3, size=(12, 7))
    for trial, graph, result in zip(trials, left.flat, right.flat, strict=True):
        plot_graph(trial.model, ax=graph)
        result.plot(trial.truth, "k", linewidth=0.8, label="truth")
        plot_belief(trial.belief, ax=result, label="filter, 95 % band", linewidth=0.8)
        spread = np.ptp(trial.truth) / 2
        limits = trial.truth.min() - spread, trial.truth.max() + spread
        result.set(title=type(trial.model).__name__, ylabel=trial.quantity, ylim=limits)
    right[0, 0].legend(ncols=2)
    results.supxlabel("Step")
    keep_figure("graph_gallery", graphs)
    keep_figure("graph_beliefs", results)

    rows = []
    for talker, noise in zip(("arctic_aew_m", "vctk_p225_f"), NOISES, strict=True):
        model, speech, mixture = noisy_speech(talker, noise)
        errors = (x - speech for x in (mixture, filtered(model, mixture, "s", 0).mean))
        rows.append(
            [f"{talker} in {noise}", *(10 * np.log10(speech.var() / np.mean(x**2)) for x in errors)]
        )
    print_table(["speech in coloured noise", "signal-to-noise ratio (dB)", "filtered"], rows, 1)


if __name__ == "__main__":
    main()
