"""`batch` against a Python loop over long signals, and the memory of a fit by minibatches."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxhear
from experiments.benchmarks.timing import Comparison, best_times

MEMORY_HEADER = ["a fit with minibatches of 8", "100 clips (MB)", "1000 clips (MB)", "ratio"]
RATE = 16000


def _kalman() -> jaxhear.ARKalman:
    return jaxhear.ARKalman(np.random.default_rng(0).normal(0, 0.1, (2, 10)), np.ones(2), 0.1)


def comparisons() -> Iterator[Comparison]:
    """The loop runs compiled code on signals that are already on the device."""
    model, one = _kalman(), jax.jit(jaxhear.free_energy)
    many = jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0))
    for count, seconds in ((32, 1), (16, 10)):
        signals = jax.device_put(np.random.default_rng(1).normal(size=(count, seconds * RATE)))
        ours, loop = best_times(
            partial(many, model, signals),
            partial(lambda signals: [one(model, signal) for signal in signals], list(signals)),
            repeats=25,
        )
        task = f"ARKalman, {count} signals of {seconds} s through `batch`"
        yield Comparison(task, ours, "a loop over them", loop)


def workloads() -> dict:
    return {}


def fit_memory(model: jaxhear.Filter, clips: int, samples: int) -> int:
    """The bytes that the compiled fit takes on each device, beyond its arguments."""
    fit = jax.jit(lambda model, data: jaxhear.fit(model, data, batch_size=8, steps=3).model)
    data = jax.ShapeDtypeStruct((clips, samples), np.float32)
    return fit.lower(model, data).compile().memory_analysis().temp_size_in_bytes


def memory_rows() -> list[list[object]]:
    few, many = (fit_memory(_kalman(), clips, RATE) for clips in (100, 1000))
    return [["ARKalman, clips of 1 s", few / 1e6, many / 1e6, many / few]]
