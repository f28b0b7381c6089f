"""Loops of tiny operations, which a CPU runs several times as fast once they are one kernel.

XLA makes that kernel only for one signal on one device, and in JAX 0.10 only on request. So a
primitive carries the loop of one signal through the transformations, with a note of each `vmap`
around it. What to make of it is decided on lowering, when the devices are known.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

from jaxhear._xla.jaxprs import as_kernel, evaluate, types_of
from jaxhear._xla.lanes import by_groups, group_loop
from jaxhear._xla.splitting import LARGEST_REDUCTION, in_few_kernels, is_long
from jaxhear._xla.threads import LAPACK_CALLS

_NEEDS_REQUEST = jax.__version_info__ < (0, 11)
_LIBRARY_CALLS = "conv_general", "fft", "scatter", "sort", "top_k"


class _Batch(NamedTuple):
    """One `vmap`: its size, and which operands have its axis first. Every result has."""

    size: int
    mapped: tuple[bool, ...]

    @property
    def axes(self) -> list[int | None]:
        return [0 if mapped else None for mapped in self.mapped]


_Batches = tuple[_Batch, ...]
"""The innermost first."""


def fused_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: PyTree, xs: PyTree, *, unroll: int = 1
) -> tuple[Any, Any]:
    """`jax.lax.scan`. If the step is plain arithmetic on small arrays, a CPU runs the loop and
    each of its derivatives as one kernel, and the signals of a `vmap` in turn or in its lanes.
    """
    return _fused(lambda: jax.lax.scan(step, state, xs, unroll=unroll))


def few_kernels(program: Callable[[], PyTree]) -> Any:
    """`program()`, which may loop. If it is a long one, of small operations on one signal, a CPU
    runs it and each of its derivatives as a few kernels.
    """
    return _fused(program, long=True)


def _fused(loop: Callable[[], PyTree], long: bool = False) -> Any:
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    if is_long(traced) if long else _is_small(traced):
        jaxpr = jax.make_jaxpr(functools.partial(evaluate, traced))(*traced.consts)
        results = _FUSED.bind(*traced.consts, jaxpr=jaxpr, batches=(), long=long)
    else:
        results = evaluate(traced, *traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_small(jaxpr: Any) -> bool:
    def fits(equation: JaxprEqn) -> bool:
        name, operands = equation.primitive.name, types_of(equation.invars)
        if name.startswith("reduce"):
            return operands[0].size <= LARGEST_REDUCTION
        if name == "dot_general":
            return min(operand.ndim for operand in operands) == 1
        if name.startswith(_LIBRARY_CALLS) or name in LAPACK_CALLS:
            return False
        return all(map(_is_small, jaxprs_in_params(equation.params)))

    return not jaxpr.effects and all(map(fits, jaxpr.eqns))


def _result_types(*_: Any, jaxpr: Any, batches: _Batches, **__: Any) -> list[jax.core.ShapedArray]:
    sizes = [batch.size for batch in reversed(batches)]

    def batched(one: Any) -> jax.core.ShapedArray:
        sharding = one.sharding.update(spec=jax.P(*[None] * len(sizes), *one.sharding.spec))
        return one.update(shape=(*sizes, *one.shape), sharding=sharding)

    return [batched(one) for one in types_of(jaxpr.outvars)]


def _replaced(values: Iterable[Any], where: Sequence[bool], others: Iterable[Any]) -> list[Any]:
    others = iter(others)
    return [next(others) if here else value for value, here in zip(values, where, strict=True)]


def _at_once(*operands: Any, jaxpr: Any, batches: _Batches, **_: Any) -> list:
    """The plain loop, under each `vmap`."""
    run: Callable[..., list] = functools.partial(evaluate, jaxpr)
    for batch in batches:
        run = jax.vmap(run, batch.axes, axis_size=batch.size)
    return run(*operands)


def _in_turn(*operands: Any, jaxpr: Any, batches: _Batches) -> list:
    """A kernel for each signal, or for each group of them that can share the vector lanes."""
    if not batches:
        run = functools.partial(evaluate, jaxpr)
        return as_kernel(run, *operands) if _NEEDS_REQUEST else run(*operands)
    size, mapped = batches[-1]
    group = group_loop(jaxpr, mapped, size) if len(batches) == 1 else None
    if group is not None and _is_small(group):
        kernel = functools.partial(_in_turn, *group.consts, jaxpr=group, batches=())
        own = [*compress(operands, mapped)]
        return by_groups(lambda each: kernel(*_replaced(operands, mapped, each)), own)

    def one(_: None, own: list) -> tuple[None, list]:
        return None, _in_turn(*_replaced(operands, mapped, own), jaxpr=jaxpr, batches=batches[:-1])

    return jax.lax.scan(one, None, [*compress(operands, mapped)], length=size)[1]


def _lower_for_cpu(context: Any, *operands: Any, long: bool, **params: Any) -> Any:
    """A kernel cannot talk to other devices, and a loop over a sharded batch would gather it."""
    devices = context.module_context.axis_context
    if hasattr(devices, "manual_axes"):  # inside `shard_map`
        alone = devices.manual_axes == set(devices.mesh.axis_names)
    else:
        alone = devices.num_devices == 1
    if long and alone and all(x.sharding.mesh.empty for x in context.avals_in):
        return mlir.lower_fun(functools.partial(in_few_kernels, params["jaxpr"]))(
            context, *operands
        )
    return mlir.lower_fun(_in_turn if alone and not long else _at_once)(
        context, *operands, **params
    )


def _batched(
    operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any, batches: _Batches, long: bool
) -> tuple[list, list]:
    mapped = tuple(axis is not None for axis in axes)
    moved = [jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True) if a is not None]
    is_sharded = any(jax.typeof(x).sharding.spec[0] for x in moved)  # on an explicit mesh axis
    results = (_at_once if is_sharded or long else _FUSED.bind)(
        *_replaced(operands, mapped, moved),
        jaxpr=jaxpr,
        batches=(*batches, _Batch(len(moved[0]), mapped)),
        long=long,
    )
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any, batches: _Batches, long: bool
) -> tuple[list, list]:
    """One kernel records, and a linear one follows it, which `grad` can then transpose."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    types = _result_types(jaxpr=jaxpr, batches=batches)
    is_float = [jnp.issubdtype(result.dtype, jnp.inexact) for result in types]

    def push(primals: list, changes: list) -> tuple[list, list]:
        def of_moving(*moving: Any) -> tuple[list, list]:
            results = evaluate(jaxpr, *_replaced(primals, moves, moving))
            return list(compress(results, is_float)), results

        _, linear, results = _fused(
            lambda: jax.linearize(of_moving, *compress(primals, moves), has_aux=True), long
        )
        return results, _fused(lambda: linear(*changes), long)

    for batch in batches:
        push = jax.vmap(push, (batch.axes, [*compress(batch.axes, moves)]), axis_size=batch.size)
    results, changes = push([*primals], [*compress(tangents, moves)])
    return results, _replaced([ad.Zero(x.to_tangent_aval()) for x in types], is_float, changes)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Any, batches: _Batches, long: bool
) -> list:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    matters = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def pull(known: list, cotangents: list, batches: _Batches) -> list:
        if batches:
            each = functools.partial(pull, batches=batches[:-1])
            batch = batches[-1]
            pulled = jax.vmap(each, (batch.axes, 0), axis_size=batch.size)(known, cotangents)
            pairs = zip(pulled, compress(batch.mapped, is_linear), strict=True)
            return [x if mapped else x.sum(0) for x, mapped in pairs]

        def linear(*changes: Any) -> list:
            return list(compress(evaluate(jaxpr, *_replaced(known, is_linear, changes)), matters))

        types = compress(types_of(jaxpr.invars), is_linear)
        return list(_fused(lambda: jax.linear_transpose(linear, *types)(cotangents), long))

    known = _replaced(operands, is_linear, [None] * len(operands))
    pulled = pull(known, [*compress(cotangents, matters)], batches)
    return _replaced([None] * len(operands), is_linear, pulled)


