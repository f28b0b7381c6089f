"""A batch of small loops in a CPU's vector lanes.

`vmap` puts the batch first in most arrays, and XLA then vectorises over their other axes, which
here are too short for it. This evaluates a traced loop with the batch last in every array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxhear._xla.jaxprs import bind, read, scan_counts

LANES = 32
"""LLVM unrolls a shorter loop before it would vectorise it."""

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "max", "min", "pow", "select_n"}
_ELEMENTWISE |= {"and", "or", "eq", "ne", "lt", "le", "gt", "ge"}


def group_loop(jaxpr: Any, mapped: Sequence[bool], size: int) -> Any:
    """`jaxpr` for `LANES` examples, with their axis last in each result and `mapped` operand.

    It is None if a batch of this `size` would leave most lanes empty, or the steps fill them alone.
    """
    bodies = (body for each in jaxpr.eqns for body in jaxprs_in_params(each.params))
    results = (var for body in bodies for each in body.eqns for var in each.outvars)
    lengths = (length for var in results for length in getattr(var.aval, "shape", ()))
    if 2 * size < LANES or max(lengths, default=1) >= LANES:
        return None
    types = [
        jax.ShapeDtypeStruct((*var.aval.shape, *[LANES] * each), var.aval.dtype)
        for var, each in zip(jaxpr.invars, mapped, strict=True)
    ]
    return jax.make_jaxpr(lambda *xs: _spread(_evaluate(jaxpr, *xs), jaxpr.outvars))(*types)


def by_groups(function: Callable[[list], list], batch: list) -> list:
    """`function` of each `LANES` examples, which are the first axis here and its last."""
    size = len(batch[0])
    groups = -(-size // LANES)

    def grouped(x: Any) -> Any:
        filled = jnp.pad(x, [(0, -size % LANES)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(filled.reshape(groups, LANES, *x.shape[1:]), 1, -1)

    results = (jnp.moveaxis(x, -1, 1) for x in jax.lax.map(function, [*map(grouped, batch)]))
    return [x.reshape(groups * LANES, *x.shape[2:])[:size] for x in results]


def _evaluate(jaxpr: Any, *operands: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    for each in jaxpr.eqns:
        values |= zip(each.outvars, _apply(each, read(each.invars, values)), strict=True)
    return read(jaxpr.outvars, values)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    """`vmap` is right for any equation. The other cases are where it would move the batch."""
    alone = functools.partial(bind, equation)
    batched = [*map(_is_batched, operands, equation.invars)]
    if not any(batched):
        return alone(*operands)
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _scan(equation, operands)
    if name in _CALLS:
        (body,) = (x for x in params.values() if hasattr(x, "eqns"))
        return _call(body, *operands)
    shape, first = (*equation.outvars[0].aval.shape, LANES), operands[0]
    if name in _ELEMENTWISE:
        return alone(*(jnp.broadcast_to(x, shape) for x in _spread(operands, equation.invars)))
    if name in ("concatenate", "stack"):
        return alone(*_spread(operands, equation.invars))
    if name == "broadcast_in_dim":
        axes = *params["broadcast_dimensions"], len(shape) - 1
        return [jax.lax.broadcast_in_dim(first, shape, axes)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(shape)]
    if name == "transpose":
        return [first.transpose(*params["permutation"], len(shape) - 1)]
    if name == "dynamic_slice" and not any(batched[1:]):
        starts = *operands[1:], jnp.zeros_like(operands[1])
        return [jax.lax.dynamic_slice(first, starts, shape, allow_negative_indices=False)]
    return jax.vmap(alone, [-1 if each else None for each in batched], -1)(*operands)


def _call(body: Any, *operands: Any) -> list[Any]:
    return _evaluate(body, *getattr(body, "consts", ()), *operands)


def _scan(scan: Any, operands: list[Any]) -> list[Any]:
    params, jaxpr, (fixed, carried) = scan.params, scan.params["jaxpr"], scan_counts(scan)
    variables = jaxpr.invars[fixed:][:carried]

    def step(state: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _call(jaxpr, *operands[:fixed], *state, *xs)
        return _spread(results[:carried], variables), results[carried:]

    state, xs = _spread(operands[fixed:][:carried], variables), operands[fixed + carried :]
    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    state, outputs = jax.lax.scan(step, state, xs, **settings)
    return [*state, *outputs]


def _spread(values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """Each of `values` with the batch last, also if it is the same for all."""

    def repeated(x: Any, kind: Any) -> Any:
        x = jnp.asarray(x, kind.dtype)
        return jax.lax.broadcast_in_dim(x, (*x.shape, LANES), tuple(range(x.ndim)))

    pairs = zip(values, variables, strict=True)
    return [x if _is_batched(x, var) else repeated(x, var.aval) for x, var in pairs]


def _is_batched(value: Any, variable: Any) -> bool:
    return jnp.ndim(value) > variable.aval.ndim
