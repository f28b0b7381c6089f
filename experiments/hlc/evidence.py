"""What a compensator's free energy would fit, and how `laplace` does on two exact filters."""

from operator import attrgetter

import jax
import numpy as np

import jaxhear
from experiments.common import print_table, recording
from jaxhear.metrics.fidelity import si_sdr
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


def each_parameter() -> None:
    """Each setting that enters the free energy is fitted to 4 s of speech at 65 dB SPL."""
    speech = jaxhear.at_level(recording("speech/vctk_p226_m")[:64_000], 65.0)
    start = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000)
    before, rows = jaxhear.process(start, speech), []
    for name in ("hearing.levels", "attack", "release", "drift", "tolerance"):
        chosen = attrgetter(f"compensation.{name}")
        fitted = jaxhear.fit(start, speech, trainable=chosen, steps=30).model
        after = jaxhear.process(fitted, speech)
        louder = jaxhear.sound_level(after) - jaxhear.sound_level(before)
        values = (f"{np.median(chosen(model)):.3g}" for model in (start, fitted))
        rows.append([name, *values, louder, si_sdr(before, after)])
    print_table(["setting", "median", "fitted", "louder (dB)", "SI-SDR to the default's"], rows)


def main() -> None:
    each_parameter()
    sources = (
        jaxhear.ARKalman([[1.6, -0.9]], [1.0], 2.0),
        jaxhear.ARKalman([[1.0, -0.5]], [3.0], 1.0),
    )
    gains = (jaxhear.GainFilter(LinearLoss(4.0, 40.0), *each) for each in ((0.5, 10), (2, 2)))
    rows = recovery("ARKalman", *sources) + recovery("GainFilter", *gains)
    print_table(["model", "parameter", "truth", "mean estimate", "95 % cover (%)"], rows)


if __name__ == "__main__":
    main()
