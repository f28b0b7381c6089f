"""What a model costs forwards, in its gradient, over a longer signal and in a batch."""

import time
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from experiments.benchmarks.timing import times_in_turn
from jaxhear import Filter, batch, free_energy

BATCH, ROUNDS = 16, 9
HEADER = [
    "model",
    "steps",
    "forward (ms)",
    "gradient / forward",
    "10 times as long",
    "gradient / forward, 10 times as long",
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
    backwards = jax.jit(jax.grad(free_energy)).lower(model, longer).compile()
    calls += [
        partial(batch(free_energy, in_axes=(None, 0)), model, stacked),
        partial(jax.jit(free_energy), model, longer),
        partial(backwards, model, longer),
    ]
    forward, gradient, batched, long, long_gradient = times_in_turn(*calls, repeats=ROUNDS).T
    # A ratio of least times would favour the shorter call, which more often meets a quiet spell.
    ratios = gradient / forward, long / forward, long_gradient / long, batched / BATCH / forward
    steps, memory = len(jax.tree.leaves(xs)[0]), backwards.memory_analysis().temp_size_in_bytes
    medians = np.median([1000 * forward, *ratios], axis=1)
    return [name, steps, *medians, *compiling, round(memory / 1e6)]
