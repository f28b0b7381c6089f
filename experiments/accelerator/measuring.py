"""What is measured on the default device. Each job has a process of its own, and returns NumPy."""

import functools
import os
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

import jaxhear
from experiments.benchmarks.timing import best_time
from experiments.benchmarks.workloads import RATE, WORKLOADS, Workload, output

KALMAN, DENSE = "ARKalman, constant", "a dense Kalman filter under `vmap`"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Values(NamedTuple):
    """A model's output, and the gradients of its free energy and of the output's energy."""

    output: np.ndarray
    gradients: list[np.ndarray]


class Timing(NamedTuple):
    """The seconds for a batch, how many times real time that is, and its last example's output."""

    seconds: float
    speed: float
    output: np.ndarray


def describe() -> tuple[str, str]:
    """The platform, and the devices in words."""
    device = jax.devices()[0]
    return device.platform, f"{jax.device_count()} × {device.device_kind}, JAX {jax.__version__}"


def values(names: list[str]) -> dict[str, Values]:
    """Of each model that runs. The last ones take longest to compile, and so start first.

    They run one at a time, for programs that run at once can hang on a CPU, as a `batch` can.
    """

    def compile_blend(name: str) -> Any:
        return _blend.lower(*_workload(name), np.ones(2)).compile()

    def evaluate(name: str, compiled: Any) -> Values:
        first, second = (jax.device_get(compiled(*_workload(name), w)) for w in np.eye(2))
        return Values(first[0], [first[1], second[1]])

    programs = _on_threads(compile_blend, names[::-1])
    found = {name: _attempt(evaluate, name, compiled) for name, compiled in programs.items()}
    return {name: each for name, each in found.items() if each is not None}


def timings(
    names: list[str], sizes: list[int], longest_call: float, deadline: float
) -> dict[str, dict[int, Timing]]:
    """For each model and batch size, until the next call would be too long or time is up.

    A size is compiled for all models at once, and timed when nothing else runs. The two Kalman
    filters, which are quick to compile, go on whatever the time. A batch that fails has NaN.
    """
    found: dict[str, dict[int, Timing]] = {name: {} for name in names}

    def is_due(name: str, size: int) -> bool:
        earlier = found[name]
        if len(earlier) < sizes.index(size) or not _expected(earlier, size) <= longest_call:
            return False
        return name in (KALMAN, DENSE) or time.time() < deadline

    def compile_for(size: int, name: str) -> Any:
        if not is_due(name, size):
            return None
        model, xs = _workload(name)
        many = jaxhear.batch(output, in_axes=(None, 0))
        many = jax.vmap(dense_energies, (None, 0)) if name == DENSE else many
        return jax.jit(many).lower(model, _repeated(xs, size)).compile()

    for size in sizes:
        programs = _on_threads(functools.partial(compile_for, size), names)
        for name in filter(functools.partial(is_due, size=size), names):
            timing = name in programs and _attempt(_timed, name, programs[name], size)
            found[name][size] = timing or Timing(np.nan, np.nan, np.array(np.nan))
    return found


def dense_energies(model: jaxhear.ARKalman, y: Float[Array, " time"]) -> Float[Array, " time"]:
    """The textbook filter for the same model, with whole matrices. Each step's -ln p(y)."""
    sources, order = model.coefficients.shape
    blocks = [jnp.eye(order, k=-1).at[0].set(row) for row in model.coefficients]
    transition, newest = jax.scipy.linalg.block_diag(*blocks), jnp.tile(jnp.eye(order)[0], sources)
    drive = jnp.diag(newest * model.variances.repeat(order))

    def step(belief: tuple[Array, Array], sample: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = transition @ belief[0], transition @ belief[1] @ transition.T + drive
        error, shared = sample - newest @ mean, covariance @ newest
        variance = newest @ shared + model.noise_variance
        posterior = (
            mean + shared * error / variance,
            covariance - jnp.outer(shared, shared) / variance,
        )
        return posterior, (jnp.log(2 * jnp.pi * variance) + error**2 / variance) / 2

    with jax.default_matmul_precision("highest"):  # A GPU would otherwise round to TF32.
        return jax.lax.scan(step, (jnp.zeros_like(newest), jnp.zeros_like(drive)), y)[1]


def _samples(name: str) -> int:
    """The enhancer is silent for the 1.5 s that it looks ahead."""
    return {KALMAN: RATE, DENSE: RATE, "TVAREnhancer": 2 * RATE}.get(name, RATE // 4)


@functools.cache
def _workload(name: str) -> Workload:
    return WORKLOADS[KALMAN if name == DENSE else name](_samples(name))


@jax.jit
def _blend(model: jaxhear.Filter, xs: Any, weights: Float[Array, " 2"]) -> tuple[Array, Array]:
    """The output and a weighted sum of the two gradients, so that one program gives them all."""

    def loss(model: jaxhear.Filter) -> tuple[Array, Array]:
        outputs = jaxhear.run(model, xs)[1]
        first = getattr(outputs, "audio", outputs.free_energy)
        return weights[0] * outputs.free_energy.sum() + weights[1] * (first**2).sum(), first

    gradient, first = eqx.filter_grad(loss, has_aux=True)(model)
    return first, ravel_pytree(gradient)[0]


def _repeated(xs: Any, size: int) -> Any:
    return jax.tree.map(lambda x: np.broadcast_to(x, (size, *x.shape)), xs)


def _timed(name: str, compiled: Any, size: int) -> Timing:
    model, xs = _workload(name)
    xs = jax.block_until_ready(jax.device_put(_repeated(xs, size)))
    start = time.perf_counter()
    outputs = jax.block_until_ready(compiled(model, xs))
    seconds, last = time.perf_counter() - start, np.asarray(outputs)[-1].copy()
    if seconds < 2:  # A first call also loads the program.
        seconds = best_time(compiled, model, xs, repeats=3 if seconds < 0.2 else 0)
    return Timing(seconds, size * _samples(name) / RATE / seconds, last)


def _expected(earlier: dict[int, Timing], size: int) -> float:
    """The seconds for `size`, on the line through the last two sizes."""
    if len(earlier) < 2:
        return 0.0
    (small, quick), (large, slow) = [*earlier.items()][-2:]
    return slow.seconds + max(slow.seconds - quick.seconds, 0) * (size - large) / (large - small)


def _on_threads(function: Callable[[str], Any], names: Iterable[str]) -> dict[str, Any]:
    """XLA compiles without Python's lock. A name with no result is left out."""
    with ThreadPoolExecutor(min(CORES, 8)) as pool:
        jobs = {name: pool.submit(_attempt, function, name) for name in names}
    return {name: job.result() for name, job in jobs.items() if job.result() is not None}


def _attempt(function: Callable[..., Any], name: str, *arguments: Any) -> Any:
    """One model's failure is printed, and does not cost the results of the others."""
    try:
        return function(name, *arguments)
    except Exception:
        print(f"{name} failed:\n{traceback.format_exc(limit=-3)}", flush=True)
        return None
