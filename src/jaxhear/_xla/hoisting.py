"""Taking out of a loop the arithmetic that depends on the parameters alone.

XLA does that for the forward pass, but not for the gradient, which it sums step by step through
each such operation. Outside the loop, the sum passes through them once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree

from jaxhear._xla.jaxprs import evaluate_equation, read, variables

_BROADCASTING = {"add", "sub", "mul", "div"}


def hoisted(step: Callable[..., PyTree], *like: PyTree) -> Callable[..., Any]:
    """`step` for arguments `like` these, with the work on what it closes over already done.

    A parameter is also spread to the shape at which it is used. Each step then adds to its
    gradient in one operation, where summing over an axis would take three.
    """
    jaxpr, shapes = jax.make_jaxpr(step, return_shape=True)(*like)
    fixed = dict(zip(jaxpr.constvars, jaxpr.consts, strict=True))
    from_parameters = {var for var, value in fixed.items() if isinstance(value, jax.core.Tracer)}
    remaining: list[tuple[JaxprEqn, dict[Var, Any]]] = []
    for equation in jaxpr.eqns:
        inputs = {var for var in equation.invars if not isinstance(var, Literal)}
        if inputs <= fixed.keys() and not equation.effects:
            fixed |= evaluate_equation(equation, fixed)
            if inputs & from_parameters:
                from_parameters.update(equation.outvars)
                continue
        operands = {var: fixed[var] for var in inputs & from_parameters}
        if equation.primitive.name in _BROADCASTING:
            shape = equation.outvars[0].aval.shape
            operands = {var: jnp.broadcast_to(value, shape) for var, value in operands.items()}
        remaining.append((equation, operands))

    def rest_of_step(*args: PyTree) -> Any:
        values = fixed | dict(zip(jaxpr.invars, jax.tree.leaves(args), strict=True))
        for equation, operands in remaining:
            values |= evaluate_equation(
                equation, {x: values.get(x) for x in variables(equation.invars)} | operands
            )
        return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars, values))

    return rest_of_step
