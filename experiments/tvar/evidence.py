"""How often the intervals that TVAR's free energy gives cover the truth.

python -m experiments tvar_evidence [coverage] [long_drift]
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

import jaxhear
from experiments.common import print_table
from jaxhear import Gaussian
from jaxhear.models.tvar import TVAR, Gamma

DRAWS, STEPS = 200, 1000
COVERAGE = ["parameter", "truth", "median", "median sd", "% in ± 1.96 sd", "% in `interval`"]


def coverage() -> None:
    def known(theta: list[float], process: float, noise: float) -> TVAR:
        prior = Gaussian(np.array(theta), 0.0)
        return TVAR(
            2, coefficients=prior, process_precision=process, noise_precision=noise, iterations=1
        )

    def drifting(drift: float, process: float) -> TVAR:
        prior = Gaussian(np.array([0.0, -0.2]), 0.0)
        return TVAR(
            2, drift=drift, coefficients=prior, process_precision=process, noise_precision=1e3
        )

    def unknown(rate: float) -> TVAR:
        prior = Gaussian(0.5, 0.01)
        return TVAR(1, coefficients=prior, process_precision=Gamma(5, rate), noise_precision=1e3)

    rows = [
        *covered(
            ["θ₁", "θ₂", "γ", "τ"],
            (known([1.2, -0.7], 1, 2), known([0.5, 0.0], 2, 1)),
            lambda m: (m.coefficients.mean, m.process_precision.value, m.noise_precision.value),
        ),
        *covered(
            ["drift", "γ, with drift"],
            (drifting(5e-5, 1), drifting(2e-4, 2)),
            lambda m: (m.drift, m.process_precision.value),
        ),
        *covered(
            ["rate of γ's prior"], (unknown(5), unknown(1)), lambda m: (m.process_precision.rate,)
        ),
    ]
    print_table(COVERAGE, rows)


def long_drift() -> None:
    """Enough steps to tell the drift to a third of itself. θ wanders as far as in `coverage`."""
    known = {"coefficients": Gaussian(0.0, 0.0), "process_precision": 1.0, "noise_precision": 1e3}
    models = tuple(TVAR(1, drift=drift, iterations=1, **known) for drift in (2e-6, 8e-6))
    print_table(COVERAGE, covered(["drift"], models, lambda m: (m.drift,), 50_000, 10))


def covered(
    names: list[str],
    models: tuple[TVAR, ...],
    parameters: Callable,
    length: int = STEPS,
    steps: int = 25,
) -> list[list]:
    """Fit draws from the first of `models`, starting at the second."""

    def posterior(key: Array) -> list:
        y = jaxhear.simulate(models[0], key, length).observations
        found = jaxhear.laplace(models[1], y, trainable=parameters, steps=steps)
        return [parameters(each) for each in (found.model, found.sd, *found.interval())]

    keys, truth = jax.random.split(jax.random.key(0), DRAWS), np.hstack(parameters(models[0]))
    value, sd, low, high = map(np.column_stack, jaxhear.batch(posterior, tile=32)(keys))
    finite = np.isfinite(sd)  # An infinite interval does not count as covering.
    plain, proper = np.abs(value - truth) < 1.96 * sd, (low < truth) & (truth < high)
    shares = [100 * np.mean(each & finite, 0) for each in (plain, proper)]
    columns = truth, np.nanmedian(value, 0), np.nanmedian(sd, 0), *shares
    return [[name, *(f"{x:.3g}" for x in row)] for name, *row in zip(names, *columns, strict=True)]


if __name__ == "__main__":
    for part in (coverage, long_drift):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
