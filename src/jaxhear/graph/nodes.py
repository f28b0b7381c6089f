"""A node is its average energy. Every message is a gradient of that one function."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhear.dsp.levels import least_power
from jaxhear.graph.expansions import Axis, Expansion, mapped
from jaxhear.graph.variables import Scale, Source, Variable
from jaxhear.inference.gaussian import LOG_2PI, Gaussian
from jaxhear.inference.gaussian_scale import stationary_point

Values = Mapping[Any, Expansion]
"""The value of each source, or a Gamma's `Moments`. Under a switch's axis are its probabilities."""

_LARGEST_LOG = 70.0
_BROADEST_START = 20.0
"""A log variance counts as no more uncertain than this, when a variance is predicted from it."""


class Moments(NamedTuple):
    """What an energy may ask of a random precision λ.

    Attributes:
        mean, mean_log: E[λ] and E[ln λ].
    """

    mean: Float[Array, "..."]
    mean_log: Float[Array, "..."]


class Site(NamedTuple):
    """The message exp(information x - precision x² / 2) to each element x of an argument."""

    information: Float[Array, "..."]
    precision: Float[Array, "..."]


class Argument(NamedTuple):
    """One input of an energy.

    Attributes:
        kind: What the energy gets: a "known" array, a "gaussian" mean and variance, the mean
            "square", or the `Moments` of a "gamma" variable or of the "exp" of a Gaussian one.
        variable: Of which.
    """

    kind: str
    variable: Variable

    def statistics(self, values: Values, predictive: bool = False) -> Expansion:
        """What the energy gets. A `predictive` precision is that of the expected variance."""
        if self.kind == "gamma":  # The variable only selects, and so commutes with the logarithm.
            gammas = self.variable.of_kind("gamma")
            parts = ({x: Expansion(values[x].value[i]) for x in gammas} for i in range(2))
            mean, mean_log = (self.variable.evaluate({**values, **part}) for part in parts)
            return Expansion(Moments(mean.value, mean_log.value), mean.axes)
        x = self.variable.evaluate(values)
        if self.kind == "known":
            return x
        if self.kind == "square":
            return x.mean_square()
        if self.kind == "gaussian":
            return x.marginals()
        (mean, variance), axes = x.marginals()
        log = mean + (-jnp.minimum(variance, _BROADEST_START) if predictive else variance) / 2
        return Expansion(Moments(jnp.exp(jnp.clip(log, -_LARGEST_LOG, _LARGEST_LOG)), mean), axes)


def normal_energy(square: Float[Array, "..."], precision: Moments) -> Float[Array, "..."]:
    """-E[ln N(error | 0, 1 / precision)], from the error's mean square."""
    return (LOG_2PI - precision.mean_log + precision.mean * square) / 2


def complex_normal_energy(square: Float[Array, "..."], precision: Moments) -> Float[Array, "..."]:
    """The same for a circular complex error."""
    return math.log(math.pi) - precision.mean_log + precision.mean * square


def by_quadrature(log_density: Callable[..., Array], points: int) -> Callable[..., Array]:
    """The average energy of an elementwise log density, by Gauss-Hermite quadrature."""
    offsets, weights = np.polynomial.hermite_e.hermegauss(points)

    def energy(*arguments: Any) -> Array:
        place = next((i for i, x in enumerate(arguments) if isinstance(x, Gaussian)), None)
        if place is None:
            return -log_density(*arguments)
        mean, variance = arguments[place]
        sd = jnp.sqrt(variance + least_power(mean.dtype))

        def term(offset: Array, weight: Array) -> Array:
            return weight * energy(*arguments[:place], mean + sd * offset, *arguments[place + 1 :])

        grid = jnp.asarray(offsets, float), jnp.asarray(weights / weights.sum(), float)
        return jax.vmap(term)(*grid).sum(0)

    return energy


