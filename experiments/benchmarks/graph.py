"""The speed of models that are written as factor graphs."""

import time
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxhear
from examples import gallery
from experiments.benchmarks.timing import Comparison, best_times
from experiments.graph.evidence import volatile_series
from experiments.graph.peers import LocalLevel, bayespy_level
from jaxhear.models.logpower import Coefficients, LogPowerTracker

SWEEPS = 20


def comparisons() -> Iterator[Comparison]:
    y = jax.device_put(volatile_series(1e-4, 0, 16384)[0].astype(np.float32))
    pair = gallery.TVAR(3, 1e-4), jaxhear.TVAR(3, drift=1e-4)
    graph, tuned = best_times(*(partial(jaxhear.free_energy, m, y) for m in pair), repeats=20)
    yield Comparison("the graph's TVAR(3), 16,384 samples", graph, "`TVAR`", tuned)

    gradients, compiling = [], []
    for model in pair:
        start = time.perf_counter()
        gradient = jax.jit(jax.grad(jaxhear.free_energy)).lower(model, y).compile()
        compiling.append(time.perf_counter() - start)
        gradients.append(partial(gradient, model, y))
    graph, tuned = best_times(*gradients)
    yield Comparison("its gradient", graph, "`TVAR`", tuned)
    yield Comparison("compiling that gradient", compiling[0], "`TVAR`", compiling[1])

    z = np.random.default_rng(0).normal(0, 0.01, (500, 257, 2)) @ [1, 1j]
    frames = jax.device_put(Coefficients(z.astype(np.complex64), np.full(z.shape, 1e-8, "f")))
    trackers = gallery.LogPower(257), LogPowerTracker(257)
    graph, tuned = best_times(*(partial(jaxhear.free_energy, m, frames) for m in trackers))
    yield Comparison("the graph's tracker, 500 frames of 257 bins", graph, "the tracker", tuned)

    rng = np.random.default_rng(0)
    level = np.cumsum(rng.normal(size=2000)) + rng.normal(size=2000)
    ours = partial(LocalLevel().smooth, level, iterations=SWEEPS)
    theirs = partial(bayespy_level(level)[0].update, repeat=1, verbose=False)
    graph, peer = best_times(ours, theirs, repeats=3)
    task = "a sweep of the graph's smoother, 2000 steps of a local level"
    yield Comparison(task, graph / SWEEPS, "BayesPy", peer)


def workloads() -> dict[str, tuple[jaxhear.Filter, np.ndarray]]:
    y = volatile_series(1e-4, 0, 16000)[0].astype(np.float32)
    return {
        "the graph's TVAR(3)": (gallery.TVAR(3, 1e-4), y),
        "Volatile": (gallery.Volatile(0.01), y),
    }
