"""Check each model on the device that JAX finds, and time its batches there and on the CPU.

The reference is the CPU in float64, calling each `step` with no workaround. No precision is set
here, so a product that a GPU rounds to TF32 shows as an error. The exit status is 1 if a model
fails or differs. The tables and the figure are results/accelerator.md and .png.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure

from experiments.accelerator import measuring
from experiments.accelerator.measuring import CORES, DENSE, KALMAN, Timing, Values
from experiments.benchmarks.workloads import WORKLOADS
from experiments.common import RESULTS, keep_figure, print_table
from jaxhear.cli.main import QUICK_COMPILING

OUTPUT_TOLERANCE, GRADIENT_TOLERANCE = 1e-3, 1e-2
"""For the norm of the difference from the reference, over the norm of the reference."""

CPU = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": os.environ.get("XLA_FLAGS", QUICK_COMPILING)}
REFERENCE = CPU | dict.fromkeys(
    ["JAX_ENABLE_X64", "JAXHEAR_PLAIN", "JAX_DISABLE_MOST_OPTIMIZATIONS"], "1"
)

Timings = dict[str, dict[int, Timing]]


@contextlib.contextmanager
def started(settings: dict[str, str], job: Callable[..., Any], *arguments: Any) -> Iterator[Future]:
    """`job` in a new process with this environment. This one never takes a device's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with patch.dict(os.environ, settings):
            future = pool.submit(job, *arguments)
        yield future


def apart(settings: dict[str, str], job: Callable[..., Any], *arguments: Any) -> Any:
    """The result of such a job, once its process has ended and so given up its device."""
    with started(settings, job, *arguments) as future:
        return future.result()


def difference(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1))


def check_row(
    name: str, found: Values | None, wanted: Values | None, batches: dict[int, Timing]
) -> list[object]:
    if found is None or wanted is None or not wanted.output.any():
        return [name, "", "", "", "FAILED"]
    alone = difference(found.output, wanted.output)
    gradient = np.max([*map(difference, found.gradients, wanted.gradients)])
    batched = np.max([difference(x.output, wanted.output) for x in batches.values()], initial=0)
    passed = np.max([alone, batched]) <= OUTPUT_TOLERANCE and gradient <= GRADIENT_TOLERANCE
    errors = f"{alone:.0e}", f"{gradient:.0e}", f"{batched:.0e}" if batches else ""
    return [name, *errors, "agrees" if passed else "FAILED"]


def speed_rows(speeds: dict[str, Timings], names: list[str], sizes: list[int]) -> list[list]:
    def cell(timing: Timing | None) -> str:
        return "" if timing is None else f"{float(f'{timing.speed:.3g}'):g}"

    return [
        [name, platform, *(cell(timings[name].get(size)) for size in sizes)]
        for name in names
        for platform, timings in speeds.items()
    ]


def speed_figure(speeds: dict[str, Timings], names: list[str], title: str) -> Figure:
    """A panel for each model, with the dense filter in that of the model that it stands for."""
    columns = min(len(names), 5)
    rows = -(-len(names) // columns)
    figure = Figure((3 * columns, 2.5 * rows + 0.7), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in axes[len(names) :]:
        ax.remove()
    for ax, name in zip(axes, names, strict=False):
        for colour, (platform, timings) in enumerate(speeds.items()):
            lines = [(name, "o-", platform)] + [(DENSE, "x--", f"{platform}, dense")] * (
                name == KALMAN
            )
            for each, style, label in lines:
                speed = [timing.speed for timing in timings[each].values()]
                ax.plot([*timings[each]], speed, style, color=f"C{colour}", label=label)
        ax.set(title=name, xscale="log", yscale="log")
    axes[0].legend()
    figure.suptitle(title)
    figure.supxlabel("signals in the batch")
    figure.supylabel("times as fast as real time")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments accelerator", description=__doc__)
    parser.add_argument("--short", action="store_true", help="one model and one batch size")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, metavar="MODEL", default=[])
    parser.add_argument("--minutes", type=float, default=6.5, help="after which no timing starts")
    options = parser.parse_args()
    start = time.time()
    end, sizes = start + 60 * options.minutes, [4] if options.short else [1, 16, 256, 4096]
    every = [name for name in WORKLOADS if name != "HearingAid, no canceller"]
    names = [*dict.fromkeys([KALMAN, *(options.only or ([] if options.short else every))])]
    timed = [DENSE, *names]

    def say(stage: str) -> None:
        print(f"{time.time() - start:4.0f} s  {stage}", file=sys.stderr, flush=True)

    platform, device = apart({}, measuring.describe)
    say(f"Outputs and gradients, on {device}, and the reference on the CPU")
    with started(REFERENCE, measuring.values, names) as reference:
        found = apart(CPU if platform == "cpu" else {}, measuring.values, names)
        wanted = reference.result()
    speeds = {}
    if platform != "cpu":
        say(f"Batches, on {device}")
        deadline = end - (end - time.time()) / 3
        speeds[platform] = apart({}, measuring.timings, timed, sizes, 10.0, deadline)
    say(f"Batches, on {CORES} CPU cores")
    every_core = CPU | {"JAX_NUM_CPU_DEVICES": str(CORES)}
    speeds["cpu"] = apart(every_core, measuring.timings, timed, sizes, 2.0, end)

    checks = [check_row(x, found.get(x), wanted.get(x), speeds[platform][x]) for x in names]
    title = f"{device}, beside {CORES} CPU cores"
    RESULTS.mkdir(exist_ok=True)
    report = RESULTS / "accelerator.md"
    with report.open("w", encoding="utf-8") as file, contextlib.redirect_stdout(file):
        print(f"## {title}\n\nRelative errors against the CPU in float64:\n")
        print_table(["model", "output", "gradient", "output of a batch", "verdict"], checks)
        print("Times as fast as real time, by batch size. A blank would have taken too long.\n")
        print_table(["model", "on", *map(str, sizes)], speed_rows(speeds, timed, sizes))
    print(report.read_text(encoding="utf-8"))
    keep_figure("accelerator", speed_figure(speeds, names, title))
    say(f"Wrote {report} and {report.with_suffix('.png')}")
    if failed := [row[0] for row in checks if row[-1] == "FAILED"]:
        sys.exit(f"These failed, or differ from the CPU: {'; '.join(map(str, failed))}.")


if __name__ == "__main__":
    main()
