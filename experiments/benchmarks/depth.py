"""What a second of audio asks of a GPU, counted from each model's program as lowered for CUDA.

This needs no GPU, and times nothing. It counts

- sequential steps: the turns of every loop, inner loops included;
- launches: two for each turn, and one for each operation that cannot be fused into its neighbour;
- operations: one for each element of an arithmetic result, 2 m n k for a product of matrices and
  2.5 n log2 n for a Fourier transform.

A conditional counts as its shorter branch, and a loop whose length depends on the data as 15 turns,
which doubling takes to pass a second. A batch of B signals is then assumed to take

    on a GPU: launches × LAUNCH + B × operations / GPU_RATE
    on a CPU: B × operations / CPU_RATE

and the last column is the B from which the GPU is quicker. The three constants are round
assumptions, not measurements, and transfers are left out: take B as an order of magnitude.
"""

import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend.mlir.dialects.stablehlo import DotDimensionNumbers

from experiments.benchmarks.workloads import RATE, WORKLOADS, output

UNKNOWN_TURNS = 15
LAUNCH, GPU_RATE, CPU_RATE = 5e-6, 2e12, 8 * 5e9
"""The seconds of a launch, and the operations a second of a GPU and of eight CPU cores."""

HEADER = [
    "model",
    "sequential steps",
    "launches",
    "million operations",
    "a GPU pays from a batch of",
]
UNFUSED = {"convolution", "custom_call", "dot_general", "fft", "reduce", "reduce_window", "sort"}
UNFUSED |= {"cholesky", "dynamic_update_slice", "scatter", "triangular_solve"}
MOVES = {"broadcast_in_dim", "concatenate", "constant", "dynamic_slice", "dynamic_update_slice"}
MOVES |= {"gather", "iota", "pad", "reshape", "return", "reverse", "slice", "transpose"}


def counts(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """The sequential steps, launches and operations of `function(*arguments)`."""
    jax.clear_caches()  # Each loop takes its form when it is traced.
    with mock.patch("jax.default_backend", return_value="gpu"):
        traced = jax.jit(function).trace(*arguments)
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.name.value: op for op in module.body if op.operation.name == "func.func"}
    known: dict[str, np.ndarray] = {}

    def of_function(name: str) -> np.ndarray:
        if name not in known:
            known[name] = of_region(functions[name].regions[0])
        return known[name]

    def of_region(region: Any) -> np.ndarray:
        return sum(of_operation(op.operation) for op in region.blocks[0])

    def of_operation(op: Any) -> np.ndarray:
        name = op.name.split(".")[-1]
        if name == "call":
            return of_function(op.attributes["callee"].value)
        if name == "while":
            return turns(op) * (of_region(op.regions[1]) + np.array([1, 2, 0]))
        if name in ("case", "if"):
            return min(map(of_region, op.regions), key=tuple)
        return np.array([0, name in UNFUSED, operations(name, op)], float)

    return of_function("main")


def turns(loop: Any) -> int:
    """The constant that a loop's counter is compared with."""
    *_, result = loop.regions[0].blocks[0]
    test = result.operands[0].owner.operation
    bound = test.operands[1].owner if test.name == "stablehlo.compare" else None
    if getattr(getattr(bound, "operation", None), "name", "") != "stablehlo.constant":
        return UNKNOWN_TURNS
    return int(np.asarray(bound.attributes["value"]))


def operations(name: str, op: Any) -> float:
    if name in MOVES or not len(op.results):
        return 0
    shapes = [getattr(value.type, "shape", []) for value in (*op.operands, op.results[0])]
    largest = max(shapes, key=math.prod)
    if name == "dot_general":
        axes = DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
        summed = axes.lhs_contracting_dimensions
        return 2 * math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in summed)
    return math.prod(largest) * (2.5 * math.log2(largest[-1]) if name == "fft" else 1)


def depth_rows() -> list[list[object]]:
    """For the sound of a processor, and the free energy of any other model."""
    rows = []
    for name, build in WORKLOADS.items():
        steps, launches, work = counts(output, *build(RATE))
        batch = launches * LAUNCH / (work / CPU_RATE - work / GPU_RATE)
        rows.append(
            [name, int(steps), int(launches), work / 1e6, max(int(float(f"{batch:.1g}")), 1)]
        )
    return rows
