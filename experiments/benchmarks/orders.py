"""How long a gradient takes to compile, at a usual order and at the highest that a model takes."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxhear
from experiments.benchmarks.release import RATE, sound
from jaxhear.models import feedback
from jaxhear.models.feedback.canceller import MAX_ORDER as CANCELLER_ORDER
from jaxhear.models.loco.kalman import MAX_ORDER as LOCO_ORDER
from jaxhear.models.tvar.model import MAX_ORDER as TVAR_ORDER
from jaxhear.scenes.paths import synthetic_path

HEADER = ["model", "usual order", "compiling (s)", "highest order", "compiling (s)"]


def two_sources(order: int) -> jaxhear.Filter:
    """It takes any order, so that of a `TVAR` stands for its highest."""
    return jaxhear.ARKalman(np.zeros((2, order)), np.ones(2), 0.1)


def in_a_loop(canceller: type, order: int) -> jaxhear.Filter:
    device = feedback.Amplifier(RATE, delay=0.008, canceller=canceller(RATE, order=order))
    return jaxhear.FeedbackLoop(device, synthetic_path(RATE))


def cases() -> Iterator[tuple[str, Callable[..., jaxhear.Filter], int, int]]:
    """Each model's name, a function of its `order` that builds it, and the two orders."""
    yield "ARKalman", two_sources, 10, TVAR_ORDER
    yield "TVAR", partial(jaxhear.TVAR, drift=1e-4), 3, TVAR_ORDER
    for scheme in ("FF", "FS", "SS"):
        build = partial(jaxhear.KalmanLOCO, RATE, scheme=scheme)
        yield f"KalmanLOCO, {scheme}", build, 10, LOCO_ORDER
    for canceller in (jaxhear.FeedbackCanceller, feedback.FDKF, feedback.NLMS):
        name, usual = f"{canceller.__name__} in a closed loop", canceller(RATE).order
        yield name, partial(in_a_loop, canceller), usual, CANCELLER_ORDER


def seconds_to_compile(model: jaxhear.Filter) -> float:
    """From tracing to compiled code, for 2 s of sound."""
    is_audio = isinstance(model, jaxhear.Processor)
    xs = model.blocks(sound(2 * RATE, *model.sample_shape)) if is_audio else sound(2 * RATE)
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(jax.grad(jaxhear.free_energy)).lower(model, xs).compile()
    return time.perf_counter() - start


def order_rows() -> list[list[object]]:
    return [
        [name, *(x for order in orders for x in (order, seconds_to_compile(build(order=order))))]
        for name, build, *orders in cases()
    ]
