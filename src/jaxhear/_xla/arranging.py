"""Arranging a program so that little has to pass into its kernels, and between them."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxhear._xla.jaxprs import variables

VIEWS = {"broadcast_in_dim", "dynamic_slice", "iota", "reshape", "slice", "squeeze"}


def ordered(equations: list[JaxprEqn], state: Sequence[Var]) -> Iterator[JaxprEqn]:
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
            time = max(times) if name in (*VIEWS, "add_any") else n
            ready |= dict.fromkeys(equation.outvars, time)
        if times and name not in VIEWS:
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


def needed_by(equations: list[JaxprEqn]) -> list[Var]:
    """The variables that `equations` read and do not make."""
    made = {x for equation in equations for x in equation.outvars}
    return [x for x in variables(x for e in equations for x in e.invars) if x not in made]


def with_views(equations: list[JaxprEqn], views: dict[Var, JaxprEqn]) -> list[JaxprEqn]:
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


def invariant(equations: list[JaxprEqn], known: dict[Var, Any]) -> tuple[list, list]:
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


class Joined:
    """Arrays of these `types`, of which the small ones lie end to end, in one for each dtype."""

    def __init__(self, types: Sequence[Any], largest: int) -> None:
        groups: dict[Any, list[int]] = {}
        for n, kind in enumerate(types):
            is_small = 0 < kind.size <= largest and is_numeric(kind)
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


def is_numeric(kind: Any) -> bool:
    """Whether arrays of this type hold numbers or booleans, and not random keys."""
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biufc"
