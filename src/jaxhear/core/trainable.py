"""The part of a model that is being fitted, as unconstrained numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxhear.core.constraints import Bounded, Constraint, Positive
from jaxhear.core.inputs import in_default_precision
from jaxhear.core.module import declarations

Selector: TypeAlias = Callable[[Any], Any] | PyTree | None
"""Names parts of a model: `lambda model: (model.a, model.b)`, a pytree of booleans, or None."""


def unconstrain(model: PyTree, trainable: Selector = None) -> PyTree:
    """The parameters of `model` as numbers that may take any real value.

    Args:
        model: Any model.
        trainable: The parts to include, as for `fit`. The default is every learned array.

    Returns:
        A pytree like `model`, with None for each other leaf. An optimiser or a sampler can move
        it freely, and `constrain` makes a model of it again.

    >>> import jaxhear
    >>> model = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=1.0)
    >>> free = jaxhear.unconstrain(model, lambda model: model.noise_variance)
    >>> float(free.noise_variance), free.variances
    (0.0, None)
    >>> float(jaxhear.constrain(model, free)[0].noise_variance)
    1.0
    """
    return Trainable(in_default_precision(model), trainable).free()


def constrain(model: PyTree, free: PyTree) -> tuple[Any, Float[Array, ""]]:
    """The inverse of `unconstrain`.

    Args:
        model: Gives the leaves that `free` lacks, and the constraints.
        free: What `unconstrain` returned, with any values.

    Returns:
        The model, and the log Jacobian: add it to a log density over the parameters in their own
        units to get the log density over `free`.
    """
    given = jax.tree.map(lambda _, leaf: leaf is not None, model, free)
    trainable = Trainable(in_default_precision(model), given)
    return trainable.bind(free), trainable.log_jacobians(free).sum()


class Slopes(NamedTuple):
    """A loss and its gradient, on both scales.

    Attributes:
        loss: Its value.
        gradient: In the unconstrained numbers.
        natural: In the parameters' own units, as one vector. It does not fade at a boundary.
    """

    loss: Float[Array, ""]
    gradient: PyTree
    natural: Float[Array, " n"]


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
            _range(declaration.constraint, chosen) if eqx.is_inexact_array(leaf) else None
            for leaf, declaration, chosen in zip(
                jax.tree.leaves(model), declarations(model), _chosen(model, selector), strict=True
            )
        )
        if not any(self.constraints):
            raise ValueError("There is nothing to fit: `trainable` names no learned float array.")

    def free(self) -> PyTree:
        """The trainable leaves, mapped onto the real line."""
        return self._each(lambda c, leaf: c.unconstrain(leaf) if c else None)

    def bind(self, free: PyTree) -> PyTree:
        """The model with its trainable leaves taken from `free`."""
        values = iter(jax.tree.leaves(free))
        return self._each(lambda c, leaf: c.constrain(next(values)) if c else leaf)

    def _each(self, function: Callable[[Constraint | None, Any], Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.model)
        return jax.tree.unflatten(structure, map(function, self.constraints, leaves))

    def slopes(self, loss: Callable[[Any], Any], free: PyTree) -> Slopes:
        """Differentiate `loss(model)` once, at the model that `free` stands for."""

        def constrained(free: PyTree) -> PyTree:
            values = [each.constrain(x) for each, x in self.with_constraints(free)]
            return jax.tree.unflatten(jax.tree.structure(free), values)

        values, to_free = jax.vjp(constrained, free)
        value, natural = jax.value_and_grad(lambda x: loss(eqx.combine(x, self.model)))(values)
        return Slopes(value, to_free(natural)[0], ravel_pytree(natural)[0])

    def has_boundary(self, free: PyTree) -> Bool[np.ndarray, " n"]:
        """Which of the unconstrained numbers are on a log or logit scale."""
        parts = self.with_constraints(free)
        return np.concatenate(
            [np.full(x.size, isinstance(c, Positive | Bounded)) for c, x in parts]
        )

    def log_jacobians(self, free: PyTree) -> Float[Array, " n"]:
        """The logarithm of each parameter's slope in its unconstrained number."""
        return jnp.concatenate([c.log_jacobian(x).ravel() for c, x in self.with_constraints(free)])

    def with_constraints(self, free: PyTree) -> list[tuple[Constraint, Array]]:
        """Each leaf of `free`, after its constraint."""
        return list(zip(filter(None, self.constraints), jax.tree.leaves(free), strict=True))


def _range(declared: Constraint, chosen: bool | Constraint) -> Constraint | None:
    return chosen if isinstance(chosen, Constraint) else declared if chosen else None


def _chosen(model: PyTree, selector: Selector) -> list[Any]:
    """For each leaf, whether it is to be fitted, or the narrower range in which it is."""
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
