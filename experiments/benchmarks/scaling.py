"""What a model costs forwards, in its gradient, over a longer signal and in a batch."""

import time
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from experiments.benchmarks.timing import best_time, best_times
from jaxhear import Filter, batch, free_energy

BATCH = 16
HEADER = [
    "model",
    "steps",
    "forward (ms)",
    "gradient / forward",
    "10 times as long",
    f"each of {BATCH} / alone",
    "compile (s)",
    "compile gradient (s)",
    "gradient memory, 10 times as long (MB)",
]


def scaling_row(name: str, model: Filter, xs: PyTree) -> list[object]:
    xs = jax.device_put(xs)
    longer = jax.device_put(jax.tree.map(lambda x: np.concatenate([x] * 10), xs))
    stacked = jax.device_put(jax.tree.map(lambda x: np.stack([x] * BATCH), xs))
    compiling, calls = [], []
    jax.clear_caches()
    for function in (free_energy, jax.grad(free_energy)):
        start = time.perf_counter()
        compiled = jax.jit(function).lower(model, xs).compile()
        compiling.append(time.perf_counter() - start)
        calls.append(partial(compiled, model, xs))
    forward, gradient, long = best_times(*calls, partial(jax.jit(free_energy), model, longer))
    batched = best_time(batch(free_energy, in_axes=(None, 0)), model, stacked, repeats=2)
    memory = jax.jit(jax.grad(free_energy)).lower(model, longer).compile().memory_analysis()
    ratios = gradient / forward, long / forward, batched / BATCH / forward
    steps, megabytes = len(jax.tree.leaves(xs)[0]), round(memory.temp_size_in_bytes / 1e6)
    return [name, steps, 1000 * forward, *ratios, *compiling, megabytes]
