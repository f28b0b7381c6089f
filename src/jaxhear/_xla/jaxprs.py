"""Evaluating a traced function, an equation at a time."""

from collections.abc import Iterable, Mapping
from typing import Any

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
    primitive, operands = equation.primitive, read(equation.invars, values)
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    results = results if primitive.multiple_results else [results]
    return dict(zip(equation.outvars, results, strict=True))


def read(atoms: Iterable[Var | Literal], values: Mapping[Var, Any]) -> list[Any]:
    """The value of each variable or literal."""
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
