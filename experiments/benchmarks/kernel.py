"""`ARKalman` on two AR(10) sources, against dynamax."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from experiments.benchmarks.timing import Comparison, best_times
from experiments.peers import dynamax_free_energy
from jaxhear import ARKalman, Filter, batch, free_energy, run


def problem(*signals: int, steps: int) -> tuple[ARKalman, jax.Array]:
    rng = np.random.default_rng(0)
    coefficients = rng.normal(0, 0.1, (*signals, 2, 10))
    model = ARKalman(coefficients, np.ones((*signals, 2)), np.full(signals, 0.1))
    return model, jax.device_put(rng.normal(size=(*signals, steps)))


def comparisons() -> Iterator[Comparison]:
    one, many = problem(steps=32_000), problem(128, steps=2000)
    tasks = {
        "free energy": (free_energy, dynamax_free_energy, one),
        "`run`": (run, dynamax_free_energy, one),
        "gradient": (jax.grad(free_energy), jax.grad(dynamax_free_energy), one),
        "128 signals through `batch`": (batch(free_energy), jax.vmap(dynamax_free_energy), many),
    }
    for task, (ours, theirs, data) in tasks.items():
        seconds = best_times(*(partial(jax.jit(function), *data) for function in (ours, theirs)))
        yield Comparison(f"ARKalman, {task}", seconds[0], "dynamax", seconds[1])


def workloads() -> dict[str, tuple[Filter, jax.Array]]:
    return {"ARKalman": problem(steps=32_000)}
