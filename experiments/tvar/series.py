"""How often `jaxhear series` finds the order of a noisy AR(3), and what its intervals cover."""

import jax
import numpy as np
import scipy.signal

from experiments.common import print_table
from jaxhear.models.tvar.series import analyse_series

LENGTH, STEPS, DRAWS, MEAN = 1000, 20, 12, 50.0
CASES = (
    ((0.5, -0.3, 0.4), 0.5, 0.0),
    ((1.2, -0.9, 0.4), 0.0, 0.0),
    ((0.6, -0.5, 0.6), 1.0, 0.2),
    ((1.8, -1.4, 0.5), 1.0, 0.0),
    ((2.3, -2.1, 0.73), 1.0, 0.0),
)
"""Coefficients, the noise's standard deviation over the innovation's, and the share missing."""


def main() -> None:
    rng, rows = np.random.default_rng(1), []
    for coefficients, noise, missing in CASES:
        orders, scores = [], []
        for _ in range(DRAWS):
            drive = rng.normal(size=200 + LENGTH + STEPS)
            x = scipy.signal.lfilter([1], [1, *np.negative(coefficients)], drive)[200:]
            y = MEAN + x + noise * rng.normal(size=len(x))
            past = np.where(rng.random(LENGTH) < missing, np.nan, y[:LENGTH])
            with jax.enable_x64():
                report = analyse_series(past, range(1, 7), STEPS)
            orders.append(report.order)
            scores.append((y[LENGTH:] - report.forecast.mean) / np.sqrt(report.forecast.variance))
        covered = [100 * np.mean(np.abs(scores) < z) for z in (1.0, 1.96)]
        found = f"{orders.count(3)} of {DRAWS}"
        rows.append([str(coefficients), noise, f"{missing:.0%}", found, *covered])
    header = ["coefficients", "noise sd", "missing", "order 3", "in 68% band", "in 95% band"]
    print_table(header, rows, 1)


if __name__ == "__main__":
    main()
