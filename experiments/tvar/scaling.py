"""The time and memory that smoothing takes at order 10, up to a million samples."""

import multiprocessing
import resource
import time

import jax
import numpy as np
import scipy.signal

from experiments.common import print_table
from jaxhear.models.tvar import TVAR

LENGTHS, ITERATIONS = (100_000, 1_000_000), 2


def measure(drift: float, float64: bool) -> list[object]:
    """CPU seconds an iteration at each length, peak gigabytes, and the last free energy."""
    jax.config.update("jax_enable_x64", float64)
    poles = 0.95 * np.exp(1j * np.array([0.3, 0.8, 1.3, 2.0, 2.6]))
    denominator = np.poly(np.r_[poles, poles.conj()]).real
    model, seconds = TVAR(10, drift=drift), []
    for length in LENGTHS:
        drive, noise = np.random.default_rng(0).normal(size=(2, length))
        y = scipy.signal.lfilter([1], denominator, drive) + 0.5 * noise
        smooth = jax.jit(lambda y: model.smooth(y, iterations=ITERATIONS)).lower(y).compile()
        start = time.process_time()
        posterior = jax.block_until_ready(smooth(y))
        seconds.append((time.process_time() - start) / ITERATIONS)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [*seconds, gigabytes, f"{float(posterior.free_energy) / length:.5f}"]


def main() -> None:
    cases = [(drift, float64) for drift in (0.0, 1e-8) for float64 in (False, True)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [
            [f"{drift:g}", 64 if float64 else 32, *pool.apply(measure, (drift, float64))]
            for drift, float64 in cases
        ]
    times = [f"s an iteration, {length:,}" for length in LENGTHS]
    print_table(["drift", "bits", *times, "peak GB", "F a sample"], rows)


if __name__ == "__main__":
    main()
