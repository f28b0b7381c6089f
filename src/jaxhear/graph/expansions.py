"""How an expression of random variables is evaluated.

Each Gaussian factor of the posterior gives a value one leading axis, along which lie its mean and
then its loadings on that factor's noise (see `inference.square_root`). A product of two factors'
variables has both axes. Each switch gives one more, along which lie the values in each of its
states. The mean of the expression is then the first element, and its mean square the sum of
squares.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from jaxhear.dsp.filterbank import power
from jaxhear.inference.gaussian import Gaussian


class Axis(NamedTuple):
    """A leading axis. They are kept sorted, so those of switches come first.

    Attributes:
        is_noise: Whether it belongs to a Gaussian factor.
        owner: The number of that factor, or of the switch.
        size: Its length.
    """

    is_noise: bool
    owner: int
    size: int


class Expansion(NamedTuple):
    """An array, or a pytree of them, with named leading axes."""

    value: PyTree
    axes: tuple[Axis, ...] = ()

    @property
    def switch_axes(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if not axis.is_noise)

    @property
    def noise_axes(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.is_noise)

    def padded(self, axes: Iterable[Axis]) -> "Expansion":
        """With loadings of zero along each of these noise axes that it lacks."""
        added = {axis for axis in axes if axis.is_noise} - set(self.axes)
        if not added:
            return self
        every = sorted({*self.axes, *added})
        value = jnp.expand_dims(self.value, [every.index(axis) for axis in added])
        widths = [(0, axis.size - 1 if axis in added else 0) for axis in every]
        return Expansion(jnp.pad(value, widths + [(0, 0)] * (value.ndim - len(every))), (*every,))

    def at_means(self, but: Axis | None = None) -> "Expansion":
        """With every Gaussian factor `but` one at its mean."""
        kept = tuple(axis for axis in self.axes if not axis.is_noise or axis == but)
        index = tuple(slice(None) if axis in kept else 0 for axis in self.axes)
        return Expansion(self.value[index], kept)

    def summed(self, axes: Iterable[Axis]) -> "Expansion":
        """The sum along these of its axes."""
        gone = set(axes)
        places = [place for place, axis in enumerate(self.axes) if axis in gone]
        return Expansion(self.value.sum(places), tuple(a for a in self.axes if a not in gone))

    def mean_square(self) -> "Expansion":
        """E|value|² in each state of the switches."""
        squares = power(self.value) if jnp.iscomplexobj(self.value) else self.value**2
        return Expansion(squares, self.axes).summed(self.noise_axes)

    def marginals(self) -> "Expansion":
        """The mean and the variance in each state of the switches."""
        mean = self.at_means()
        variance = added(jnp.subtract, self, mean).mean_square()
        return Expansion(Gaussian._make([mean.value, variance.value]), mean.axes)


def mapped(function: Callable[..., Any], *operands: Expansion) -> Expansion:
    """`function` at each place along the operands' axes. It must be linear in each operand."""
    axes = sorted({axis for operand in operands for axis in operand.axes})
    for axis in reversed(axes):
        function = jax.vmap(function, tuple(0 if axis in x.axes else None for x in operands))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return Expansion(function(*(operand.value for operand in operands)), (*axes,))


def added(function: Callable[..., Any], *operands: Expansion) -> Expansion:
    """As `mapped`, for a `function` that is linear in all operands together, as a sum is."""
    axes = [axis for operand in operands for axis in operand.axes]
    return mapped(function, *(operand.padded(axes) for operand in operands))


def flatten(x: Inexact[Array, "..."], lead: int, copies: int) -> Float[Array, "copies ..."]:
    """Real numbers in the shape (copies, *the `lead` first axes, the rest of one copy)."""
    x = x.reshape(*x.shape[:lead], copies, math.prod(x.shape[lead:]) // copies)
    x = jnp.concatenate([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x
    return jnp.moveaxis(x, -2, 0)


def unflatten(flat: Float[Array, "copies noise size"], like: Array) -> Inexact[Array, "noise ..."]:
    """The inverse of `flatten`, for one leading axis."""
    x = jax.lax.complex(*jnp.split(flat, 2, -1)) if jnp.iscomplexobj(like) else flat
    return jnp.moveaxis(x, 0, 1).reshape(-1, *like.shape)
