"""The graphs of TVAR and the tracker beside the tuned models, and what a free energy can find."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxhear
from examples import gallery
from experiments.common import TALKERS, data_file, print_table, recording
from experiments.tvar.temperature import ORDERS, paper_model
from jaxhear.graph import Graph, Model
from jaxhear.models.logpower import LogPowerTracker, ProbabilisticFourier

DRIFT, NOISE_VARIANCE, STEPS, SERIES = 0.01, 0.1, 3000, 8


class Temperature(Model):
    """The TVAR paper's model of daily temperatures. The last coefficient is a constant bias."""

    order: int = eqx.field(static=True)
    drift: jax.Array = jaxhear.parameter(jaxhear.POSITIVE, default=1.0)

    def prior(self, g: Graph) -> dict:
        x = g.normal(jnp.zeros(self.order), variance=1.0)
        theta = g.normal(0.0, variance=jnp.append(jnp.ones(self.order), 10.0))
        return {"x": x, "theta": theta, "gamma": g.gamma(1.0, 1.0), "tau": g.gamma(0.1, 1.0)}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        theta = g.normal(past["theta"], variance=self.drift * jnp.append(jnp.ones(self.order), 0.0))
        new = g.normal(theta @ g.concatenate([past["x"], 1.0]), precision=past["gamma"])
        g.observe(y, new, precision=past["tau"])
        return past | {"theta": theta, "x": g.shift(new, past["x"])}


def temperatures() -> tuple[np.ndarray, np.ndarray]:
    """The authors' noisy series, and the truth."""
    table = np.genfromtxt(data_file("tvar/temperature_authors_run.csv"), delimiter=",", names=True)
    return table["noisy"], table["temp_c"]


def volatile_series(drift: float, seed: int, steps: int = STEPS) -> tuple[np.ndarray, np.ndarray]:
    """A stable resonance in noise, from NumPy, and the log variance of its innovations."""
    rng = np.random.default_rng(seed)
    xi = np.cumsum(rng.normal(0, drift**0.5, steps))
    x = signal.lfilter([1], [1, -1.2, 0.6, -0.1], np.exp(xi / 2) * rng.normal(size=steps))
    return x + rng.normal(0, NOISE_VARIANCE**0.5, steps), xi


def temperature_rows() -> list[list]:
    (noisy, truth), rows = temperatures(), []
    for order in ORDERS:
        model = jaxhear.fit(Temperature(order), noisy).model
        outputs = jaxhear.run(model, noisy)[1]
        tuned = jaxhear.free_energy(paper_model(order, float(model.drift)), noisy) / len(noisy)
        error = np.sqrt(np.mean((outputs.beliefs["x"].mean[:, 0] - truth) ** 2))
        rows.append([order, f"{float(model.drift):.1e}", outputs.free_energy.mean(), tuned, error])
    return rows


def tracker_rows() -> list[list]:
    rows = []
    for noise_variance in (1e-10, 1e-5):
        fourier = ProbabilisticFourier(16000, frame=0.008, noise_variance=noise_variance)
        models = gallery.LogPower(bins := len(fourier.frequencies)), LogPowerTracker(bins)
        frames = [fourier(recording(f"speech/{talker}")[:48000]) for talker in TALKERS]
        energies = np.array([[jaxhear.free_energy(m, each) for m in models] for each in frames])
        worst = 100 * np.abs(energies[:, 0] / energies[:, 1] - 1).max()
        rows.append([f"{noise_variance:g}", *energies.mean(0) / frames[0].mean.size, worst])
    return rows


def volatile_rows() -> list[list]:
    rows = []
    for seed in range(SERIES):
        y, xi = volatile_series(DRIFT, seed)
        model = jaxhear.fit(gallery.Volatile(1.0), y).model
        energies = (jaxhear.free_energy(m, y) for m in (jaxhear.TVAR(3), model))
        hidden = round(100 * np.mean(np.exp(xi) < NOISE_VARIANCE))
        rows.append([hidden, model.drift / DRIFT, f"{np.subtract(*energies):.0f}"])
    return sorted(rows, key=lambda row: row[0])


def main() -> None:
    print_table(["order", "fitted drift", "graph's F", "TVAR's F", "RMSE"], temperature_rows(), 3)
    header = ["noise variance", "graph's F", "tracker's F", "largest difference (%)"]
    print_table(header, tracker_rows(), 3)
    header = ["steps under the noise (%)", "fitted drift / true", "nats below a constant variance"]
    print_table(header, volatile_rows())


if __name__ == "__main__":
    main()
