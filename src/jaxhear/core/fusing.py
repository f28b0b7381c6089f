"""Loops of tiny operations, which a CPU runs several times as fast once they are one kernel.

XLA makes that kernel only for one signal, and in JAX 0.10 only on request. The request fails if
`vmap` has made an operation large, so a primitive carries it through the transformations.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

_LIBRARY_CALLS = "conv_general", "fft", "scatter", "sort"
_LARGEST_REDUCTION = 3000
"""XLA hands a sum of 4096 values to a library, which a kernel cannot call."""


def fused_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: PyTree, xs: PyTree, *, unroll: int = 1
) -> tuple[Any, Any]:
    """`jax.lax.scan` for a step of plain arithmetic, with no call to LAPACK or the like.

    If the step is small, a CPU runs the loop and each of its derivatives as one kernel, and the
    signals of a `vmap` one after another.
    """
    return _fused(lambda: jax.lax.scan(step, state, xs, unroll=unroll))


def _fused(loop: Callable[[], PyTree]) -> Any:
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    of_constants = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    jaxpr = jax.make_jaxpr(of_constants)(closed.consts).jaxpr
    run = _FUSED.bind if _is_small(jaxpr) else _evaluate
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts, jaxpr=jaxpr))


def _is_small(jaxpr: Jaxpr) -> bool:
    def fits(equation: JaxprEqn) -> bool:
        name, operands = equation.primitive.name, _types(equation.invars)
        if name.startswith("reduce"):
            return operands[0].size <= _LARGEST_REDUCTION
        if name == "dot_general":
            return min(operand.ndim for operand in operands) == 1
        inner = jaxprs_in_params(equation.params)
        return not name.startswith(_LIBRARY_CALLS) and all(map(_is_small, inner))

    return not jaxpr.effects and all(map(fits, jaxpr.eqns))


def _types(variables: Iterable[Any]) -> list[jax.core.ShapedArray]:
    return [variable.aval for variable in variables]


def _evaluate(*operands: Any, jaxpr: Jaxpr) -> list:
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def _request_kernel(*operands: Any, jaxpr: Jaxpr) -> list:
    """XLA aborts if it can simplify an operand away, so each is hidden from it and has an echo."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def kernel(*operands: Any) -> tuple[list, list]:
        return _evaluate(*operands, jaxpr=jaxpr), [x.ravel()[:1] for x in operands]

    if not all(x.size for x in operands):
        return _evaluate(*operands, jaxpr=jaxpr)
    hidden = jax.lax.optimization_barrier
    return hidden(kernel(*hidden(operands)))[0]


def _replaced(values: Iterable[Any], where: Sequence[bool], others: Iterable[Any]) -> list[Any]:
    others = iter(others)
    return [next(others) if here else value for value, here in zip(values, where, strict=True)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[list, list]:
    """One kernel records, and a linear one follows it, which `grad` can then transpose."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    is_float = [jnp.issubdtype(result.dtype, jnp.inexact) for result in _types(jaxpr.outvars)]

    def of_moving(*moving: Any) -> tuple[list, list]:
        results = _evaluate(*_replaced(primals, moves, moving), jaxpr=jaxpr)
        return list(compress(results, is_float)), results

    _, linear, results = _fused(
        lambda: jax.linearize(of_moving, *compress(primals, moves), has_aux=True)
    )
    zeros = [ad.Zero(result.to_tangent_aval()) for result in _types(jaxpr.outvars)]
    return results, _replaced(zeros, is_float, _fused(lambda: linear(*compress(tangents, moves))))


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr) -> list:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    matters = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def linear(*changes: Any) -> list:
        results = _evaluate(*_replaced(operands, is_linear, changes), jaxpr=jaxpr)
        return list(compress(results, matters))

    types = [operand.aval for operand in compress(operands, is_linear)]
    pulled = _fused(lambda: jax.linear_transpose(linear, *types)([*compress(cotangents, matters)]))
    return _replaced([None] * len(operands), is_linear, pulled)


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[list, list]:
    is_mapped = [axis is not None for axis in axes]
    mapped = [jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True) if a is not None]

    def one(run: Callable[..., list], own: list) -> list:
        return run(*_replaced(operands, is_mapped, own), jaxpr=jaxpr)

    in_turn = functools.partial(jax.lax.map, functools.partial(one, _FUSED.bind))
    at_once = jax.vmap(functools.partial(one, _evaluate))
    is_sharded = any(jax.typeof(x).sharding.spec[0] for x in mapped)
    on_cpu = at_once if is_sharded else in_turn
    results = jax.lax.platform_dependent(mapped, cpu=on_cpu, default=at_once)
    return results, [0] * len(results)


def _without_unused(used: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """XLA would do this itself, were the kernel not closed to it."""
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
    inputs, outputs = compress(equation.invars, needed), compress(equation.outvars, used)
    pruned = equation.replace(invars=[*inputs], outvars=[*outputs], params={"jaxpr": jaxpr})
    return needed, pruned if any(used) else None


_FUSED = Primitive("fused")
_FUSED.multiple_results = True
_FUSED.def_impl(_evaluate)
_FUSED.def_abstract_eval(lambda *_, jaxpr: _types(jaxpr.outvars))
mlir.register_lowering(_FUSED, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_FUSED], ad.primitive_transposes[_FUSED] = _jvp, _transpose
batching.primitive_batchers[_FUSED] = _batched
if jax.__version_info__ < (0, 11):
    mlir.register_lowering(_FUSED, mlir.lower_fun(_request_kernel), platform="cpu")
    partial_eval.dce_rules[_FUSED] = _without_unused
