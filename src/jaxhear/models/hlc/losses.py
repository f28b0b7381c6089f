"""Models of hearing loss: the level that an impaired ear perceives for the level that it gets."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Real
from jaxhear.core.module import Module, parameter
from jaxhear.inference.gaussian import Gaussian

__all__ = ["FunctionLoss", "HearingLoss", "LinearLoss", "ZurekDeslogeLoss"]

Levels = Float[Array, "..."]

_SEARCH_RANGE = 512.0
_NARROWEST_RECRUITMENT = 20.0


class HearingLoss(Module):
    """An increasing, differentiable, elementwise map between levels in dB.

    A subclass need only define `__call__`. Its inverse is then found numerically, within ±512 dB.
    """

    @abc.abstractmethod
    def __call__(self, level: Levels) -> Levels:
        """The level perceived."""

    def inverse(self, percept: Levels) -> Levels:
        """The level that is perceived as `percept`."""
        shape = jax.eval_shape(lambda: self(percept)).shape
        return root(lambda level: self(level) - percept, shape)

    def backward(self, percept: Gaussian) -> Gaussian:
        """The message to the level that the ear gets, linearised where it gives `percept`.

        Going through the inverse, the filter cannot stall where the curve is flat.
        """
        mean = jnp.asarray(percept.mean)
        level = self.inverse(mean)
        _, slope = jax.jvp(lambda level: self(level), (level,), (jnp.ones_like(level),))
        return Gaussian(level, percept.variance / slope**2)


class LinearLoss(HearingLoss):
    """The paper's model, `alpha * level + beta`.

    Args:
        alpha: The growth of loudness, in dB for each dB.
        beta: The level perceived at 0 dB.
    """

    alpha: Float[Array, "..."] = parameter(POSITIVE)
    beta: Float[Array, "..."] = parameter(Real(scale=10.0))

    def __call__(self, level: Levels) -> Levels:
        return self.alpha * level + self.beta

    def inverse(self, percept: Levels) -> Levels:
        return (percept - self.beta) / self.alpha


class ZurekDeslogeLoss(HearingLoss):
    """Nothing is heard below `threshold`, and loudness then grows to normal at `recruitment`.

    Args:
        threshold: In dB HL.
        recruitment: In dB HL. It is put at least 20 dB above the threshold.
    """

    threshold: Float[Array, "..."] = parameter(Real(scale=10.0))
    recruitment: Float[Array, "..."] = parameter(POSITIVE, default=105.0)

    def __call__(self, level: Levels) -> Levels:
        top, slope = self._line()
        return jnp.where(level < top, jnp.maximum(slope * (level - self.threshold), 0), level)

    def inverse(self, percept: Levels) -> Levels:
        top, slope = self._line()
        return jnp.where(percept < top, self.threshold + jnp.maximum(percept, 0) / slope, percept)

    def backward(self, percept: Gaussian) -> Gaussian:
        top, slope = self._line()
        mean = jnp.asarray(percept.mean)
        return Gaussian(self.inverse(mean), percept.variance / jnp.where(mean < top, slope**2, 1))

    def _line(self) -> tuple[Levels, Levels]:
        top = jnp.maximum(self.recruitment, self.threshold + _NARROWEST_RECRUITMENT)
        return top, top / (top - self.threshold)


class FunctionLoss(HearingLoss):
    """A loss of any shape.

    Args:
        function: Any increasing function of the level. If it is a pytree, `fit` can learn it.
    """

    function: Callable[[Any], Any]

    def __call__(self, level: Levels) -> Levels:
        return self.function(level)


def look_up(level: Levels, known: Float[Array, "... n"], values: Float[Array, "... n"]) -> Levels:
    """Each band's value at its `level`: linear between the `known` ones, then held."""
    level = jnp.broadcast_to(level, jnp.broadcast_shapes(jnp.shape(level), known.shape[:-1]))
    known, values = (jnp.broadcast_to(x, (*level.shape, x.shape[-1])) for x in (known, values))
    passed = jnp.clip((level[..., None] - known[..., :-1]) / jnp.diff(known), 0, 1)
    return values[..., 0] + jnp.sum(passed * jnp.diff(values), axis=-1)


def root(excess: Callable[[Levels], Levels], shape: tuple[int, ...]) -> Levels:
    """The levels within ±512 dB at which an increasing, elementwise `excess` is zero."""
    return jax.lax.custom_root(
        excess,
        jnp.zeros(shape),
        solve=_bisect,
        tangent_solve=lambda linear, change: change / linear(jnp.ones_like(change)),
    )


def _bisect(excess: Callable[[Levels], Levels], middle: Levels) -> Levels:
    def halve(level: Levels, step: Float[Array, ""]) -> tuple[Levels, None]:
        return jnp.where(excess(level) > 0, level - step, level + step), None

    halvings = jnp.arange(1, jnp.finfo(middle.dtype).nmant + 6, dtype=middle.dtype)
    return jax.lax.scan(halve, middle, _SEARCH_RANGE * 0.5**halvings)[0]
