"""Leaving a CPU some threads for its libraries.

JAX 0.10 shares a batch of factorisations among the threads that run the programs, and waits for
them on one of those threads. JAX 0.11 does so for Fourier transforms too. If every core is a device
and each is waiting, none ever goes on.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

LAPACK_CALLS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}
_WAITING = {(0, 10): LAPACK_CALLS, (0, 11): LAPACK_CALLS | {"fft"}}.get(
    jax.__version_info__[:2], ()
)


def safe_devices(trace: Callable[[], Any]) -> list[Any]:
    """Every device, or every other one if the jaxpr that `trace` gives could hang on them all."""
    devices, local = jax.devices(), jax.local_device_count()
    is_crowded = devices[0].platform == "cpu" and local > max(_threads() // 2, 1)
    can_hang = _WAITING and is_crowded and _waits(trace())
    return devices[::2] if can_hang else devices


def _threads() -> int:
    """The size that XLA gives its pool."""
    if (asked := os.environ.get("PJRT_NPROC", "")).isdigit():
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _waits(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in _WAITING or any(map(_waits, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
