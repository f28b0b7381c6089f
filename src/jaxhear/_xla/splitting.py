"""Cutting a long program of small operations into a few kernels.

Left to itself, XLA compiles and calls a kernel for every few operations, and hands them between
threads. One kernel for everything would run fastest, but takes a time to compile that grows as the
square of its length. The program is arranged so that little has to pass into its kernels, and
between them.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

from jaxhear._xla.jaxprs import (
    as_kernel,
    evaluate_equation,
    inlined,
    read,
    scan_counts,
    types_of,
    variables,
)
from jaxhear._xla.library import without_library

KERNEL_LENGTH = 600
"""The most operations in a kernel."""

LARGEST_REDUCTION = 4000
"""XLA hands a sum of 4096 values to a library, which a kernel cannot call."""

_LARGEST_STATE, _LARGEST_OUTPUT = 4096, 127
"""A loop joins its arrays of up to these sizes. It would take a call to copy or store each."""

_VIEWS = {"broadcast_in_dim", "dynamic_slice", "iota", "reshape", "slice", "squeeze"}
_PLAIN = _VIEWS | set(
    """abs add add_any and atan2 ceil clamp complex concatenate conj convert_element_type copy cos
    digamma div eq erf exp exp2 expm1 floor gather ge gt imag integer_pow
    is_finite le lgamma log log1p logistic lt max min mul name ne neg not or pad pow real rem rev
    round rsqrt select_n sign sin split sqrt square stack stop_gradient sub tanh tile
    transpose unstack xor""".split()  # noqa: SIM905
)
_NESTING = {"checkpoint", "closed_call", "cond", "custom_jvp_call", "eval_jaxpr", "jit", "remat2"}
_NESTING |= {"scan", "while"}
_CORRELATION_LENGTH = 50

_JOINS_LOOPS = jax.__version_info__ >= (0, 11)
"""Whether XLA makes one kernel of a whole loop that calls no library. One transform then stays."""


def is_long(jaxpr: Any) -> bool:
    """Whether `jaxpr` has enough operations to be worth cutting into kernels."""

    def count(jaxpr: Any) -> int:
        return sum(sum(map(count, jaxprs_in_params(e.params))) or 1 for e in jaxpr.eqns)

    return not jaxpr.effects and 2 * count(jaxpr) > KERNEL_LENGTH


def in_few_kernels(jaxpr: Any, *operands: Any) -> list:
    """The results of `jaxpr`. Each run of plain operations in it or in its loops is a kernel."""
    equations, results = _flattened(jaxpr, is_one_step=not _has_long_loop(jaxpr))
    return _run(equations, dict(zip(jaxpr.invars, operands, strict=True)), results, jaxpr.invars)


def _has_long_loop(jaxpr: Any) -> bool:
    return any(
        is_long(inner) if equation.primitive.name == "scan" else _has_long_loop(inner)
        for equation in jaxpr.eqns
        for inner in jaxprs_in_params(equation.params)
    )


def _flattened(jaxpr: Any, is_one_step: bool = False) -> tuple[list[JaxprEqn], list]:
    """No call is left in it, and each loop that no kernel can hold has kernels for its step."""
    transforms, finished = itertools.count(), set[JaxprEqn]()

    def inside(equation: JaxprEqn) -> Any:
        name = equation.primitive.name
        if equation in finished:
            return None
        if name == "fft" and _JOINS_LOOPS and not is_one_step and not next(transforms):
            return None
        if name == "scan" and equation.params["length"] and _length(equation) > KERNEL_LENGTH:
            loop = jax.make_jaxpr(functools.partial(_loop, equation))(*types_of(equation.invars))
            finished.update(loop.eqns)
            return loop
        if name in ("cond", "scan", "while"):
            return None
        if name in _NESTING or equation.params.get("long"):
            return next(equation.params[k] for k in ("jaxpr", "call_jaxpr") if k in equation.params)
        return without_library(equation, reductions=is_one_step)

    return inlined(jaxpr, inside)


def _length(equation: JaxprEqn) -> float:
    """The operations that `equation` adds to a kernel: infinitely many if none can hold it."""
    name, operands = equation.primitive.name, types_of(equation.invars)
    if not all(map(_is_numeric, operands)):
        return np.inf
    if name in _NESTING:
        return sum(_length(e) for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    if name == "correlate":
        return _CORRELATION_LENGTH
    if name.startswith("reduce_") or name == "dynamic_update_slice":  # which a kernel would copy
        return 1 if operands[0].size <= LARGEST_REDUCTION else np.inf
    has_vector = name == "dot_general" and min(operand.ndim for operand in operands) == 1
    return 1 if name in _PLAIN or has_vector else np.inf


def _run(
    equations: list[JaxprEqn], values: dict[Var, Any], results: list, state: Sequence[Var]
) -> list:
    views = {e.outvars[0]: e for e in equations if e.primitive.name in _VIEWS}
    groups = [
        _with_views(group, views) if _is_kernel(group) else group
        for group in _grouped(_ordered(equations, state))
    ]
    last_use = {x: n for n, group in enumerate(groups) for x in _needed_by(group)}
    last_use |= dict.fromkeys(variables(results), len(groups))
    for n, group in enumerate(groups):
        if _is_kernel(group):
            made = (x for equation in group for x in equation.outvars if x not in values)
            kept = [x for x in made if last_use.get(x, n) > n]
            values |= zip(kept, _kernel(group, values, kept) if kept else [], strict=True)
        elif group[0].primitive.name == "fft":
            values[group[0].outvars[0]] = _row_major_fft(group[0], *read(group[0].invars, values))
        else:
            values |= evaluate_equation(group[0], values)
    return read(results, values)


def _is_kernel(group: list[JaxprEqn]) -> bool:
    return len(group) > 1 or 1 < _length(group[0]) <= KERNEL_LENGTH


def _row_major_fft(fft: JaxprEqn, x: Any) -> Any:
    """Beside a kernel, XLA may give a transform a layout that it then refuses to run."""

    def flattened(x: Any) -> Any:
        return jax.lax.optimization_barrier(jax.numpy.ravel(x)).reshape(x.shape)

    return flattened(fft.primitive.bind(flattened(x), **fft.params))


def _grouped(equations: Iterator[JaxprEqn]) -> Iterator[list[JaxprEqn]]:
    group: list[JaxprEqn] = []
    total = 0.0
    for equation in equations:
        length = _length(equation)
        if group and total + length > KERNEL_LENGTH:
            yield group
            group, total = [], 0
        group.append(equation)
        total += length
    yield from [group] if group else []


def _kernel(group: list[JaxprEqn], values: dict[Var, Any], kept: list[Var]) -> list:
    inputs = _needed_by(group)

    def function(*operands: Any) -> list:
        own = dict(zip(inputs, operands, strict=True))
        for equation in group:
            own |= evaluate_equation(equation, own)
        return read(kept, own)

    return as_kernel(function, *map(jax.numpy.asarray, read(inputs, values)))


def _loop(scan: JaxprEqn, *operands: Any) -> list:
    """A scan that reads its inputs within its kernels, and carries and stores few arrays."""
    body = scan.params["jaxpr"]
    first, carried = scan_counts(scan)
    fixed = [*operands[:first], *operands[first + carried :]]
    states = _Joined(body.out_avals[:carried], _LARGEST_STATE)
    stored = _Joined(body.out_avals[carried:], _LARGEST_OUTPUT)

    def step(fixed: list, time: Any, state: list) -> list:
        xs = [
            jax.lax.dynamic_index_in_dim(x, time, keepdims=False, allow_negative_indices=False)
            for x in fixed[first:]
        ]
        results = jaxpr_as_fun(body)(*fixed[:first], *states.split(state), *xs)
        return [*states.join(results[:carried]), *stored.join(results[carried:])]

    start = states.join(operands[first : first + carried])
    traced = jax.make_jaxpr(step)(fixed, np.int32(0), start)
    equations, results = _flattened(traced)
    known = dict(zip(traced.invars, fixed, strict=False))
    before, within = _invariant(equations, known)
    for equation in before:
        known |= evaluate_equation(equation, known)

    def turn(state: list, time: Any) -> tuple[list, list]:
        own = dict(zip(traced.invars[len(fixed) :], [time, *state], strict=True))
        found = _run(within, known | own, results, list(own)[1:])
        return found[: len(state)], found[len(state) :]

    times = jax.lax.iota(np.int32, scan.params["length"])
    last, ys = jax.lax.scan(turn, start, times, reverse=scan.params["reverse"])
    return [*states.split(last), *stored.split(ys)]


def _ordered(equations: list[JaxprEqn], state: Sequence[Var]) -> Iterator[JaxprEqn]:
    """An order in which few arrays pass from one kernel to another.

    A view, and whatever does not depend on the `state`, waits for its first use. A sum of
    cotangents is taken as soon as it can be.
    """
    ready, turns = dict.fromkeys(state, 0), []
    source = {x: n for n, equation in enumerate(equations) for x in equation.outvars}
    for n, equation in enumerate(equations):
        name = equation.primitive.name
        times = [ready[x] for x in variables(equation.invars) if x in ready]
        if times:
            time = max(times) if name in (*_VIEWS, "add_any") else n
            ready |= dict.fromkeys(equation.outvars, time)
        if times and name not in _VIEWS:
            turns.append((time, n))

    done: set[int] = set()
    for n in [*(n for _, n in sorted(turns)), *range(len(equations))]:
        wanted, needed = [n], []
        while wanted:
            if (k := wanted.pop()) not in done:
                done.add(k)
                needed.append(k)
                wanted += [source[x] for x in variables(equations[k].invars) if x in source]
        yield from (equations[k] for k in sorted(needed))


def _needed_by(equations: list[JaxprEqn]) -> list[Var]:
    """The variables that `equations` read and do not make."""
    made = {x for equation in equations for x in equation.outvars}
    return [x for x in variables(x for e in equations for x in e.invars) if x not in made]


def _with_views(equations: list[JaxprEqn], views: dict[Var, JaxprEqn]) -> list[JaxprEqn]:
    """`equations` with each view that they read. To pass a view between kernels would copy it."""
    found: dict[int, JaxprEqn] = {}

    def add(equation: JaxprEqn) -> None:
        if id(equation) not in found:
            for x in variables(equation.invars):
                if x in views:
                    add(views[x])
            found[id(equation)] = equation

    for equation in equations:
        add(equation)
    return list(found.values())


def _invariant(equations: list[JaxprEqn], known: dict[Var, Any]) -> tuple[list, list]:
    """Those that need be done only once, for XLA cannot take them out of a kernel, and the rest."""
    fixed, before, within = set(known), [], []
    for equation in equations:
        operands = variables(equation.invars)
        if operands and operands.keys() <= fixed and equation.primitive.name != "broadcast_in_dim":
            fixed.update(equation.outvars)
            before.append(equation)
        else:
            within.append(equation)
    return before, within


class _Joined:
    """Arrays of these `types`, of which the small ones lie end to end, in one for each dtype."""

    def __init__(self, types: Sequence[Any], largest: int) -> None:
        groups: dict[Any, list[int]] = {}
        for n, kind in enumerate(types):
            is_small = 0 < kind.size <= largest and _is_numeric(kind)
            groups.setdefault(kind.dtype.name if is_small else n, []).append(n)
        self.types, self.groups = types, list(groups.values())

    def join(self, arrays: Sequence[Any]) -> list:
        """The fewer arrays."""

        def joined(group: list[int]) -> Any:
            flat = [jax.lax.reshape(arrays[n], (self.types[n].size,)) for n in group]
            return jax.lax.concatenate(flat, 0)

        return [joined(group) if group[1:] else arrays[group[0]] for group in self.groups]

    def split(self, joined: Sequence[Any]) -> list:
        """The arrays again, with any leading axis that `joined` has gained."""
        arrays = {}
        for whole, group in zip(joined, self.groups, strict=True):
            arrays[group[0]], start = whole, 0
            for n in group if group[1:] else ():
                part = jax.lax.slice_in_dim(whole, start, start + self.types[n].size, axis=-1)
                arrays[n] = jax.lax.reshape(part, (*whole.shape[:-1], *self.types[n].shape))
                start += self.types[n].size
        return [arrays[n] for n in range(len(self.types))]


def _is_numeric(kind: Any) -> bool:
    """Whether arrays of this type hold numbers or booleans, and not random keys."""
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biufc"
