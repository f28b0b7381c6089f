"""Evaluating a traced function: an equation at a time, or as one kernel."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, Var


def evaluate(jaxpr: Any, *operands: Any) -> list[Any]:
    """The results of `jaxpr`, for `operands` that are its constants and then its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    for equation in jaxpr.eqns:
        values |= evaluate_equation(equation, values)
    return read(jaxpr.outvars, values)


def evaluate_equation(equation: JaxprEqn, values: Mapping[Var, Any]) -> dict[Var, Any]:
    """The variables that `equation` defines."""
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        results = bind(equation, *read(equation.invars, values))
    return dict(zip(equation.outvars, results, strict=True))


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The results of `equation` for these operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return [*results] if primitive.multiple_results else [results]


def read(atoms: Iterable[Var | Literal], values: Mapping[Var, Any]) -> list[Any]:
    """The value of each variable or literal."""
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def types_of(atoms: Iterable[Any]) -> list[jax.core.ShapedArray]:
    """The shape and dtype of each variable or literal."""
    return [atom.aval for atom in atoms]


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many operands a scan closes over, and carries. Versions of JAX record these unalike."""
    body = scan.params["jaxpr"]
    inputs, outputs = (
        sum(whole.ndim > part.ndim for whole, part in zip(types_of(atoms), parts, strict=True))
        for atoms, parts in ((scan.invars, body.in_avals), (scan.outvars, body.out_avals))
    )
    carried = len(scan.outvars) - outputs
    return len(scan.invars) - inputs - carried, carried


def variables(atoms: Iterable[Var | Literal]) -> dict[Var, None]:
    """Those that are no literals, each once and in order."""
    return {atom: None for atom in atoms if not isinstance(atom, Literal)}


def inlined(jaxpr: Any, inside: Callable[[JaxprEqn], Any]) -> tuple[list[JaxprEqn], list]:
    """The equations and the results of `jaxpr`, in which constants and empty arrays are literals.

    An equation for which `inside` gives a jaxpr is replaced by that jaxpr's equations.
    """
    equations = []

    def atom(kind: Any, array: Var | Literal) -> Var | Literal:
        return array if kind.size else Literal(np.zeros(kind.shape, kind.dtype), kind)

    def visit(jaxpr: Any, operands: list) -> list:
        constants = zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True)
        atoms = {x: Literal(value, x.aval) for x, value in constants}
        atoms |= {x: atom(x.aval, y) for x, y in zip(jaxpr.invars, operands, strict=True)}

        def renamed(old: list) -> list:
            return [x if isinstance(x, Literal) else atoms[x] for x in old]

        for equation in jaxpr.eqns:
            if (inner := inside(equation)) is not None:
                results = visit(inner, renamed(equation.invars))
            else:
                new = [Var(x.aval) for x in equation.outvars]
                equations.append(equation.replace(invars=renamed(equation.invars), outvars=new))
                results = [atom(x.aval, x) for x in new]
            atoms |= zip(equation.outvars, results, strict=True)
        return renamed(jaxpr.outvars)

    return equations, visit(jaxpr, jaxpr.invars)


def as_kernel(function: Callable[..., list], *operands: Any) -> list:
    """`function(*operands)` as one kernel, which XLA is asked for by an internal setting.

    XLA aborts if it can simplify an operand away, so they are hidden from it and are all passed on
    to an inner call. It would share a call of one large result among threads, which a kernel cannot
    do, so there is always an empty one beside it.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    @xla_metadata_call(inlineable="false")
    def kernel(*operands: Any) -> tuple[list, Any]:
        return function(*operands), jax.numpy.zeros(0)

    if not all(x.size for x in operands):
        return function(*operands)
    hidden = jax.lax.optimization_barrier
    return hidden(kernel(*hidden(operands)))[0]