def _expanded(*operands: Any, jaxpr: Any, batches: _Batches, long: bool) -> list:
    """JAX 0.12 keeps some functions whole until it lowers, such as `einsum`, and then asks this."""

    def one(*operands: Any) -> list:
        low = jax.jit(functools.partial(evaluate, jaxpr)).trace(*operands).lojax.jaxpr
        return _fused(lambda: jaxpr_as_fun(low)(*operands), long)

    for batch in batches:
        one = jax.vmap(one, batch.axes, axis_size=batch.size)
    return one(*operands)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """XLA would do this itself, were the kernel not closed to it."""
    equation = rest[-1]  # JAX 0.12 passes one more argument before it.
    (whole,) = jaxprs_in_params(equation.params)
    jaxpr, needed = partial_eval.dce_jaxpr(whole, used)
    batches = tuple(_Batch(n, (*compress(m, needed),)) for n, m in equation.params["batches"])
    pruned = equation.replace(
        invars=[*compress(equation.invars, needed)],
        outvars=[*compress(equation.outvars, used)],
        params=equation.params | {"jaxpr": jaxpr, "batches": batches},
    )
    return needed, pruned if any(used) else None


_FUSED = Primitive("fused")
_FUSED.multiple_results = True
_FUSED.def_impl(_at_once)
_FUSED.to_lojax = _expanded  # type: ignore[method-assign]
_FUSED.def_abstract_eval(_result_types)
mlir.register_lowering(_FUSED, mlir.lower_fun(_at_once))
mlir.register_lowering(_FUSED, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_FUSED], ad.primitive_transposes[_FUSED] = _jvp, _transpose
batching.primitive_batchers[_FUSED] = _batched
partial_eval.dce_rules[_FUSED] = _without_unused
