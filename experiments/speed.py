"""Speed and memory, as ratios measured in one run. docs/speed.md gives the main ones.

python experiments/speed.py [SECTION ...] [MODEL ...] picks parts, as in `peers kernel`.
"""

import importlib
import os
import platform
import sys

import jax

from experiments.benchmarks import batches, depth, indices, orders, release, throughput, workarounds
from experiments.benchmarks.commands import command_rows
from experiments.benchmarks.scaling import HEADER, scaling_row
from experiments.common import print_table

SECTIONS = (
    "peers",
    "scaling",
    "throughput",
    "orders",
    "commands",
    "release",
    "workarounds",
    "depth",
)
MODELS = ("kernel", "tvar", "logpower", "feedback", "loco", "aid", "binaural", "indices", "graph")
MODELS += ("batches",)


def main(words: list[str]) -> None:
    if unknown := set(words) - {*SECTIONS, *MODELS}:
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from {SECTIONS + MODELS}.")
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    models = [name for name in MODELS if name in words]
    sections = [name for name in SECTIONS if name in words] or SECTIONS[: 2 if models else None]
    modules = [importlib.import_module(f"experiments.benchmarks.{m}") for m in models or MODELS]
    devices = f"{jax.device_count()} {jax.default_backend()} devices"
    print(f"## JAX {jax.__version__}, Python {platform.python_version()}, {devices}\n")
    if "peers" in sections:
        found = [comparison for module in modules for comparison in module.comparisons()]
        rows = [[c.task, 1000 * c.seconds, c.peer, c.peer_seconds / c.seconds] for c in found]
        print_table(["task", "ms", "against", "times as fast"], rows, 2)
    workloads = [x for m in modules for x in m.workloads().items()] if "scaling" in sections else []
    if workloads:
        print_table(HEADER, [scaling_row(name, *work) for name, work in workloads], 1)
    if "scaling" in sections and "indices" in (models or MODELS):
        print_table(["a gradient for 10 s", "peak memory (MB)"], indices.memory_rows())
    if "throughput" in sections:
        print_table(throughput.HEADER, [*throughput.batch_rows()], 2)
        print_table(batches.MEMORY_HEADER, batches.memory_rows(), 2)
    if "orders" in sections:
        print_table(orders.HEADER, orders.order_rows(), 1)
    if "commands" in sections:
        print_table(["`jaxhear process`", "measured"], command_rows())
    if "release" in sections:
        release.main([])
        print()
    if "workarounds" in sections:
        print_table(workarounds.HEADER, workarounds.workaround_rows(), 1)
    if "depth" in sections:
        print_table(depth.HEADER, depth.depth_rows(), 1)


if __name__ == "__main__":
    main(sys.argv[1:])
