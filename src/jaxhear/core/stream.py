"""Processing audio as it arrives."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.driver import scan
from jaxhear.core.inputs import AudioLike, as_audio, in_default_precision
from jaxhear.core.processor import Processor

_BLOCKS_PER_CALL = (256, 16, 1)
"""Only these lengths are ever compiled, whatever the sizes of the chunks."""

_REBUILT = ("_arrays", "_skeleton")
"""Left out of a pickle: tree structures and their hashes hold only within one process."""


class Stream:
    """Feeds a processor with chunks of any size, and gives the same samples as one pass.

    Each call returns the output of the blocks that it completes, and `flush` returns the rest. A
    stream can be pickled or copied at any point, and goes on from there.

    Args:
        processor: Any `Processor`.
        aligned: Gives the samples of `process`. Otherwise they lag by `processor.latency`.
        wait: Works on exactly this many blocks at a time, which suits files: it compiles once.

    >>> import jaxhear, numpy as np
    >>> stream = jaxhear.Stream(jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000))
    >>> [len(stream(np.zeros(size))) for size in (10, 100, 50)], len(stream.flush())
    ([0, 64, 64], 32)
    """

    _state: list[Array]
    _pending: np.ndarray
    _to_drop: int

    def __init__(
        self, processor: Processor, *, aligned: bool = False, wait: int | None = None
    ) -> None:
        if wait is not None and wait < 1:
            raise ValueError(f"`wait` must be at least one block, but got {wait}.")
        self._counts = _BLOCKS_PER_CALL if wait is None else (wait,)
        self.processor = in_default_precision(processor)
        self._block_size = processor.block_size  # A module's properties are slow to look up.
        self._lag = processor.latency if aligned else 0
        self._split_processor()
        self._restart()

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._split_processor()

    def __call__(self, chunk: AudioLike) -> Float[np.ndarray, " samples"]:
        """Take the next samples, time first, and return whatever output is ready."""
        samples = np.asarray(as_audio(chunk))
        if samples.shape[1:] != self._pending.shape[1:]:
            samples = np.asarray(self.processor.as_input(samples))
        self._pending = np.concatenate([self._pending, samples], dtype=self._pending.dtype)
        size, ready = self._block_size, [np.zeros(0, self._pending.dtype)]
        for count in self._counts:
            while len(self._pending) >= count * size:
                blocks = self._pending[: count * size].reshape(count, size, *samples.shape[1:])
                self._state, audio = _advance(self._skeleton, self._arrays, self._state, blocks)
                self._pending = self._pending[count * size :]
                ready.append(audio)
        output = np.concatenate(ready)
        dropped = min(self._to_drop, len(output))
        self._to_drop -= dropped
        return output[dropped:]

    def flush(self) -> Float[np.ndarray, " samples"]:
        """End the signal and return the rest of its output. The next call starts a new signal."""
        owed = len(self._pending) + self._lag - self._to_drop
        quantum = self._counts[-1] * self._block_size
        silence = self._lag + -(len(self._pending) + self._lag) % quantum
        output = self(np.zeros((silence, *self.processor.sample_shape)))[:owed]
        self._restart()
        return output

    def _split_processor(self) -> None:
        arrays, rest = eqx.partition(self.processor, eqx.is_array)
        self._arrays, structure = jax.tree.flatten(arrays)
        others, other_structure = jax.tree.flatten(rest)
        self._skeleton = _Skeleton(structure, tuple(others), other_structure)

    def _restart(self) -> None:
        self._state = _initial_state(self._skeleton, self._arrays)
        self._pending = np.zeros((0, *self.processor.sample_shape), jax.dtypes.result_type(float))
        self._to_drop = self._lag


class _Skeleton:
    """A processor less its arrays. Hashing it once keeps the cost of a call to microseconds."""

    def __init__(self, structure: Any, others: tuple[Any, ...], other_structure: Any) -> None:
        self.parts = structure, others, other_structure
        self._hash = hash(self.parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and self.parts == other.parts

    def fill(self, arrays: list[Array]) -> Processor:
        structure, others, other_structure = self.parts
        return eqx.combine(structure.unflatten(arrays), other_structure.unflatten(others))


@functools.partial(jax.jit, static_argnums=0)
def _initial_state(skeleton: _Skeleton, arrays: list[Array]) -> list[Array]:
    leaves = jax.tree.leaves(skeleton.fill(arrays).init())
    return [jax.lax.convert_element_type(leaf, leaf.dtype) for leaf in leaves]  # no weak types


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    skeleton: _Skeleton, arrays: list[Array], state: list[Array], blocks: Array
) -> tuple[list[Array], Float[Array, " samples"]]:
    processor = skeleton.fill(arrays)
    structure = jax.tree.structure(jax.eval_shape(lambda: processor.init()))
    stepped, outputs = scan(processor, jax.tree.unflatten(structure, state), blocks)
    return jax.tree.leaves(stepped), outputs.audio.reshape(-1)
