"""Processing audio as it arrives."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxhear._xla import few_kernels
from jaxhear.core.driver import scan
from jaxhear.core.filter import loop_of
from jaxhear.core.inputs import AudioLike, as_audio, in_default_precision
from jaxhear.core.processor import Processor

_BLOCKS_PER_CALL = (256, 16, 1)
"""Only these lengths are ever compiled, whatever the sizes of the chunks."""

_LARGEST_JOINED = 8192
"""A larger parameter, such as a network's weights, takes longer to copy than to pass by itself."""


class _Slot(NamedTuple):
    """Where an array was.

    Attributes:
        shape, dtype: The array's.
        place: Its index among the packed arrays, if it was too large to be joined to others.
    """

    shape: tuple[int, ...]
    dtype: Any
    place: int | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree as a few flat arrays. A call to compiled code costs several microseconds for each.

    It is a pytree itself, which JAX flattens without calling Python.

    Attributes:
        arrays: Any large arrays as they are, and then for each type the others end to end.
        structure: The tree's.
        leaves: The shape and type of each array, and any other leaf as it is.
    """

    arrays: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def unpack(self) -> PyTree:
        """The tree again."""
        flat = {array.dtype: array for array in self.arrays}  # The last of each type
        ends = dict.fromkeys(flat, 0)

        def take(leaf: Any) -> Any:
            if not isinstance(leaf, _Slot):
                return leaf
            if leaf.place is not None:
                return self.arrays[leaf.place]
            start = ends[leaf.dtype]
            ends[leaf.dtype] += math.prod(leaf.shape)
            return flat[leaf.dtype][start : ends[leaf.dtype]].reshape(leaf.shape)

        return self.structure.unflatten(map(take, self.leaves))


class Stream:
    """Feeds a processor with chunks of any size, and gives the same samples as one pass.

    Each call returns the output of the blocks that it completes, and `flush` returns the rest. A
    stream can be pickled or copied at any point, and goes on from there. Processors that differ
    only in the values of their parameters share their compiled code.

    Assigning to `processor` changes the settings of a running stream from the next block on, and
    keeps its state. One that cannot go on from that state is refused: it needs a new stream.

    Args:
        processor: Any `Processor`.
        aligned: Gives the samples of `process`. Otherwise they lag by `processor.latency`.
        wait: Works on exactly this many blocks at a time, and so compiles once. Many suit a file,
            and 1 a live signal, which then never waits for the compiler after its first block.

    >>> import jaxhear, numpy as np
    >>> stream = jaxhear.Stream(jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000))
    >>> [len(stream(np.zeros(size))) for size in (10, 100, 50)], len(stream.flush())
    ([0, 64, 64], 32)
    """

    _state: _Packed
    _pending: np.ndarray
    _to_drop: int

    def __init__(
        self, processor: Processor, *, aligned: bool = False, wait: int | None = None
    ) -> None:
        if wait is not None and wait < 1:
            raise ValueError(f"`wait` must be at least one block, but got {wait}.")
        self._counts = _BLOCKS_PER_CALL if wait is None else (wait,)
        self._processor = in_default_precision(processor)
        self._block_size = processor.block_size  # A module's properties are slow to look up.
        self._lag = processor.latency if aligned else 0
        self._parameters, self._first_state = _start(self.processor)
        self._nothing = np.zeros((0, *processor.output_shape), jax.dtypes.result_type(float))
        self._restart()

    @property
    def processor(self) -> Processor:
        """What the next block passes through."""
        return self._processor

    @processor.setter
    def processor(self, processor: Processor) -> None:
        for name in ("sample_rate", "block_size", "latency", "channels", "output_channels"):
            if (new := getattr(processor, name)) != (old := getattr(self._processor, name)):
                raise ValueError(
                    f"A stream cannot change its {name} from {old} to {new}: start a new Stream."
                )
        processor = in_default_precision(processor)
        parameters, first = _start(processor)
        if (first.structure, first.leaves) != (
            self._first_state.structure,
            self._first_state.leaves,
        ):
            raise ValueError(
                f"This {type(processor).__name__} keeps another kind of state than the stream's "
                f"{type(self._processor).__name__}, so it cannot take over: start a new Stream."
            )
        self._processor, self._parameters, self._first_state = processor, parameters, first

    def __getstate__(self) -> dict[str, Any]:
        """Without the structures of the trees, which hold only within one process."""
        state = dataclasses.replace(self._state, structure=None)
        return vars(self) | {"_parameters": None, "_first_state": None, "_state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._parameters, self._first_state = _start(self.processor)
        self._state = dataclasses.replace(self._state, structure=self._first_state.structure)

    def __call__(self, chunk: AudioLike) -> Float[np.ndarray, "samples ..."]:
        """Take the next samples, time first, and return whatever output is ready."""
        if self._is_the_next_block(chunk):
            self._state, audio = _advance(self._parameters, self._state, chunk[None])
            return np.array(audio)
        samples = np.asarray(as_audio(chunk))
        if samples.shape[1:] != self._pending.shape[1:]:
            samples = np.asarray(self.processor.as_input(samples))
        self._pending = np.concatenate([self._pending, samples], dtype=self._pending.dtype)
        size, ready = self._block_size, [self._nothing]
        for count in self._counts:
            while len(self._pending) >= count * size:
                blocks = self._pending[: count * size].reshape(count, size, *samples.shape[1:])
                self._state, audio = _advance(self._parameters, self._state, blocks)
                self._pending = self._pending[count * size :]
                ready.append(np.asarray(audio))
        output = np.concatenate(ready)
        dropped = min(self._to_drop, len(output))
        self._to_drop -= dropped
        return output[dropped:]

    def flush(self) -> Float[np.ndarray, "samples ..."]:
        """End the signal and return the rest of its output. The next call starts a new signal."""
        owed = len(self._pending) + self._lag - self._to_drop
        quantum = self._counts[-1] * self._block_size
        silence = self._lag + -(len(self._pending) + self._lag) % quantum
        output = self(np.zeros((silence, *self.processor.sample_shape)))[:owed]
        self._restart()
        return output

    def _is_the_next_block(self, chunk: AudioLike) -> bool:
        """As a sound card gives it. To convert and buffer it would add a third to its time."""
        return (
            type(chunk) is np.ndarray
            and chunk.dtype == self._pending.dtype
            and chunk.shape == (self._block_size, *self._pending.shape[1:])
            and self._counts[-1] == 1
            and len(self._pending) == self._to_drop == 0
        )

    def _restart(self) -> None:
        self._state, self._to_drop = self._first_state, self._lag
        self._pending = np.zeros((0, *self.processor.sample_shape), self._nothing.dtype)


@eqx.filter_jit
def _start(processor: Processor) -> tuple[_Packed, _Packed]:
    return _pack(processor, _LARGEST_JOINED), _pack(jax.tree.map(jnp.asarray, processor.init()))


@jax.jit
def _advance(packed: _Packed, state: _Packed, blocks: Array) -> tuple[_Packed, Array]:
    def program() -> tuple[_Packed, Array]:
        processor = packed.unpack()
        stepped, outputs = scan(processor, state.unpack(), as_audio(blocks))
        audio = outputs.audio.reshape(-1, *processor.output_shape)
        return _pack(jax.tree.map(jnp.asarray, stepped)), audio

    if len(blocks) > 1:
        return program()
    # Outside the kernels of a closed loop's step, each array would take a call to unpack.
    return few_kernels(program) if loop_of(packed.unpack()).cheap else program()


def _pack(tree: PyTree, largest: float = math.inf) -> _Packed:
    """`tree` with its arrays of up to the `largest` size joined.

    Call it under `jit`, or it compiles each operation.
    """
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[Any, list[Any]] = {}
    arrays: list[Any] = []
    for index, leaf in enumerate(leaves):
        if not eqx.is_array(leaf):
            continue
        dtype = jax.typeof(leaf).dtype
        if leaf.size > largest:
            leaves[index] = _Slot(np.shape(leaf), dtype, len(arrays))
            arrays.append(leaf)
        else:
            leaves[index] = _Slot(np.shape(leaf), dtype)
            groups.setdefault(dtype, []).append(leaf.ravel())
    arrays += [jax.lax.concatenate(group, 0).astype(dtype) for dtype, group in groups.items()]
    return _Packed(arrays, _shared(structure), _shared(tuple(leaves)))


@functools.lru_cache(maxsize=256)
def _shared(description: Any) -> Any:
    """One object for all that are equal. Each call compares them, and identity is quickest."""
    return description
