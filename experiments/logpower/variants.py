"""Section 5.2 of van Erp et al.: the free energy of each update rule on their synthetic data."""

import numpy as np

import jaxhear
from experiments.common import data_file, keep_figure, print_table
from jaxhear.inference.gaussian_scale import RULES
from jaxhear.models.logpower import Coefficients, LogPowerTracker, LogPowerWalk
from jaxhear.plots.figures import new_figure

EXACT = 296.867
"""The -ln evidence of these data, by a grid over ξ."""


def table(name: str) -> np.ndarray:
    return np.genfromtxt(data_file(f"logpower/logpower_{name}.csv"), delimiter=",", names=True)


def main() -> None:
    data, energies, posteriors = map(table, ("synthetic", "free_energy", "posteriors"))
    z = Coefficients((data["z_re"] + 1j * data["z_im"])[:, None], np.full((len(data), 1), 1e-6))
    figure, (descent, path) = new_figure(1, 2, size=(12, 4.5))
    rows, chains = [], {}
    for rule in RULES:
        model = LogPowerTracker(1, LogPowerWalk(1.0), rule=rule, initial_mean=0, initial_variance=1)
        mean_field, chains[rule] = model.smooth(z, structure="mean-field"), model.smooth(z)
        column, authors = rule.replace("-", "_"), ["", ""]
        if rule != "free-energy":
            gap = np.abs(mean_field.mean[:, 0] - posteriors[f"{column}_mean"]).max()
            authors = [energies[column][-1], f"{gap:.1e}"]
        ours = [mean_field.free_energy, chains[rule].free_energy, jaxhear.free_energy(model, z)]
        rows.append([rule, authors[0], *ours, authors[1]])
        descent.plot(range(1, 11), mean_field.history, ":" if "sp" in rule else "-", label=rule)
    print_table(["rule", "authors", "mean-field", "chain", "filter", "largest gap in mean"], rows)

    chain = chains["free-energy"]
    descent.plot(range(1, 11), chain.history, "k", label="free-energy, chain")
    descent.axhline(EXACT, color="0.5", linestyle="--", label="exact")
    descent.set(xlabel="Iteration", ylabel="Free energy (nats)", ylim=(290, 420))
    descent.legend()
    mean, width = chain.mean[:, 0], 2 * np.sqrt(chain.variance[:, 0])
    path.fill_between(data["n"], mean - width, mean + width, alpha=0.3, label="±2 sd")
    path.plot(data["n"], mean, label="chain smoother")
    path.plot(data["n"], table("exact")["mean"], "k:", label="exact posterior mean")
    path.plot(data["n"], data["xi_true"], ".", color="C3", markersize=4, label="truth")
    path.set(xlabel="Frame", ylabel="Log-power")
    path.legend()
    keep_figure("logpower_variants", figure)
    recover_precisions()


def recover_precisions(frames: int = 20480) -> None:
    """Fit the precision of each bin of synthetic data."""
    rng, truth = np.random.default_rng(0), np.array([1.0, 3.0, 10.0, 100.0])
    xi = np.cumsum(rng.normal(size=(frames, len(truth))) / np.sqrt(truth), axis=0)
    xi = np.abs(xi % 60 - 30) - 20  # Reflected, to stay within the range of audio.
    c = np.exp(xi / 2) * (rng.normal(size=xi.shape) + 1j * rng.normal(size=xi.shape)) / np.sqrt(2)
    z = Coefficients(c, np.zeros(c.shape))
    start = LogPowerTracker(4, LogPowerWalk(np.full(4, 0.3)), node_iterations=1)
    fitted = jaxhear.fit(start, z).model.dynamics.precision
    print_table(["true precision", *(f"{value:g}" for value in truth)], [["fitted", *fitted]])


if __name__ == "__main__":
    main()
