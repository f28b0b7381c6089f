"""Mapping a function over many examples, on every device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from jaxhear._xla.threads import safe_devices
from jaxhear.core.inputs import as_series, series_length
from jaxhear.core.loops import outer_loop
from jaxhear.core.module import is_traced
from jaxhear.core.tiling import accelerator_memory, cpu_tile, tile_that_fits


def batch(
    function: Callable[..., Any],
    *,
    in_axes: int | tuple[int | None, ...] = 0,
    tile: int | None = None,
) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, but compiled, tiled and spread over all devices.

    Args:
        function: Of one example.
        in_axes: The batch axis of each argument, or None for one that all examples share.
        tile: The number of examples that each device works on at a time. By default a CPU takes as
            many as run fastest, and an accelerator as many as fit its memory.

    Returns:
        The function of a batch. Any batch size works, and so does `jax.grad`. Where no tile
        fits an accelerator, it raises a `MemoryError` that says what to do.

    >>> import jaxhear, numpy as np
    >>> model = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=0.1)
    >>> jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0))(model, np.ones((5, 100))).shape
    (5,)
    """
    if tile is not None and tile < 1:
        raise ValueError(f"`tile` must be at least 1, but got {tile}.")

    @eqx.filter_jit
    def batched(*args: PyTree, **kwargs: PyTree) -> PyTree:
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(args)
        if len(axes) != len(args):
            raise ValueError(f"`in_axes` has {len(axes)} entries for {len(args)} arguments.")
        mapped, unmapped = _split((*args, kwargs), (*axes, 0))
        shared, static = eqx.partition(unmapped, eqx.is_array)

        def apply(example: PyTree, shared: PyTree) -> PyTree:
            *positional, named = eqx.combine(example, shared, static)
            return function(*positional, **named)

        return _map_over_devices(apply, mapped, shared, tile)

    return batched


def _split(args: tuple[PyTree, ...], axes: tuple[int | None, ...]) -> tuple[PyTree, PyTree]:
    """The arrays to map over, batch axis first, and everything else."""
    mapped, shared = [], []
    for arg, axis in zip(args, axes, strict=True):
        arrays, rest = eqx.partition(arg, eqx.is_array if axis is not None else False)
        if any(leaf.ndim == 0 for leaf in jax.tree.leaves(arrays)):
            raise ValueError(
                f"A {type(arg).__name__} given to `batch` has no batch axis. Stack one for each "
                "example, or share it by putting None at its place in `in_axes`."
            )
        mapped.append(jax.tree.map(lambda x, axis=axis: jnp.moveaxis(x, axis, 0), arrays))
        shared.append(rest)
    return tuple(mapped), tuple(shared)


def _map_over_devices(
    apply: Callable[..., PyTree], examples: PyTree, shared: PyTree, tile: int | None
) -> PyTree:
    sizes = {leaf.shape[0] for leaf in jax.tree.leaves(examples)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"`batch` needs one batch size above zero, but its arguments have {sorted(sizes)}. "
            "Put None in `in_axes` for an argument that all examples share, and use `pad_clips` "
            "for clips of unequal length."
        )
    (size,) = sizes

    def on_tile(tile: PyTree, shared: PyTree) -> PyTree:
        each = functools.partial(apply, shared=shared)
        if series_length(tile) > 1:
            arrays, rest = eqx.partition(eqx.filter_vmap(each)(tile), eqx.is_array)
        else:  # Outside `vmap`, a `cond` runs one branch and a long step is a few kernels.
            arrays, rest = eqx.partition(each(jax.tree.map(lambda x: x[0], tile)), eqx.is_array)
            arrays = jax.tree.map(lambda y: y[None], arrays)
        return arrays, eqx.internal.Static(rest)

    @functools.cache
    def traced() -> Any:
        return jax.make_jaxpr(on_tile)(jax.tree.map(lambda x: x[:1], examples), shared).jaxpr

    devices = safe_devices(traced) if jax.sharding.get_abstract_mesh().empty else jax.devices()[:1]
    per_device, memory = -(-size // len(devices)), accelerator_memory()
    if memory is None:
        tile = tile or cpu_tile(traced(), (examples, shared), one_device=len(devices) == 1)
    else:
        tile = tile or tile_that_fits(traced(), examples, per_device, memory)
    tiles = -(-per_device // tile)
    width = -(-per_device // tiles)

    def to_tiles(x: Array) -> Array:
        repeats_of_last = [(0, len(devices) * tiles * width - size)] + [(0, 0)] * (x.ndim - 1)
        padded = jnp.pad(x, repeats_of_last, mode="edge")
        return padded.reshape(len(devices) * tiles, width, *x.shape[1:])

    def each_tile(tiled: PyTree, shared: PyTree) -> PyTree:
        # On an accelerator a gradient recomputes each tile, for all of their residuals may not fit.
        loop = outer_loop if memory is not None and tiles > 1 else jax.lax.scan
        return loop(lambda _, tile: (None, on_tile(tile, shared)), None, tiled)[1]

    over_tiles = each_tile if len(devices) == 1 else _sharded(each_tile, devices)
    arrays, rest = over_tiles(jax.tree.map(to_tiles, examples), shared)
    arrays = jax.tree.map(lambda y: y.reshape(len(y) * width, *y.shape[2:])[:size], arrays)
    return eqx.combine(arrays, rest.value)


def _sharded(function: Callable[..., PyTree], devices: list[Any]) -> Callable[..., PyTree]:
    """`function` with its first argument split over the devices, and its second on all of them."""
    mesh = Mesh(np.array(devices), ("examples",))
    split, whole = PartitionSpec("examples"), PartitionSpec()
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    if jax.process_count() == 1:
        return sharded
    return lambda *args: jax.lax.with_sharding_constraint(
        sharded(*args), NamedSharding(mesh, whole)
    )


def pad_clips(clips: Sequence[PyTree]) -> tuple[PyTree, Bool[np.ndarray, "clips time"]]:
    """Stack clips of unequal length.

    The length is rounded up to one of two sizes an octave, so that batch after batch compiles only
    a few times. Clips of very different lengths go faster sorted into several batches.

    Args:
        clips: Each as `run` takes it.

    Returns:
        The stacked clips, with zeros after each, and the `mask` of their real steps.

    >>> import jaxhear, numpy as np
    >>> model = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=0.1)
    >>> xs, mask = jaxhear.pad_clips([np.ones(70), np.ones(90)])
    >>> xs.shape, jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0))(model, xs, mask=mask).shape
    ((2, 96), (2,))
    """
    if not len(clips):
        raise ValueError("`pad_clips` needs at least one clip.")
    series = [as_series(clip) for clip in clips]
    lengths = np.array([series_length(clip) for clip in series])
    octave = 1 << max(int(lengths.max()) - 1, 1).bit_length()
    length = octave * 3 // 4 if lengths.max() <= octave * 3 // 4 else octave
    numbers = jnp if is_traced(series) else np  # JAX would compile for each length.

    def stack(*leaves: Array) -> Array | np.ndarray:
        if len(shapes := {leaf.shape[1:] for leaf in leaves}) > 1:
            raise ValueError(f"Clips may differ only along their first axis, not as {shapes}.")
        rest = [(0, 0)] * (leaves[0].ndim - 1)
        return numbers.stack([numbers.pad(x, [(0, length - len(x)), *rest]) for x in leaves])

    return jax.tree.map(stack, *series), np.arange(length) < lengths[:, None]
