"""Asking XLA for one kernel, by an internal setting."""

from collections.abc import Callable
from typing import Any

import jax


def as_kernel(function: Callable[..., list], *operands: Any) -> list:
    """`function(*operands)` as one kernel.

    XLA aborts if it can simplify an operand away, so they are hidden from it and are all passed on
    to an inner call. It would share a call of one large result among threads, which a kernel cannot
    do, so there is always an empty one beside it.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    @xla_metadata_call(inlineable="false")
    def kernel(*operands: Any) -> tuple[list, Any]:
        return function(*operands), jax.numpy.zeros(0)

    if not all(x.size for x in operands):
        return function(*operands)
    hidden = jax.lax.optimization_barrier
    return hidden(kernel(*hidden(operands)))[0]
