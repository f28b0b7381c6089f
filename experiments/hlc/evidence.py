"""The free energy of the compensator, and how `laplace` does on the draws of two exact filters."""

import jax
import numpy as np

import jaxhear
from experiments.common import print_table
from jaxhear.models.hlc import LinearLoss

DRAWS, STEPS = 200, 2000


def recovery(name: str, truth: jaxhear.Filter, start: jaxhear.Filter) -> list[list[object]]:
    """Each fitted parameter's truth, its mean estimate, and how often it is covered."""

    def fitted(key: jax.Array) -> tuple[jaxhear.Filter, jaxhear.Filter]:
        posterior = jaxhear.laplace(start, jaxhear.simulate(truth, key, STEPS).observations)
        return posterior.model, posterior.sd

    results = jaxhear.batch(fitted)(jax.random.split(jax.random.key(0), DRAWS))
    rows: list[list[object]] = []
    leaves = zip(jax.tree.leaves_with_path(truth), *map(jax.tree.leaves, results), strict=True)
    for (path, values), estimates, sds in leaves:
        for index in np.ndindex(values.shape):
            true, found, sd = values[index], estimates[:, *index], sds[:, *index]
            label = jax.tree_util.keystr(path)[1:] + (str(list(index)) if values.size > 1 else "")
            covered = 100 * np.mean(np.abs(found - true) < 1.96 * sd)
            rows += [[name, label, true, found.mean(), covered]] if sd.any() else []
    return rows


def main() -> None:
    noise = np.random.default_rng(0).normal(0, 0.01, 128_000)
    compensator = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000)
    excess = jaxhear.free_energy(compensator, noise) / len(noise) - np.log(2e-4 * np.pi * np.e) / 2
    print_table(["model", "nats a sample over the entropy"], [["Compensator", excess]], digits=3)
    sources = (
        jaxhear.ARKalman([[1.6, -0.9]], [1.0], 2.0),
        jaxhear.ARKalman([[1.0, -0.5]], [3.0], 1.0),
    )
    gains = (jaxhear.GainFilter(LinearLoss(4.0, 40.0), *each) for each in ((0.5, 10), (2, 2)))
    rows = recovery("ARKalman", *sources) + recovery("GainFilter", *gains)
    print_table(["model", "parameter", "truth", "mean estimate", "95 % cover (%)"], rows)


if __name__ == "__main__":
    main()
