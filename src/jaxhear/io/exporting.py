"""A processor as a file that JAX can run without this library."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core import stream
from jaxhear.core.inputs import in_default_precision
from jaxhear.core.processor import Processor
from jaxhear.io.files import PathLike, atomic, check_output

_VERSION = 1
_PLATFORMS = ("cpu", "cuda")


def export(processor: Processor, path: PathLike) -> None:
    """Write the step that a `Stream` takes for each block, and its first state, as one NPZ file.

    Its `step` is serialised by `jax.export`, for CPUs and NVIDIA's GPUs. It takes a list of flat
    arrays and a block of audio, and returns the next of each. The first such list is `state_0`,
    `state_1` and so on. The parameters are fixed inside the step.

    Args:
        processor: Such as a `HearingAid`, a `BinauralAid` or a `Denoiser`.
        path: The file to write, whole or not at all.
    """
    if not isinstance(processor, Processor):
        raise TypeError(f"Only a Processor can be exported, but got {type(processor).__name__}.")
    check_output(path)
    processor = in_default_precision(processor)
    parameters, first = jax.device_get(stream._start(processor))

    def step(state: list[Array], block: Float[Array, "block ..."]) -> tuple[list[Array], Array]:
        packed = dataclasses.replace(first, arrays=state)
        stepped, audio = stream._advance(parameters, packed, block[None])
        return stepped.arrays, audio

    shape = (processor.block_size, *processor.sample_shape)
    block = jax.ShapeDtypeStruct(shape, jax.dtypes.result_type(float))
    exported = jax.export.export(jax.jit(step), platforms=_PLATFORMS)(first.arrays, block)
    entries: dict[str, Any] = {"version": _VERSION}
    entries["step"] = np.frombuffer(exported.serialize(), np.uint8)
    entries |= {f"state_{index}": array for index, array in enumerate(first.arrays)}
    for name in ("sample_rate", "block_size", "latency", "reference_level"):
        if hasattr(processor, name):
            entries[name] = getattr(processor, name)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **entries)
