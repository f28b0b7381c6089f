"""The default optimiser: L-BFGS with exactly one gradient a step, and a walk once it has settled.

`optax.lbfgs` searches its line inside `update`, which compiles the loss several times over and
makes every example of a batch wait for the slowest search. Here each trial point of the search is
a step of its own. The search bisects for the weak Wolfe conditions, which copes with the kinks of
a loudness curve or a limiter, and treats a non-finite loss as a step too far.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree
from optax import tree_utils

from jaxhear.core.numerics import select
from jaxhear.core.trainable import Slopes, Trainable

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MEMORY = 20

_FIRST_STRIDE = 1e-3
_GROWTH = 10.0
_MOST_STRIDES = 40


class _Line(NamedTuple):
    """The optimiser's state: a search along one direction.

    Attributes:
        origin, value, direction, slope: Its start, the loss there, its way, and the slope there.
        too_short, too_long: The bracket of step lengths.
        length: The one being tried.
        curvature: The state of optax's preconditioner.
        begun: False until the first update has given it a direction.
    """

    origin: PyTree
    value: Float[Array, ""]
    direction: PyTree
    slope: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    length: Float[Array, ""]
    curvature: PyTree
    begun: Bool[Array, ""]


def lbfgs() -> optax.GradientTransformationExtraArgs:
    """An optax optimiser whose `update` needs the loss as `value`, and no learning rate."""
    precondition = optax.scale_by_lbfgs(_MEMORY)

    def start_line(point: PyTree, value: Array, gradient: PyTree, curvature: PyTree) -> _Line:
        ascent, curvature = precondition.update(gradient, curvature, point)
        direction = tree_utils.tree_scale(-1.0, ascent)
        slope = tree_utils.tree_vdot(gradient, direction)
        zero, yes = jnp.zeros_like(value), jnp.ones((), bool)
        return _Line(point, value, direction, slope, zero, zero + jnp.inf, zero + 1, curvature, yes)

    def init(params: PyTree) -> _Line:
        zero, no, nowhere = jnp.zeros(()), jnp.zeros((), bool), tree_utils.tree_zeros_like(params)
        return _Line(params, zero, nowhere, zero, zero, zero, zero, precondition.init(params), no)

    def update(
        gradient: PyTree, line: _Line, params: PyTree = None, *, value: Array, **_: Any
    ) -> tuple[PyTree, _Line]:
        slope = tree_utils.tree_vdot(gradient, line.direction)
        promised = line.value + _SUFFICIENT_DECREASE * line.length * line.slope
        # In a narrow valley rounding hides the decrease, and only the slope still shows it.
        rounding = jnp.finfo(value.dtype).eps ** (2 / 3) * jnp.abs(line.value)
        seems_lower = (value <= line.value + rounding) & (slope <= -_CURVATURE * line.slope)
        descends = ((value <= promised) | seems_lower) & jnp.isfinite(value) & jnp.isfinite(slope)
        flattens = slope >= _CURVATURE * line.slope
        too_short = jnp.where(descends, line.length, line.too_short)
        too_long = jnp.where(descends, line.too_long, line.length)
        length = jnp.where(
            jnp.isinf(too_long), 3 * too_short, too_short + (too_long - too_short) / 3
        )
        line = select(
            ~line.begun | (descends & flattens),
            start_line(params, value, gradient, line.curvature),
            line._replace(too_short=too_short, too_long=too_long, length=length),
        )
        trial = tree_utils.tree_add_scale(line.origin, line.length, line.direction)
        return tree_utils.tree_sub(trial, params), line

    return optax.GradientTransformationExtraArgs(init, update)


class Walk(NamedTuple):
    """The check that a settled fit is at a minimum, and not on a plateau of its parameters' scales.

    A log or logit scale flattens the loss towards the ends of a range. A variance that is far too
    small then has next to no gradient, however much a larger one would gain. At a minimum the slope
    turns within a short stride. On a plateau it holds or steepens, so each number is walked
    downhill, in growing strides, for as long as it does. Each stride takes one gradient.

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
        steepness = jnp.log(jnp.abs(found.natural)) + trainable.log_jacobians(free)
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
