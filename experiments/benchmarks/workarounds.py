"""What each workaround in `jaxhear._xla` is worth, on a task that leans on it."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxhear
from experiments.benchmarks.release import LOOP, workloads
from experiments.benchmarks.timing import times_in_turn
from jaxhear import _xla
from jaxhear._xla import plain

HEADER = ["workaround", "task", "times as fast with it"]
ROUNDS, BATCH = 9, 16


def sound(model: jaxhear.Processor, blocks: jax.Array) -> jax.Array:
    return jaxhear.run(model, blocks)[1].audio


def batched(model: jaxhear.Filter, xs: jax.Array) -> jax.Array:
    scaled = jax.vmap(lambda gain: jaxhear.free_energy(model, gain * xs))
    return scaled(np.linspace(0.5, 1, BATCH))


TASKS = {
    "free energy": jaxhear.free_energy,
    "gradient": jax.grad(jaxhear.free_energy),
    "sound": sound,
    "gradient of its sound": jax.grad(lambda *both: sound(*both).var()),
    f"{BATCH} signals under `vmap`": batched,
}
CASES = [
    ("fused_scan", "TVAR(3)", "free energy"),
    ("fused_scan", "TVAR(3)", f"{BATCH} signals under `vmap`"),
    ("few_kernels", LOOP, "sound"),
    ("hoisted", "Denoiser, no network", "gradient of its sound"),
    ("correlate", "FeedbackCanceller in a closed loop", f"{BATCH} signals under `vmap`"),
]


def compiled(task: Callable[..., Any], arguments: tuple, without: str = "") -> Callable[[], Any]:
    """With the workaround `without` replaced by its plain form, wherever it was imported."""
    jax.clear_caches()
    with ExitStack() as stack:
        stack.callback(jax.clear_caches)
        for name, module in list(sys.modules.items()):
            if without and name.startswith("jaxhear") and without in vars(module):
                stack.enter_context(mock.patch.object(module, without, getattr(plain, without)))
        return partial(jax.jit(task).lower(*arguments).compile(), *arguments)


def workaround_rows() -> list[list[object]]:
    assert _xla.fused_scan is not plain.fused_scan, "The workarounds are switched off."
    rows: list[list[object]] = []
    for workaround, model, task in CASES:
        both = TASKS[task], jax.device_put(workloads(jaxhear)[model]())
        times = times_in_turn(compiled(*both), compiled(*both, workaround), repeats=ROUNDS)
        rows.append([f"`{workaround}`", f"{model}, {task}", np.median(times[:, 1] / times[:, 0])])
    return rows
