"""The check that a settled fit is at a minimum, and not on a plateau of its parameters' scales.

A log or logit scale flattens the loss towards the ends of a range. A variance that is far too
small then has next to no gradient, however much a larger one would gain. At a minimum the slope
turns within a short stride. On a plateau it holds or steepens, so each number is walked downhill,
in growing strides, for as long as it does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxhear.core.constraints import Bounded, Positive
from jaxhear.core.trainable import Trainable

_FIRST_STRIDE = 1e-3
_GROWTH = 10.0
_MOST_STRIDES = 40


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


def slopes(loss: Callable[[Any], Any], trainable: Trainable, free: PyTree) -> Slopes:
    """Differentiate `loss(model)` once, at the model that `free` stands for."""

    def constrained(free: PyTree) -> PyTree:
        values = [each.constrain(x) for each, x in trainable.with_constraints(free)]
        return jax.tree.unflatten(jax.tree.structure(free), values)

    values, to_free = jax.vjp(constrained, free)
    value, natural = jax.value_and_grad(lambda x: loss(eqx.combine(x, trainable.model)))(values)
    return Slopes(value, to_free(natural)[0], ravel_pytree(natural)[0])


def has_boundary(trainable: Trainable, free: PyTree) -> Bool[np.ndarray, " n"]:
    """Which of the unconstrained numbers are on a log or logit scale."""
    parts = trainable.with_constraints(free)
    return np.concatenate([np.full(x.size, isinstance(c, Positive | Bounded)) for c, x in parts])


def log_jacobians(trainable: Trainable, free: PyTree) -> Float[Array, " n"]:
    """The logarithm of each parameter's slope in its unconstrained number."""
    return jnp.concatenate([c.log_jacobian(x).ravel() for c, x in trainable.with_constraints(free)])


class Walk(NamedTuple):
    """A walk from a settled point. It takes one gradient for each stride.

    Attributes:
        strides: How many were taken.
        reached: For each unconstrained number, the last place at which its slope held.
        direction: Its way downhill, or zero once it has stopped.
        steepness: The logarithm of the size of its slope at that place.
    """

    strides: Int[Array, ""]
    reached: Float[Array, " n"]
    direction: Float[Array, " n"]
    steepness: Float[Array, " n"]

    @classmethod
    def at(cls, free: PyTree) -> "Walk":
        """Before the first stride."""
        start = ravel_pytree(free)[0]
        return cls(jnp.zeros((), int), start, jnp.zeros_like(start), jnp.zeros_like(start))

    @property
    def is_over(self) -> Bool[Array, ""]:
        """Whether every number has stopped."""
        return (self.strides > 0) & ~self.direction.any()

    def onwards(
        self,
        trainable: Trainable,
        free: PyTree,
        found: Slopes,
        movable: Bool[np.ndarray, " n"],
        tolerance: float,
    ) -> tuple["Walk", PyTree]:
        """The walk after what was `found` at `free`, and the point to try next.

        A number with no slope at all takes the first stride and comes back, which shows whether it
        was at an exact minimum or the loss does not depend on it.
        """
        here, unravel = ravel_pytree(free)
        first, downhill = self.strides == 0, -jnp.sign(found.natural)
        steepness = jnp.log(jnp.abs(found.natural)) + log_jacobians(trainable, free)
        holds = (downhill == self.direction) & (steepness > self.steepness - math.log(2))
        holds &= jnp.isfinite(self.steepness)
        goes_on = (first | holds) & movable & jnp.isfinite(steepness) & jnp.isfinite(found.loss)
        reached = jnp.where(goes_on, here, self.reached)
        direction = jnp.where(goes_on & (self.strides < _MOST_STRIDES), downhill, 0)
        # On a plateau the slope grows e-fold in each unit, so this stride makes it just visible.
        visible = jnp.log(tolerance * jnp.abs(found.loss)) - jnp.where(goes_on, steepness, 0)
        longest = _FIRST_STRIDE * _GROWTH ** self.strides.astype(here.dtype)
        stride = jnp.minimum(longest, jnp.fmax(visible, 1))
        direction = jnp.where(first & (found.natural == 0), 1, direction)
        walk = Walk(self.strides + 1, reached, direction, steepness)
        return walk, unravel(reached + jnp.where(direction == 0, 0, direction * stride))
