"""Running a short program on the thread that calls it.

JAX hands a program to another thread and wakes the caller when it ends, which takes as long as a
hearing aid needs for a block. It makes an exception for one that could call back into Python.
"""

import jax
import numpy as np
from jaxtyping import Array


def on_calling_thread(result: Array) -> Array:
    """`result`, behind a callback that is never made. Its program stays out of the disk cache."""

    def for_cpu(x: Array) -> Array:
        never = jax.lax.optimization_barrier(False)
        return jax.lax.cond(never, lambda: jax.pure_callback(np.asarray, x, x), lambda: x)

    return jax.lax.platform_dependent(result, cpu=for_cpu, default=lambda x: x)