@dataclasses.dataclass(eq=False)
class Node:
    """One factor of the model's density, for each element of an array.

    Attributes:
        function: Its average energy, of the statistics of `inputs`.
        inputs: Arguments, and scales, which arrive as `Moments`.
        shape: To which the inputs broadcast.
        seen: Where it counts. A missing observation does not.
    """

    function: Callable[..., Array]
    inputs: Sequence[Argument | Scale]
    shape: tuple[int, ...]
    seen: Bool[Array, "..."] | bool = True

    @property
    def arguments(self) -> list[Argument]:
        """The inputs, with each scale in its parts."""
        return [argument for x in self.inputs for argument in _arguments_of(x)]

    @property
    def sources(self) -> list[Source]:
        return list(dict.fromkeys(s for _, x in self.arguments for s in x.sources))

    def energy(self, values: Values) -> Float[Array, "..."]:
        """The average energy of each element."""
        statistics = [argument.statistics(values) for argument in self.arguments]
        return jnp.where(self.seen, self._averaged(statistics, values), 0)

    def slope(self, place: int, statistics: list[Expansion], values: Values, seen: Any) -> Any:
        """The gradient of the energy with respect to the statistics of one argument."""

        def total(own: Any) -> Array:
            changed = [*statistics]
            changed[place] = statistics[place]._replace(value=own)
            return jnp.where(seen, self._averaged(changed, values), 0).sum()

        return jax.grad(total)(statistics[place].value)

    def site(self, place: int, values: Values, previous: Site) -> Site:
        """The message to an argument in which the energy is not quadratic.

        It is the natural-gradient step of conjugate-computation variational inference (Khan and
        Lin, 2017). An exponential moves too fast for small steps, so its message is taken at the
        belief that would be best if no other message changed.
        """
        statistics = [argument.statistics(values) for argument in self.arguments]
        slope = self.slope(place, statistics, values, self.seen)
        kind, variable = self.arguments[place]
        mean, variance = variable.evaluate(values).marginals().value
        if kind == "gaussian":
            return Site(2 * slope.variance * mean - slope.mean, 2 * slope.variance)

        # The energy is rate exp(x) - count x. For ξ = -x that is the Gaussian scale node's, whose
        # count is 1, under the belief without the previous message, moved by the rest of the count.
        count, log_rate = -slope.mean_log, jnp.log(jnp.maximum(slope.mean, least_power(mean.dtype)))
        share = jnp.maximum(1 - previous.precision * variance, 1e-6)
        mean = (mean - variance * previous.information) / share
        variance = jnp.maximum(variance / share, 1e-12)
        xi = stationary_point(
            Gaussian((1 - count) * variance - mean, variance), log_rate, spread=True
        )
        precision = jnp.exp(jnp.minimum(log_rate + xi.variance / 2 - xi.mean, _LARGEST_LOG))
        return Site(count - precision * (1 + xi.mean), precision)

    def _averaged(self, statistics: list[Expansion], values: Values) -> Float[Array, "..."]:
        def energy(*parts: Any) -> Array:
            remaining = iter(parts)
            inputs = [
                _product([next(remaining) for _ in x.parts])
                if isinstance(x, Scale)
                else next(remaining)
                for x in self.inputs
            ]
            return jnp.broadcast_to(self.function(*inputs), self.shape)

        return expectation(mapped(energy, *statistics), values)


@dataclasses.dataclass(eq=False, kw_only=True)
class Normal(Node):
    """value ~ N(mean, 1 / precision). Its first argument is the error, value - mean.

    Attributes:
        mean, variance: As they were given.
        child: The variable that it draws, or None if the value is observed.
        observed: That value.
    """

    mean: Variable
    variance: Scale
    child: Source | None = None
    observed: Any = None

    def error_precision(self, values: Values, axes: tuple[Axis, ...], predictive: Any) -> Expansion:
        """The message to each real part of the error, weighted by the switches along `axes`."""
        square = Expansion(jnp.zeros([*(axis.size for axis in axes), *self.shape]), axes)

        def precision(predictive: bool) -> Array:
            rest = [argument.statistics(values, predictive) for argument in self.arguments[1:]]
            return 2 * self.slope(0, [square, *rest], values, True)

        if self.variance.log is None:
            return Expansion(precision(False), axes)
        both = Expansion(precision(True), axes), Expansion(precision(False), axes)
        return mapped(jnp.where, Expansion(predictive), *both)


def expectation(x: Expansion, values: Values) -> Array:
    """The mean of `x` over its switches, whose copies lie along its first axis."""
    for axis in x.axes:
        x = mapped(lambda x, p: x * leading(p, x.shape), x, values[axis])
    return x.summed(x.axes).value


def leading(x: Array, shape: tuple[int, ...]) -> Array:
    """One value for each copy, broadcast to a `shape` whose first axis has the copies."""
    x = x.reshape(()) if x.size == 1 else x.reshape(-1, *[1] * (len(shape) - 1))
    return jnp.broadcast_to(x, shape)


def _arguments_of(x: Argument | Scale) -> list[Argument]:
    if isinstance(x, Argument):
        return [x]
    parts = ("known", x.known), ("gamma", x.gamma), ("exp", x.log)
    return [Argument(kind, part) for kind, part in parts if part is not None]


def _product(parts: list[Any]) -> Moments:
    known, *random = parts
    mean = math.prod((part.mean for part in random), start=known)
    return Moments(mean, sum((part.mean_log for part in random), jnp.log(known)))
