"""How many examples a device should work on at a time, judged from the traced work of one."""

import math
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params
from jaxtyping import PyTree

from jaxhear.core.filter import Filter, loop_of

_CPU_TILE, _SMALL_STEP_TILE = 8, 32
"""A CPU runs fastest on as many examples as fit its cache, or as fill its vector lanes."""

_LONG_EXAMPLE, _LARGE_CALL = 1 << 17, 1 << 12
"""From this many bytes a tile outgrows a core's cache. From this many values in the mean call,
`vmap` has no overhead left to share among its examples."""


def cpu_tile(jaxpr: Any, arguments: PyTree, *, one_device: bool) -> int:
    """Long examples go one at a time, unless their time goes in many small calls."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Filter))
    if any(isinstance(part, Filter) and loop_of(part).small for part in parts):
        return _SMALL_STEP_TILE
    calls, values = _work(jaxpr, one_device)
    return 1 if values >= _LARGE_CALL * calls and peak_bytes(jaxpr) >= _LONG_EXAMPLE else _CPU_TILE


def accelerator_memory() -> float | None:
    """The bytes that JAX may use on each accelerator, or None on a CPU."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def tile_that_fits(jaxpr: Any, examples: PyTree, count: int, memory: float) -> int:
    """As many of a device's `count` examples as fill half of what their data leave of `memory`."""
    data = sum(leaf.size * leaf.dtype.itemsize // len(leaf) for leaf in jax.tree.leaves(examples))
    held, each = count * (data + _bytes(jaxpr.outvars)), max(peak_bytes(jaxpr), 1)
    if held + each <= memory:
        return max(int(min((memory - held) / (2 * each), count)), 1)
    remedy = (
        "Pass the examples in several smaller batches, or return less of each."
        if held > each
        else "Cut the signals into shorter clips, or `run` them in parts from the returned `state`."
    )
    raise MemoryError(
        f"No tile fits a device of {memory / 1e9:.3g} GB: the data and results of its {count} "
        f"example(s) take {held / 1e9:.3g} GB, and the work on one about {each / 1e9:.3g} GB. "
        f"{remedy} This is an estimate: give `batch` a `tile` to try regardless."
    )


def peak_bytes(jaxpr: Any) -> int:
    """The most that `jaxpr` holds at once beside its arguments, were no operations fused."""
    given = {*jaxpr.constvars, *jaxpr.invars}
    needed = {x for x in jaxpr.outvars if isinstance(x, Var)} - given
    held, peak = _bytes(needed), 0
    for equation in reversed(jaxpr.eqns):
        made = needed.intersection(equation.outvars)
        used = {x for x in equation.invars if isinstance(x, Var)} - needed - given
        needed -= made
        needed |= used
        held += _bytes(used) - _bytes(made)
        inside = map(peak_bytes, jaxprs_in_params(equation.params))
        peak = max(peak, held + max([_bytes(equation.outvars), *inside]))
    return peak


def _work(jaxpr: Any, one_device: bool) -> tuple[int, int]:
    """The calls that a CPU makes to run `jaxpr`, and the values that they compute."""
    calls = values = 0
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        inside = [_work(inner, one_device) for inner in jaxprs_in_params(settings)]
        own, computed = max(inside, default=(1, sum(map(_size, equation.outvars))))
        turns = settings["length"] if name == "scan" else 1
        # `fused_scan` makes one kernel of a loop, and on one device `few_kernels` does nearly so.
        is_kernel = name == "fused" and (one_device or not settings["long"])
        calls, values = calls + (1 if is_kernel else turns * own), values + turns * computed
    return calls, values


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)


def _bytes(atoms: Iterable[Any]) -> int:
    return sum(size * atom.aval.dtype.itemsize for atom in atoms if (size := _size(atom)))
