"""The part of a model that is being fitted, as unconstrained numbers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxhear.core.constraints import Constraint
from jaxhear.core.module import declarations

Selector: TypeAlias = Callable[[Any], Any] | PyTree | None
"""Names parts of a model: `lambda model: (model.a, model.b)`, a pytree of booleans, or None."""


class Trainable(eqx.Module):
    """Converts between a model and the free form of its trainable leaves.

    The free form is the model's own pytree with None for every other leaf, so that optax's masks
    and labels apply to it.
    """

    model: PyTree
    constraints: tuple[Constraint | None, ...] = eqx.field(static=True)

    def __init__(self, model: PyTree, selector: Selector) -> None:
        self.model = model
        self.constraints = tuple(
            declaration.constraint if chosen and eqx.is_inexact_array(leaf) else None
            for leaf, declaration, chosen in zip(
                jax.tree.leaves(model), declarations(model), _chosen(model, selector), strict=True
            )
        )
        if not any(self.constraints):
            raise ValueError("There is nothing to fit: `trainable` names no learned float array.")

    def free(self) -> PyTree:
        """The trainable leaves, mapped onto the real line."""
        leaves, structure = jax.tree.flatten(self.model)
        pairs = zip(self.constraints, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [c.unconstrain(leaf) if c else None for c, leaf in pairs]
        )

    def bind(self, free: PyTree) -> PyTree:
        """The model with its trainable leaves taken from `free`."""
        leaves, structure = jax.tree.flatten(self.model)
        values: Any = iter(jax.tree.leaves(free))
        pairs = zip(self.constraints, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [c.constrain(next(values)) if c else leaf for c, leaf in pairs]
        )


def _chosen(model: PyTree, selector: Selector) -> list[bool]:
    """For each leaf, whether it is to be fitted."""
    learned = [declaration.learned for declaration in declarations(model)]
    if selector is None:
        return learned
    if isinstance(selector, eqx.Module) or not callable(selector):
        return jax.tree.leaves(jax.tree.broadcast(selector, model))

    def choose(part: PyTree) -> PyTree:
        named_itself = isinstance(part, int)
        return True if named_itself else jax.tree.map(lambda index: learned[index], part)

    indices = jax.tree.unflatten(jax.tree.structure(model), range(len(learned)))
    marked = eqx.tree_at(selector, indices, replace_fn=choose)
    return [leaf is True for leaf in jax.tree.leaves(marked)]
